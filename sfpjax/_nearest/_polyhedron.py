"""Splitting for lower ≤ Ax ≤ upper with a wide A, at the cost of the inequalities alone.

An equality weighs so much that its target hardly moves. So the inequalities are sorted to the front, most steps
take only them, and now and then a step with all rows brings the equalities up to date.
"""

import functools

import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array

from sfpjax._core import inner, matmul, norm
from sfpjax._nearest._factor import Fit, equality_weight
from sfpjax._nearest._progress import Progress, iterate
from sfpjax._problem import origin
from sfpjax.sets import Set

_LEAST_ROWS = 32  # with fewer, the steps cost less than their compilation
_SIZES = 4  # compiled code cannot know how many rows are equalities, so it holds loops of several sizes
_DRIFT = 5.0  # a step of length s in the inequality rows moves the equality rows by at most 5s / equality_weight
_COUPLING = 4.0  # a step of length s in the equality rows moves the others by about 4s


def is_wide_polyhedron(fit: Fit) -> bool:
    """Whether `split_rows` applies, and pays."""
    lifted, problem = fit.lifted, fit.problem
    image = origin(problem).y
    entrywise = lifted.is_free and isinstance(problem.Q, Set) and problem.Q._acts_entrywise()
    return entrywise and fit.scaled.is_wide and image.size >= _LEAST_ROWS and not jnp.iscomplexobj(image)


def split_rows(
    fit: Fit, image: Array, z: Array, lower: Array, upper: Array, relaxation: Array, progress: Progress
) -> tuple[Array, Progress]:
    """The last z of `split`, and its progress."""
    assert fit.factor.inverse is not None
    lengths, equalities, shape = fit.lifted.units.y, fit.factor.equalities.ravel(), image.shape
    order = jnp.argsort(equalities)
    image, z, lower, upper = ((rows / lengths).ravel()[order] for rows in (image, z, lower, upper))
    relaxation, weight = (rows.ravel()[order] for rows in (relaxation, lengths / fit.units.y))
    # For rows of length 1: Ax − targets = (A point − targets) @ to_residual, where x is the fit.
    to_residual = weight[:, None] * fit.factor.inverse[order][:, order] / weight

    def targets(z: Array) -> Array:
        return 2 * jnp.clip(z, lower[: z.size], upper[: z.size]) - z

    def move(z: Array, residual: Array) -> Array:
        return relaxation[: z.size] * (residual + (targets(z) - z) / 2)

    def on_leading_rows(size: int, z: Array, progress: Progress) -> tuple[Array, Progress]:
        constant = matmul(image - targets(z).at[:size].set(0), to_residual[:, :size])
        block = to_residual[:size, :size]
        leading, progress = iterate(
            lambda leading: move(leading, constant - matmul(targets(leading), block)),
            lambda step: inner(step, step),
            z[:size],
            progress,
            pause_at=_DRIFT / equality_weight(z.dtype) * progress.error,
        )
        return z.at[:size].set(leading), progress

    def one_round(carry: tuple[Array, Progress, Array]) -> tuple[Array, Progress, Array]:
        z, before, _ = carry
        z, progress = lax.switch(which, [functools.partial(on_leading_rows, size) for size in sizes], z, before)
        due = before.going & (progress.steps < progress.limit)
        step = move(z, matmul(image - targets(z), to_residual)) * due
        error = jnp.maximum(progress.error, _COUPLING * norm(jnp.where(equalities[order], step, 0)))
        progress = progress._replace(going=due).after(due.astype(jnp.int32), error)
        return z + step, progress, unvmap_any(progress.going)

    sizes = [-(-image.size * part // _SIZES) for part in range(1, _SIZES + 1)]
    which = jnp.sum(jnp.array(sizes) < jnp.sum(~equalities))
    start = z, progress, unvmap_any(progress.going)
    z, progress, _ = lax.while_loop(lambda carry: carry[-1], one_round, start)
    return z[jnp.argsort(order)].reshape(shape) * lengths, progress

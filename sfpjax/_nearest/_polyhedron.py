"""Splitting for lower ≤ Ax ≤ upper with a wide A, at the cost of the inequalities alone.

An equality weighs so much that its target hardly moves. So the rows are sorted, most steps leave the equalities out,
and a step with all rows now and then brings them up to date.
"""

import functools

import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array

from sfpjax._core import inner, matmul, norm
from sfpjax._nearest._factor import Fit, heaviness
from sfpjax._nearest._progress import Progress, iterate
from sfpjax._problem import origin
from sfpjax.sets import Set

_LEAST_ROWS = 32  # with fewer, the steps cost less than their compilation
_SIZES = 4  # compiled code cannot know how many rows are equalities, so it holds loops of several sizes
_DRIFT = 5.0  # a bound on how far the equalities' targets move, in steps of the others over their weight
_ECHO = 4.0  # how far the other rows move in answer, in steps of the equalities


def is_wide_polyhedron(fit: Fit) -> bool:
    """Whether `split_rows` applies, and pays."""
    lifted, problem = fit.lifted, fit.problem
    image = origin(problem).y
    entrywise = lifted.is_free and isinstance(problem.Q, Set) and problem.Q._acts_entrywise()
    return entrywise and fit.scaled.is_wide and image.size >= _LEAST_ROWS and not jnp.iscomplexobj(image)


def split_rows(
    fit: Fit, image: Array, z: Array, lower: Array, upper: Array, gain: Array, progress: Progress
) -> tuple[Array, Progress]:
    """The last z of `split`, and its progress."""
    assert fit.factor.inverse is not None
    lengths, equalities, shape = fit.lifted.units.y, fit.factor.equalities.ravel(), image.shape
    order = jnp.argsort(equalities)
    image, z, lower, upper = ((rows / lengths).ravel()[order] for rows in (image, z, lower, upper))
    gain, weight = (rows.ravel()[order] for rows in (gain, lengths / fit.units.y))
    # From the misfit of the point to that of the fit, for rows of length 1.
    left_of = weight[:, None] * fit.factor.inverse[order][:, order] / weight

    def targets(z: Array) -> Array:
        return 2 * jnp.clip(z, lower[: z.size], upper[: z.size]) - z

    def move(z: Array, left: Array) -> Array:
        return gain[: z.size] * (left + (targets(z) - z) / 2)

    def on_first(size: int, z: Array, progress: Progress) -> tuple[Array, Progress]:
        untargeted = matmul(image - targets(z).at[:size].set(0), left_of[:, :size])
        block = left_of[:size, :size]
        first, progress = iterate(
            lambda first: move(first, untargeted - matmul(targets(first), block)),
            lambda step: inner(step, step),
            z[:size],
            progress,
            pause_at=_DRIFT / heaviness(z.dtype) * progress.error,
        )
        return z.at[:size].set(first), progress

    def one_round(carry: tuple[Array, Progress, Array]) -> tuple[Array, Progress, Array]:
        z, before, _ = carry
        z, progress = lax.switch(which, [functools.partial(on_first, size) for size in sizes], z, before)
        due = before.going & (progress.steps < progress.limit)
        step = move(z, matmul(image - targets(z), left_of)) * due
        error = jnp.maximum(progress.error, _ECHO * norm(jnp.where(equalities[order], step, 0)))
        progress = progress._replace(going=due).after(due.astype(jnp.int32), error)
        return z + step, progress, unvmap_any(progress.going)

    sizes = [-(-image.size * part // _SIZES) for part in range(1, _SIZES + 1)]
    which = jnp.sum(jnp.array(sizes) < jnp.sum(~equalities))
    start = z, progress, unvmap_any(progress.going)
    z, progress, _ = lax.while_loop(lambda carry: carry[-1], one_round, start)
    return z[jnp.argsort(order)].reshape(shape) * lengths, progress

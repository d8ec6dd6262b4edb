"""Douglas–Rachford splitting with fixed weights: the cheap steps, which are all that an easy problem needs."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import Pair, inner
from sfpjax._nearest._factor import Fit
from sfpjax._nearest._polyhedron import is_wide_polyhedron, split_rows
from sfpjax._nearest._progress import Progress, iterate
from sfpjax._problem import over

_RELAXATION = 1.55


class Split(NamedTuple):
    """The last fit, with change = x − point and misfit = Mx − targets = λ/R; the steps, and if they met the goal."""

    change: PyTree
    targets: Pair
    misfit: Pair
    steps: Array
    arrived: Array


def split(fit: Fit, project: Callable[[Pair], Pair], image: Pair, z: Pair, goal: Array, max_steps: ArrayLike) -> Split:
    """From z, approach the nearest point with Mx in the set of `project`. `image` is M point.

        z ← z + α(Mx − P(z)),   with x the fit to the targets 2P(z) − z

    It ends when a step is within `goal`, or the steps shrink too slowly. With a wide A and no C, a step is one product
    with the factor.
    """
    lifted = fit.lifted
    # Relaxing an equality would only make it oscillate.
    relaxation = jnp.where(fit.factor.equalities, 1, jnp.asarray(_RELAXATION, goal.dtype))

    def move(z: Pair) -> Pair:
        near = project(z)
        gap = fit(image - (2 * near - z))[1] + (near - z)
        return Pair(_RELAXATION * gap.x, relaxation * gap.y)

    def squared_length(step: Pair) -> Array:
        return inner(over(step, lifted.units), over(step, lifted.units))

    progress = Progress.begin(goal, max_steps, jnp.sqrt(squared_length(image - z)))
    if is_wide_polyhedron(fit):
        lower, upper = (project(Pair(z.x, jnp.full_like(z.y, end))).y for end in (-jnp.inf, jnp.inf))
        rows, progress = split_rows(fit, image.y, z.y, lower, upper, relaxation, progress)
        z = Pair(z.x, rows)
    else:
        z, progress = iterate(move, squared_length, z, progress)
    targets = 2 * project(z) - z
    change, misfit = fit(image - targets)
    return Split(change, targets, misfit, progress.steps, progress.error <= goal)

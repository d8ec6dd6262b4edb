"""When splitting ends: at its goal, or once it is too slow to get there."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

MOST_STEPS = 500
_STRIDE = 3  # steps between tests of convergence
_LAG = 2.0  # splitting gives up once error > _LAG · first · (goal/first)^(steps/MOST_STEPS)


class Progress(NamedTuple):
    """The goal and the limit of steps, then the steps so far, and the first and the latest length of a step."""

    goal: Array
    limit: Array
    steps: Array
    first: Array
    error: Array
    going: Array

    @staticmethod
    def begin(goal: Array, max_steps: ArrayLike, gap: Array) -> "Progress":
        """The progress of a run that starts `gap` from its sets."""
        limit = jnp.minimum(max_steps, MOST_STEPS)
        return Progress(goal, limit, jnp.int32(0), gap, gap, (gap > 0) & (limit > 0))

    def after(self, taken: Array, error: Array) -> "Progress":
        """The progress after more steps, whose mean length was `error`."""
        steps, error = self.steps + taken, jnp.where(taken > 0, error, self.error)
        first = jnp.where(self.steps == 0, error, self.first)
        on_course = error <= _LAG * first * (self.goal / first) ** (steps.astype(error.dtype) / MOST_STEPS)
        going = self.going & (error > self.goal) & on_course & (steps < self.limit)
        return Progress(self.goal, self.limit, steps, first, error, going)


def iterate(
    move: Callable[[PyTree], PyTree],
    squared_length: Callable[[PyTree], Array],
    z: PyTree,
    progress: Progress,
    pause_at: ArrayLike = 0.0,
) -> tuple[PyTree, Progress]:
    """Repeat z ← z + move(z) while the run is going, and its steps are longer than `pause_at`."""

    def is_due(progress: Progress) -> Array:
        return progress.going & (progress.error > pause_at)

    def stride(carry: tuple[PyTree, Progress, Array]) -> tuple[PyTree, Progress, Array]:
        before, progress, _ = carry
        taken = jnp.where(is_due(progress), jnp.minimum(_STRIDE, progress.limit - progress.steps), 0)
        z = lax.fori_loop(0, _STRIDE, lambda index, z: z + move(z) * (index < taken), before)
        progress = progress.after(taken, jnp.sqrt(squared_length(z - before)) / _STRIDE)
        return z, progress, unvmap_any(is_due(progress))

    return lax.while_loop(lambda carry: carry[-1], stride, (z, progress, unvmap_any(is_due(progress))))[:2]

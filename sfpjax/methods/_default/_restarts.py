"""When graph splitting restarts, and how it then changes its weight."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from sfpjax._core import Pair

# Restarts of the three kinds in PDLP: the error has fallen to 0.2 of the cycle's first; or to 0.8, and now rises; or
# the cycle has taken 0.2 of all steps.
_SUFFICIENT, _NECESSARY, _ARTIFICIAL = 0.2, 0.8, 0.2
_FIRST_RESET, _RESET_GROWTH = 16, 4
_MIN_WEIGHT, _DEAD_BAND = 0.25, 4.0


class Cycle(NamedTuple):
    """The steps since the last restart: their number, and the first and the latest error.

    The multiplier is next reset to 0 at step `reset_at`, which also restarts.
    """

    age: Array
    first: Array
    latest: Array
    reset_at: Array

    @staticmethod
    def begin(error: Array) -> "Cycle":
        """The cycle before step 0."""
        return Cycle(jnp.int32(0), error, error, jnp.int32(_FIRST_RESET))

    def after(self, k: Array, error: Array) -> "Cycle":
        """The cycle after step k, which had this error. Age 0 means a restart."""
        first, resets = jnp.where(self.age == 0, error, self.first), k == self.reset_at
        progressed = (error <= _SUFFICIENT * first) | ((error <= _NECESSARY * first) & (error > self.latest))
        ends = resets | ((self.age > 0) & (progressed | (self.age >= _ARTIFICIAL * k)))
        return Cycle(
            jnp.where(ends, 0, self.age + 1), first, error, jnp.where(resets, _RESET_GROWTH * k, self.reset_at)
        )


def reweighting(primal: Pair, dual: Pair, weight: Array, max_weight: Array) -> Array:
    """The factor for the weight, ½, 1 or 2, from how far the point (`primal`) and the multiplier (`dual`) moved.

    Both are pairs of lengths, for x and for Ax. The best factor is about √((dual.y/primal.y) / (dual.x/primal.x)).
    The weight doubles if that exceeds `_DEAD_BAND`, and halves if it is below 1.
    """
    for_image, for_x = dual.y * primal.x, dual.x * primal.y
    raises = (for_image > _DEAD_BAND**2 * for_x) & (2 * weight <= max_weight)
    lowers = (for_image < for_x) & (weight / 2 >= _MIN_WEIGHT)
    return jnp.where(raises, 2, jnp.where(lowers, 0.5, jnp.ones_like(weight)))

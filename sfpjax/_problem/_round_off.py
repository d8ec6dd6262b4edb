"""Round-off in a problem's data, such as a bound of 0.3 − 0.1 − 0.2 that should be 0.

A bound b asks for entries of x of size |b|/gain, where the gain of a row is the sum of its magnitudes. If the other
bounds show that x has the size X, then a bound with |b|/gain ≤ η·X is round-off. They show it in two ways:

- A bound that the origin misses *forces* x to be that large.
- A bound that the origin meets only *suggests* it, since it may stand for infinity. Then η·X is at most RTOL.

Where in doubt, a run is to end undecided. So a proof allows for all of that. The default tolerance excuses less: η·X is
at most 10⁻¹², unless X is forced on the constraint's own unknowns, and then at most RTOL (or 10⁻¹⁵·X, in float64).
"""

from collections.abc import Iterable
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from sfpjax._core import Pair
from sfpjax._problem._problem import Problem, both_sets, origin
from sfpjax.operators import Operator
from sfpjax.sets import NO_SCALE_FROM, Constraints, by_group, displacements

RTOL = {32: 1e-4, 64: 1e-6}  # of the default tolerance, by the bits of a real number
_ETA = {32: 5e-7, 64: 3e-14}
_GLOBAL_CAP = 1e-12  # the tolerance's cap on η·X, unless X is forced on the constraint's own unknowns
_LAST_DIGITS = 1e-15  # of a forced X in float64
_SAFETY = 4  # times the round-off in a bound, for each of the constraints that must make up for it


def constraints_at(problem: Problem, point: Pair, *changes: Pair) -> list[Constraints]:
    """By kind of set, the constraints at the pair (x, Ax), with their sensitivities to these changes of it."""
    found = by_group(both_sets(problem), lambda member, at, *own: member._constraints(at, own), point, *changes)
    return lax.stop_gradient(found)  # a user's function may close over what is being differentiated


def round_off_in_bounds(problem: Problem, magnitudes: Operator) -> Pair:
    """For each entry of x and of Ax, the error in a bound on it that a proof must survive."""
    bits, zero = jnp.finfo(problem._dtype).bits, origin(problem)
    ones = jax.tree.map(lambda part: jnp.ones_like(part.real), zero.x)
    gains = Pair(ones, _filled(magnitudes._apply(ones).real))
    forced, suggested = _sizes_of_x(constraints_at(problem, zero, gains), _bound_sizes(problem, zero))
    return gains * jnp.maximum(_ETA[bits] * forced, jnp.minimum(_ETA[bits] * suggested, RTOL[bits]))


def inherited_round_off(problem: Problem, magnitudes: Operator | None, zero: Pair, gains: Pair) -> Pair:
    """For each entry of x and of Ax, the round-off in a bound on it that constraints on the same unknowns explain."""
    if magnitudes is None:
        return jax.tree.map(jnp.zeros_like, gains)
    misses = Pair(displacements(problem.C, zero.x), displacements(problem.Q, zero.y))
    own, of_rows = jax.tree.map(lambda miss: jnp.abs(miss).max(0), lax.stop_gradient(misses))
    # For each column j, the mean of miss_i/gain_i over the rows that the origin misses, weighted by |a_ij|/gain_i.
    gain, bits = jnp.where(gains.y > 0, gains.y, 1), jnp.finfo(problem._dtype).bits
    sums = jax.vmap(magnitudes._adjoint)(jnp.stack([of_rows / gain / gain, jnp.sign(of_rows) / gain]))

    def of_entries(own: Array, sums: Array) -> Array:
        forced = jnp.fmax(own, sums[0].real / sums[1].real)
        # More than RTOL would be a plain miss, unless it is below the last digits of a float64.
        last_digits = jnp.where(forced < NO_SCALE_FROM, _LAST_DIGITS * forced, 0) if bits == 64 else 0
        return jnp.maximum(jnp.minimum(_ETA[bits] * forced, RTOL[bits]), last_digits)

    errors = jax.tree.map(of_entries, own, sums)
    return Pair(errors, magnitudes._apply(errors).real)


def significant_bounds(problem: Problem, zero: Pair, groups: list[Constraints]) -> tuple[list[Array], list[Array]]:
    """By kind of set: each constraint's least bound that is not round-off, and its share of the round-off in others.

    `groups` are the constraints at the origin. Their first sensitivity is the gain, and their last is to the
    `inherited_round_off`. Without an unknown in common, a small bound beside a large one may only be in other units.
    """
    sizes, gains = _bound_sizes(problem, zero), [_filled(group.sensitivities[0]) for group in groups]
    eta = _ETA[jnp.finfo(problem._dtype).bits]
    anywhere = jnp.minimum(eta * jnp.maximum(*_sizes_of_x(groups, sizes)), _GLOBAL_CAP)
    limits = [jnp.fmax(anywhere * gain, group.sensitivities[-1]) for group, gain in zip(groups, gains, strict=True)]
    each = list(zip(sizes, gains, limits, strict=True))
    found = largest(jnp.where(size <= limit, size, 0) / gain for size, gain, limit in each)
    least = [jnp.where(size > limit, size, jnp.inf).min(0) for size, _, limit in each]
    return least, [_SAFETY * jnp.minimum(limit, found * gain) for _, gain, limit in each]


def _bound_sizes(problem: Problem, zero: Pair) -> list[Array]:
    """By kind of set, with a first axis for the two bounds of each constraint."""
    pairs = lax.stop_gradient(by_group(both_sets(problem), lambda member, point: member._bound_sizes(point), zero))
    return [jnp.stack(pair, dtype=zero.y.real.dtype) for pair in pairs]


def _sizes_of_x(groups: list[Constraints], sizes: list[Array]) -> tuple[Array, Array]:
    """The size that the bounds force on x, and the size that they suggest."""
    gains = [group.sensitivities[0] for group in groups]
    ordinary = (jnp.max(size, where=size < NO_SCALE_FROM, initial=0) for size in sizes)
    suggested = largest(size / gain.max(initial=0) for size, gain in zip(ordinary, gains, strict=True))
    return largest(group.miss / gain for group, gain in zip(groups, gains, strict=True)), suggested


def largest(arrays: Iterable[Array]) -> Array:
    """The largest finite entry, or 0."""
    return reduce(jnp.maximum, (jnp.max(array, where=array < jnp.inf, initial=0) for array in arrays))


def _filled(gains: Array) -> Array:
    """A row of zeros has no unit of its own, and takes that of the largest row."""
    return jnp.where(gains > 0, gains, gains.max(initial=0)) if gains.ndim else gains

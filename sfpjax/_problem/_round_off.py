"""Round-off in a problem's data, such as a bound of 0.3 − 0.1 − 0.2 that should be 0.

A bound b asks for entries of x of size |b|/gain, where the gain of a row is the sum of its magnitudes. If the other
bounds show that x has the size X, then a bound with |b| ≤ η·X·gain is round-off. They show it in two ways:

- A bound that the origin misses *forces* x to be that large.
- A bound that the origin meets may be a stand-in for infinity. It counts only up to a fixed limit on η·X.

Where in doubt, a run is to end undecided. So a proof allows for all that may be round-off, and the default tolerance
only for what clearly is.
"""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._core import Pair, ratio
from sfpjax._problem._copies import both_sets, origin
from sfpjax._problem._problem import Problem
from sfpjax.operators import Operator
from sfpjax.sets import NO_SCALE_FROM, Set, by_group, displacements

RTOL = {32: 1e-4, 64: 1e-6}  # of the default tolerance, by the bits of a real number
_ETA = {32: 5e-7, 64: 3e-14}
_CLEARLY_ROUND_OFF = 1e-12  # the limit on η·X in the tolerance; in a proof it is RTOL
_SHARE = 4  # times the round-off in a bound, for each of the constraints that must make up for it


class _Bounds(NamedTuple):
    """The constraints of one kind of set, at the origin."""

    miss: Array
    sizes: tuple[Array, Array]  # of each one's two bounds
    responses: tuple[Array, ...]  # the first is the gain


def round_off_in_bounds(problem: Problem, magnitudes: Operator) -> Pair:
    """For each entry of x and of Ax, the error in a bound on it that a proof must survive."""
    bits, ones = jnp.finfo(problem._dtype).bits, jax.tree.map(lambda zero: jnp.ones_like(zero.real), problem._zeros())
    gains = _with_empty_rows(Pair(ones, magnitudes._apply(ones).real))
    forced, any_bound = _sizes_of_x(_bounds(problem, gains))
    return gains * jnp.maximum(_ETA[bits] * forced, jnp.minimum(_ETA[bits] * any_bound, RTOL[bits]))


def without_round_off(problem: Problem, magnitudes: Operator | None, gains: Pair) -> tuple[list[Array], list[Array]]:
    """By kind of set: each constraint's least bound that is not round-off, and its share of the round-off in others.

    A large number excuses more than `_CLEARLY_ROUND_OFF` only in the constraints that share an unknown with it.
    """
    eta, gains = _ETA[jnp.finfo(problem._dtype).bits], _with_empty_rows(gains)
    groups = _bounds(problem, gains, _forced_terms(problem, magnitudes, gains))
    anywhere = jnp.minimum(eta * jnp.maximum(*_sizes_of_x(groups)), _CLEARLY_ROUND_OFF)
    limits = [jnp.fmax(anywhere * group.responses[0], eta * group.responses[1]) for group in groups]
    found = largest(
        ratio(jnp.where(size <= limit, size, 0), group.responses[0])
        for group, limit in zip(groups, limits, strict=True)
        for size in group.sizes
    )
    least, shares = [], []
    for group, limit in zip(groups, limits, strict=True):
        least.append(jnp.minimum(*(jnp.where(size > limit, size, jnp.inf) for size in group.sizes)))
        shares.append(_SHARE * jnp.minimum(limit, found * group.responses[0]))
    return least, shares


def largest(arrays: Iterable[Array]) -> Array:
    """The largest finite entry, or 0."""
    return reduce(jnp.maximum, (jnp.max(array, where=array < jnp.inf, initial=0) for array in arrays))


def _bounds(problem: Problem, *changes: Pair) -> list[_Bounds]:
    def of(member: Set, zero: Array, *changes: Array) -> _Bounds:
        miss, _, _, responses = member._constraints(zero, changes)
        sizes = (jnp.broadcast_to(size, miss.shape).astype(zero.real.dtype) for size in member._bound_sizes(zero))
        return _Bounds(miss, (*sizes,), responses)  # type: ignore[arg-type]

    # A user's function may close over what is being differentiated.
    return lax.stop_gradient(by_group(both_sets(problem), of, origin(problem), *changes))


def _sizes_of_x(groups: list[_Bounds]) -> tuple[Array, Array]:
    """The size that the bounds force on x, and the size that any of them suggests."""
    forced = largest(ratio(group.miss, group.responses[0]) for group in groups)
    return forced, largest(
        ratio(largest(jnp.where(size < NO_SCALE_FROM, size, 0) for size in group.sizes), largest(group.responses[:1]))
        for group in groups
    )


def _forced_terms(problem: Problem, magnitudes: Operator | None, gains: Pair) -> Pair:
    """(s, |A|s), where s holds the size that each entry of x is forced to have by its own bounds and rows."""
    zero = origin(problem)
    misses = Pair(displacements(problem.C, zero.x), displacements(problem.Q, zero.y))
    own, by_row = jax.tree.map(lambda miss, gain: ratio(jnp.abs(miss).max(0), gain), misses, gains)
    peak = largest(jax.tree.leaves((own, by_row)))
    if magnitudes is None:  # any row may hold any unknown
        return gains * peak
    # A mean over a column's rows, in which each counts by its own size, stands in for their maximum.
    relative = ratio(by_row, peak)
    sums: PyTree = jax.vmap(magnitudes._adjoint)(ratio(jnp.stack([relative**2, relative]), gains.y[None]))
    sizes = jax.tree.map(lambda size, sums: jnp.maximum(size, peak * ratio(*sums.real)), own, sums)
    return Pair(sizes, magnitudes._apply(sizes).real)


def _with_empty_rows(gains: Pair) -> Pair:
    """A row of zeros has no unit of its own, and takes that of the largest row."""
    return Pair(gains.x, jnp.where(gains.y > 0, gains.y, gains.y.max()))

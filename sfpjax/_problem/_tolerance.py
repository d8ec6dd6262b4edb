"""The default tolerance, which judges each constraint on its own scale.

A constraint may miss by a small fraction of its own scale, plus the round-off of computing it at x. A bound of 0
has no scale, so it may miss by what a change of x by one *grain* does to it. The grain is a change too small for
any constraint with a scale to notice, and at most that fraction of 1: other constraints can only make it finer.
"""

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._core import Pair, array_dtypes, cast, held, is_traced, norm, when_any
from sfpjax._host import warn
from sfpjax._problem._copies import both_sets, origin
from sfpjax._problem._problem import AnyProblem, Problem, prepare
from sfpjax._problem._round_off import RTOL, inherited_round_off, without_round_off
from sfpjax._tracing import compiled
from sfpjax.operators import Operator, probed_terms, small_entries
from sfpjax.sets import ROUND_OFF, Constraints, Set, by_group, each

_EPSILONS = 4  # of the sizes of a constraint's terms
_TINY_UP_TO = 64  # entries of an A whose product costs less than deciding whether to skip it


class DefaultTolerance(eqx.Module):
    """What judging a point of a prepared problem needs, as far as that does not depend on the point."""

    problem: Problem
    sizes: Operator | None  # |A|, if its entries are known
    gains: Pair  # the most that the entries of x and Ax change if each entry of x does by 1
    small_gains: Pair  # the same, if only a row's small entries act
    finest: list[Array]  # the least that each constraint with a scale may miss by, as a list by kind of set
    floors: list[Array]  # what each may miss by because of round-off in the bounds
    grain: Array  # where there is no round-off
    nominal: Array  # one number for all: the residual of a point that uses up what the origin's misses are allowed
    strictest: Array  # the least that any constraint may miss by

    def __init__(self, problem: Problem) -> None:
        self.problem = problem = held(problem)  # a tolerance only steers
        self.sizes = problem.A._magnitudes(problem._dtype) if problem.A._structure().has_entries else None
        zero = origin(problem)
        ones = jax.tree.map(lambda part: jnp.ones_like(part.real), zero.x)
        self.gains = self._terms(ones)
        small = self.gains.y if self.sizes is None else small_entries(problem.A, ones)
        self.small_gains = Pair(ones, small)

        at_zero = self._constraints(zero, inherited_round_off(problem, self.sizes, zero, self.gains))
        finest, self.floors = without_round_off(problem, zero, at_zero)
        self.finest = [self._fraction * scale for scale in finest]
        groups = self._groups(at_zero)
        self.grain = self._grain(groups, [0.0] * len(groups))
        allowed = [self._allowed(group, self.grain) for group in groups]
        missed = norm([jnp.where(group.miss > 0, some, 0) for group, some in zip(groups, allowed, strict=True)])
        self.nominal = jnp.where(missed > 0, missed, jnp.minimum(_least(self.finest), self._fraction))
        self.strictest = _least([self.nominal, *(jnp.where(some > 0, some, jnp.inf) for some in allowed)])

    def accepts(self, x: PyTree) -> Array:
        """Whether every constraint holds at x. Only a point that round-off decides costs a product with |A|."""
        x = lax.stop_gradient(x)
        point = Pair(x, self.problem.A._apply(x))
        groups = self._groups(self._constraints(point))

        # An entry of x this small may be nothing but round-off, which a row with a tiny entry would never forgive.
        dust = self.grain / self._fraction

        def with_dust(part: Array) -> Array:
            return jnp.abs(part) + jnp.minimum(jnp.abs(part) / self._round_off, dust)

        def with_round_off() -> Array:
            sizes = self._terms(x if self.sizes is None else jax.tree.map(with_dust, x))
            terms = by_group(both_sets(self.problem), _response, point, sizes)
            errors = [self._round_off * term for term in terms]
            grain = self._grain(groups, errors)
            pairs = zip(groups, errors, strict=True)
            return reduce(jnp.logical_and, (jnp.all(g.miss <= self._allowed(g, grain) + error) for g, error in pairs))

        if math.prod(self.problem.A.shape) <= _TINY_UP_TO:
            return with_round_off()
        # As a change of x: what the worst constraint has to spare, and the most that round-off could add to that.
        spares = ((self._allowed(group, self.grain) - group.miss, group.gain) for group in groups)
        spare = _least(jnp.where(room >= 0, 0, room / gain) for room, gain in spares)
        at_most = 2 * self._round_off * (dust - _least(-jnp.abs(part) for part in jax.tree.leaves(x)))
        return when_any((spare < 0) & (-spare <= at_most), with_round_off, spare >= 0)

    @property
    def _fraction(self) -> float:
        return RTOL[jnp.finfo(self.problem._dtype).bits]

    @property
    def _round_off(self) -> float:
        return _EPSILONS * float(jnp.finfo(self.problem._dtype).eps)

    def _terms(self, x: PyTree) -> Pair:
        """The sizes of the numbers that make up each entry of x and of Ax."""
        sizes = jax.tree.map(jnp.abs, x)
        return Pair(sizes, probed_terms(self.problem.A, x) if self.sizes is None else self.sizes._apply(sizes))

    def _constraints(self, point: Pair, *more: Pair) -> list[Constraints]:
        found = by_group(both_sets(self.problem), _constraints, point, self.gains, self.small_gains, *more)
        return lax.stop_gradient(found)  # a user's function may close over what is being differentiated

    def _groups(self, found: list[Constraints]) -> list["_Group"]:
        return [
            _Group(c.miss, self._fraction * c.scale + (self._round_off * c.data + floor), finest, *c.responses[:2])
            for c, finest, floor in zip(found, self.finest, self.floors, strict=True)
        ]

    def _grain(self, groups: list["_Group"], errors: list[PyTree]) -> Array:
        noticed = _least((group.finest + error) / group.gain for group, error in zip(groups, errors, strict=True))
        return jnp.fmin(noticed, self._fraction)

    @staticmethod
    def _allowed(group: "_Group", grain: Array) -> Array:
        return jnp.maximum(group.own, jnp.minimum(grain * group.small_gain, group.finest))


class _Group(NamedTuple):
    """The constraints of one kind of set, at a point."""

    miss: Array
    own: Array  # what their own scales allow
    finest: Array
    gain: Array
    small_gain: Array


def _constraints(member: Set, point: Array, *changes: Array) -> Constraints:
    return member._constraints(point, changes)


def _response(member: Set, point: Array, change: Array) -> Array:
    return member._constraints(point, (change,)).responses[0]


def _least(arrays: Iterable[Array]) -> Array:
    return reduce(jnp.minimum, (jnp.min(array, initial=jnp.inf) for array in arrays))


@compiled
def _largest_scale(problem: AnyProblem) -> Array:
    """What iterates must reach: the largest violation at the origin or, failing that, the least size of a set."""

    def measure(member: Set, zero: Array) -> Array:
        return jnp.stack([member._violation(zero), member._size(zero)]).astype(zero.real.dtype)

    problem = prepare(problem)
    measures = each(both_sets(problem), measure, origin(problem))
    distance, size = jnp.where(jnp.isfinite(measures), measures, 0).T
    return jnp.where(distance.max() > 0, distance.max(), jnp.min(size, where=size > 0, initial=1))


def warn_if_narrowed(problem: AnyProblem, distance: PyTree) -> None:
    """Warn if JAX rounds float64 data to a float32 in which `distance` cannot be told from 0."""
    if jax.enable_x64.value or is_traced(problem, distance) or not distance:
        return
    if not any(jnp.finfo(dtype).bits == 64 for dtype in array_dtypes(problem)):
        return
    scale = _largest_scale(cast(problem, np.dtype(np.float32)))
    if not is_traced(scale) and distance < ROUND_OFF / 4 * np.finfo(np.float32).eps * float(scale):
        warn(
            f"JAX rounds your float64 data to float32, where a distance of {distance:.3g} is lost in round-off "
            f'at the data\'s scale of {scale:.3g}. Turn on x64: jax.config.update("jax_enable_x64", True).'
        )

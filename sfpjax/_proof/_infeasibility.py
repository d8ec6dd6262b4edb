"""The search for a certificate of infeasibility, which goes along with a run.

Now and then the method's state suggests separating directions. They are never accurate enough as they
stand, so they are refined until they pass `check_certificate` or stop separating.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._core import Pair, clip, inner, norm, ratio, select, when_any
from sfpjax._linalg import NormalEquations
from sfpjax._problem import SIGNS, Inequalities, Problem, both_sets, counts, origin, over, shares, spread, times
from sfpjax._proof._certificate import Candidate, balanced, bounded_part, imbalance, judge, no_candidate, sizes_of
from sfpjax.operators import Operator
from sfpjax.sets import Box, Point, SetList, has_support, huge_to_inf

FIRST_ATTEMPT = 64  # the first milestone; each later one has twice the steps
_SETTLED = 0.99  # of the best residual at the milestone before
_PATIENCE = 10_000  # steps for which a proven run may still improve its point
# Entries below these powers of epsilon, relative to the largest, are tried as zeros in turn.
_NOISE_POWERS = (0.875, 0.7, 0.5)
_ROUNDS = 8
_VANISHED = 1e-3  # of a multiplier, after one round


class Hint(NamedTuple):
    """What a method knows that helps to find a certificate."""

    displacements: Pair  # from each set, of points near the gap
    units: Pair  # of x and Ax, in which the method measures distances
    toward_graph: Callable[[PyTree], Pair]  # the projection of (x, 0) onto the graph of A, or a step toward it


class Separation(NamedTuple):
    """A method's help at one step: a hint for the search to refine, or its own attempt at a certificate.

    Attributes:
        hint: computes the hint.
        attempt: makes the attempt, if told that it is wanted.
        uses_hint: which of the two applies at this step.
        ready: whether the method's directions have settled. Its attempt is then due, and a proof ends the run without
            waiting for a better point.
    """

    hint: Callable[[], Hint] | None = None
    attempt: Callable[[Array], Candidate] | None = None
    uses_hint: Array | bool = True
    ready: Array | bool = False


class Search(NamedTuple):
    """The best point so far, and the certificate once there is one."""

    x: PyTree
    residual: Array
    step: Array  # at which the run was at x
    earlier: Array  # the best residual at the last milestone
    certificate: Pair
    distance: Array  # no point has a smaller residual; 0 without a certificate


def can_be_proved_infeasible(problem: Problem) -> bool:
    """Whether its kinds of set allow a certificate: Q must take part, unless the sets of C conflict."""
    return has_support(problem.Q) or isinstance(problem.C, SetList)


def begin_search(problem: Problem, x0: PyTree) -> Search | None:
    """The search before the first step, or None if no certificate is possible."""
    if not can_be_proved_infeasible(problem):
        return None
    zero = jnp.zeros((), jnp.finfo(problem._dtype).dtype)
    return Search(x0, zero + jnp.inf, jnp.int32(0), zero + jnp.inf, spread(both_sets(problem), origin(problem)), zero)


def is_attempt_due(search: Search, separation: Separation, steps: Array, max_steps: Array, prove_from: int) -> Array:
    """Whether to try for a certificate: after the last step, when the method is ready, or with a hint at a milestone.

    Before the step `prove_from`, a milestone counts only if the best residual has settled.
    """
    look = _is_milestone(steps) & ((search.residual > _SETTLED * search.earlier) | (steps >= prove_from))
    return (steps >= max_steps) | jnp.where(separation.uses_hint, look, separation.ready)


def continue_search(
    problem: Problem,
    search: Search,
    separation: Separation,
    x: PyTree,
    residual: Array,
    *,
    going: Array,
    stalled: Array | bool,
    steps: Array,
    max_steps: Array,
    prove_from: int,
    tol: Array,
    may_prove: bool,
) -> tuple[Search, Array]:
    """The search after a pass of a run that is still `going`, and whether to end it as infeasible."""
    due = going & is_attempt_due(search, separation, steps, max_steps, prove_from) & (search.distance <= tol)
    best = search.x, search.residual, search.step
    x, least, step = select(going & (residual < search.residual), (x, residual, steps), best)
    earlier = jnp.where(going & _is_milestone(steps), least, search.earlier)
    new = search._replace(x=x, residual=least, step=step, earlier=earlier)
    if may_prove and (hint := separation.hint) is not None:
        new = _tried(problem, new, due & separation.uses_hint, lambda due: _refine(problem, hint(), steps, due))
    if may_prove and separation.attempt is not None:
        new = _tried(problem, new, due & jnp.logical_not(separation.uses_hint), separation.attempt)
    # A proven run goes on while its point improves, or while one within the tolerance may yet exist.
    settled = (_is_milestone(steps) & (new.residual > _SETTLED * search.earlier)) | separation.ready
    ends = (settled & (new.distance > tol)) | stalled | (steps >= jnp.minimum(max_steps, _PATIENCE))
    return new, going & (new.distance > 0) & ends


def _tried(problem: Problem, search: Search, due: Array, attempt: Callable[[Array], Candidate]) -> Search:
    """The search with the attempt's certificate, if one is due and proves a greater distance."""
    found = search.certificate, search.distance

    def prove() -> tuple[Pair, Array]:
        candidate = attempt(due)
        sets = sum(jax.tree.leaves(counts(both_sets(problem))))
        distance = ratio(candidate.gap, sets**0.5 * norm(candidate.directions))
        return select(candidate.proven & (distance > search.distance), (candidate.directions, distance), found)

    certificate, distance = when_any(due, prove, found)
    return search._replace(certificate=certificate, distance=distance)


def _is_milestone(steps: Array) -> Array:
    return (steps >= FIRST_ATTEMPT) & (lax.population_count(steps) == 1)


def _refine(problem: Problem, hint: Hint, steps: Array, due: Array) -> Candidate:
    """Accelerated alternating projections between the directions that balance and those that are bounded."""
    K, units, sizes = both_sets(problem), hint.units, sizes_of(problem)
    each = shares(K, units)
    row = _impossible_row(problem, sizes.magnitudes)

    def as_direction(displacements: Pair) -> Pair:
        return over(over(displacements, each), each)

    def one_round(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        now, before, age, count, _ = carry
        trial = _without_noise(now, each, count)
        if row is not None:
            trial = select(count == 0, Pair(trial.x, row), trial)
        candidate = judge(problem, sizes, balanced(problem, trial))

        ahead = now + age / (age + 3) * (now - before)
        # What already passes is left alone, or its round-off would swamp the small entries.
        passes = candidate.round_off * (jnp.where(count == 0, 0, norm(now)) / 4)
        error = jax.tree.map(lambda e, small: jnp.where(abs(e) > small, e, 0), imbalance(problem, ahead), passes)
        correction = hint.toward_graph(times(units.x, times(units.x, error)))
        # Noise must not take a share of the balance, which a trial would lose with it.
        new = bounded_part(problem, _without_noise(ahead - as_direction(spread(K, correction)), each, 0))
        restart = inner(times(ahead - new, each), times(new - now, each)) > 0
        return new, now, jnp.where(restart, 0, age + 1), count + 1, candidate

    def goes_on(carry: tuple[PyTree, ...]) -> Array:
        *_, count, candidate = carry
        return due & ~candidate.proven & (count < jnp.where(candidate.gap > 0, 64 + steps // 2, 2 + steps // 64))

    first = bounded_part(problem, as_direction(hint.displacements))
    zero = jnp.zeros((), units.y.dtype)
    return lax.while_loop(goes_on, one_round, (first, first, zero, jnp.int32(0), no_candidate(problem)))[-1]


def _without_noise(directions: Pair, units: Pair, count: Array | int) -> Pair:
    """Entries that should be 0 must be exactly so, since each entry of the imbalance is judged on its own."""
    sizes = jax.tree.map(jnp.abs, times(directions, units))
    largest = jnp.stack([size.max() for size in jax.tree.leaves(sizes)]).max()
    levels = jnp.array([float(jnp.finfo(largest.dtype).eps) ** power for power in _NOISE_POWERS], largest.dtype)
    return jax.tree.map(
        lambda v, size: jnp.where(size > levels[count % len(levels)] * largest, v, 0), directions, sizes
    )


def _impossible_row(problem: Problem, sizes: Operator) -> Array | None:
    """For boxes, ±1 at the row whose bounds are furthest from its range over C. A hint may be too rough to show it."""
    A, C, Q = problem.A, problem.C, problem.Q
    if not (isinstance(C, Box) and isinstance(Q, Box | Point) and A._structure().has_entries):
        return None
    zero, image = origin(problem)
    if jnp.iscomplexobj(image):
        return None
    bounds = jnp.stack(huge_to_inf(zero + C.lower, zero + C.upper))
    infinite = jnp.isinf(bounds).astype(zero.dtype)
    low, high = jnp.where(infinite, clip(zero, C.lower, C.upper), bounds)
    # A row's range is middle ± radius. It has no lower end if open_ended > tilt, and no upper if open_ended > −tilt.
    middle, tilt = jax.vmap(A._apply)(jnp.stack([(low + high) / 2, infinite[1] - infinite[0]]))
    radius, open_ended = jax.vmap(sizes._apply)(jnp.stack([(high - low) / 2, infinite.sum(0)]))
    lower, upper = huge_to_inf(Q.lower, Q.upper) if isinstance(Q, Box) else (Q.value, Q.value)
    above = jnp.where(open_ended > tilt, -jnp.inf, middle - radius - upper)
    below = jnp.where(open_ended > -tilt, -jnp.inf, lower - middle - radius)
    worst = jnp.arange(image.size).reshape(image.shape) == jnp.argmax(jnp.maximum(above, below))
    return jnp.where(worst, jnp.where(above > below, 1, -1), image)


def polish(
    system: Inequalities, equations: NormalEquations, units: Array, multipliers: Array, binding: Array, due: Array
) -> Candidate:
    """A certificate from the multipliers as they are or, failing that, from the binding ones once they balance.

    The check judges each entry of the imbalance on its own scale. So each round makes the least *relative* change that
    balances, and a multiplier which that all but cancels is 0 from then on.
    """
    problem, info = system.problem, jnp.finfo(multipliers.dtype)
    sizes, row_sizes = sizes_of(problem), system.matrix._magnitudes(problem._dtype)
    noise, floor = float(info.eps) ** 0.8, float(info.tiny) ** 0.25

    # Of two opposite bounds only the net multiplier counts, unless they cross.
    crossed = system.present.all(0) & (system.bounds.sum(0) < 0)
    z = jnp.where(system.present, multipliers, 0)
    z = jnp.where(crossed, z, z - z.min(0))
    z = ratio(z, jnp.max(z * units, initial=0))

    def rebalanced(z: Array) -> Array:
        z = jnp.where((binding | binding[::-1]) & (z * units > noise), z, 0)
        of_x, of_rows = system.split(z.sum(0))
        terms = of_x + row_sizes._adjoint(of_rows)
        padding = jnp.zeros_like(of_rows)
        weights = (z**2).sum(0) + jnp.concatenate([noise * terms**2 + floor / system.split(units)[0] ** 2, padding])
        error = jnp.concatenate([system.adjoint((SIGNS * z).sum(0)), padding])
        factor = 1 + SIGNS * z * equations.factorize(system.matrix, weights)(error, 0.0)
        return jnp.where(factor > _VANISHED, z * factor, 0)

    def one_round(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        z, count, _ = carry
        z = when_any(count > 0, lambda: rebalanced(z), z)
        return z, count + 1, judge(problem, sizes, balanced(problem, system.directions(z)))

    def goes_on(carry: tuple[PyTree, ...]) -> Array:
        z, count, candidate = carry
        return due & ~candidate.proven & (count <= _ROUNDS) & (inner(system.bounds, z) < 0)

    return lax.while_loop(goes_on, one_round, (z, jnp.int32(0), no_candidate(problem)))[-1]

"""The default solver for dose-volume goals, on which splitting keeps changing the voxels that it lets miss."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._core import inner, norm, ratio, replace, select
from sfpjax._problem import Problem, mean, project, spread
from sfpjax.methods._default._accelerated import AcceleratedCQ, Scaled
from sfpjax.sets import Box, DoseVolume, Set, Sets, count, interval_of, is_separable, map_parts

_MEMORY = 8
_FIRST_MARGIN, _NEGLIGIBLE = 1e-2, 1e-4  # margins, as shares of each bound
_PATIENCE, _PROGRESS = 25, 0.95  # so many steps must cut the distance to this share, or the margin shrinks
_NO_PROGRESS, _PERTURBATION = 0.999, 1.0  # at a local minimum, entries change by up to this share
_SHRINK, _SHORTEST = 4, 1e-3  # a failed step or margin is divided by 4; too short a step clears the memory


class Descent(NamedTuple):
    """The best point for the present margin, and L-BFGS's latest `steps` s and `changes` y of the gradient."""

    point: Array
    distance: Array
    gradient: Array
    steps: Array
    changes: Array
    length: Array
    margin: Array
    earlier: Array  # the distance when progress was last judged

    @staticmethod
    def begin(point: Array, margin: Array) -> "Descent":
        """With no gradient and no distance to beat, so that its first step only measures the point."""
        nothing, unknown = jnp.zeros((_MEMORY, *point.shape), point.dtype), jnp.full_like(margin, jnp.inf)
        return Descent(point, unknown, nothing[0], nothing, nothing, jnp.ones_like(margin), margin, unknown)


class DescentState(NamedTuple):
    """The answer is the point that has come nearest to the sets themselves, at the distance `least`."""

    x: Array
    k: Array
    least: Array
    descent: Descent


class QuasiNewton(AcceleratedCQ):
    """L-BFGS on the squared distance to the sets, in well-scaled units. A box as C is kept by projection.

    It aims a margin inside the bounds of Q, and so crosses them rather than approach them: a count of voxels
    has no tolerance. The margin shrinks whenever progress stalls, and from a local minimum the point is perturbed.
    A step tries one point, for one product with A and one with A*.
    """

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether Q holds a dose-volume goal."""
        nodes = jax.tree.leaves(problem.Q, is_leaf=lambda node: isinstance(node, DoseVolume))
        return any(isinstance(node, DoseVolume) for node in nodes)

    def init(self, x0: PyTree, params: Scaled) -> PyTree:
        x, k, *_ = super().init(x0, params)
        descent = Descent.begin(x, jnp.asarray(_FIRST_MARGIN, params.units.y.dtype))
        return DescentState(x, k, descent.distance, descent)

    def step(self, state: PyTree, params: Scaled) -> PyTree:
        C, unit, now, k = params.problem.C, params.units.x, state.descent, state.k + 1
        onto_box = C._project if _is_box(C) else lambda x: x
        free = (onto_box(now.point - unit * now.gradient) != now.point) | (now.gradient == 0)
        direction = _two_loop(*(jnp.where(free, part, 0) for part in (now.gradient, now.steps, now.changes)))
        trial = onto_box(now.point - now.length * unit * direction)
        true_distance, distance, gradient = _measure(params, trial, now.margin)

        steps = jnp.concatenate([((trial - now.point) / unit)[None], now.steps[:-1]])
        changes = jnp.concatenate([(gradient - now.gradient)[None], now.changes[:-1]])
        moved = Descent(trial, distance, gradient, steps, changes, jnp.ones_like(now.length), now.margin, now.earlier)
        search_failed = now.length < _SHORTEST
        stayed = now._replace(
            steps=jnp.where(search_failed, 0, now.steps), length=jnp.where(search_failed, 1, now.length / _SHRINK)
        )
        now = select(distance < now.distance, moved, stayed)
        x, least = select(true_distance < state.least, (trial, true_distance), (state.x, state.least))
        return DescentState(x, k, least, select(k % _PATIENCE == 0, _after_progress_test(now, x, k), now))


def _is_box(sets: Sets) -> bool:
    return isinstance(sets, Set) and is_separable(sets)


def _inset(part: Set, margin: Array) -> Set:
    """The set with any bounds on entries moved inward by this share of their size, and by at most 1/4 of their gap."""
    if not isinstance(part, Box | DoseVolume):
        return part
    lower, upper = interval_of(part)
    low, high = lax.stop_gradient((jnp.asarray(lower, margin.dtype), jnp.asarray(upper, margin.dtype)))
    up, down = (jnp.where(jnp.isinf(end), 0, jnp.minimum(margin * abs(end), (high - low) / 4)) for end in (low, high))
    return replace(part, lower=up + lower, upper=-down + upper)


def _measure(params: Scaled, x: Array, margin: Array) -> tuple[Array, Array, Array]:
    """The distance to the sets; that with the margin, and the gradient of half its square."""

    def miss(sets: Sets, point: Array, unit: Array) -> tuple[Array, Array]:
        each = (spread(sets, point) - project(sets, spread(sets, point))) / unit
        return norm(each) / count(sets) ** 0.5, mean(sets, each)

    problem, units = params.problem, params.units
    image = problem.A._apply(x)
    true_distance, _ = miss(problem.Q, image, units.y)
    distance, residual = miss(map_parts(problem.Q, lambda part, _: _inset(part, margin), image), image, units.y)
    gradient = units.x * problem.A._adjoint(residual / units.y)
    if _is_box(problem.C):
        return true_distance, distance, gradient
    from_c, residual = miss(problem.C, x, units.x)
    return norm((true_distance, from_c)), norm((distance, from_c)), gradient + residual


def _two_loop(gradient: Array, steps: Array, changes: Array) -> Array:
    """L-BFGS's two-loop recursion, newest pair first. A pair without ⟨s, y⟩ > 0 is skipped."""
    curvatures, squares = jax.vmap(inner)(steps, changes), jax.vmap(inner)(changes, changes)
    usable = curvatures > float(jnp.finfo(squares.dtype).eps) * squares
    rhos = ratio(1.0, jnp.where(usable, curvatures, 0))

    def first_loop(q: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        s, y, rho = pair
        alpha = rho * inner(s, q)
        return q - alpha * y, alpha

    def second_loop(q: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        s, y, rho, alpha = pair
        return q + (alpha - rho * inner(y, q)) * s, None

    q, alphas = lax.scan(first_loop, gradient, (steps, changes, rhos))
    scale = jnp.where(usable.any(), ratio(curvatures, squares)[jnp.argmax(usable)], 1)
    return lax.scan(second_loop, scale * q, (steps, changes, rhos, alphas), reverse=True)[0]


def _after_progress_test(now: Descent, best: Array, k: Array) -> Descent:
    """After a stall, the descent with a smaller margin; from a local minimum, a new one near the best point."""
    narrower = Descent.begin(now.point, now.margin / _SHRINK)._replace(steps=now.steps, changes=now.changes)
    # Fixed numbers that differ with the entry and the step, so that a run can be repeated.
    entries = jnp.arange(1, best.size + 1, dtype=now.margin.dtype).reshape(best.shape)
    perturbed = best * (1 + _PERTURBATION * jnp.sin(entries**1.5 + entries * k.astype(entries.dtype)))
    trapped = (now.distance > _NO_PROGRESS * now.earlier) & (now.margin < _NEGLIGIBLE)
    stalled = select(trapped, Descent.begin(perturbed, jnp.full_like(now.margin, _FIRST_MARGIN)), narrower)
    return select(now.distance >= _PROGRESS * now.earlier, stalled, now._replace(earlier=now.distance))

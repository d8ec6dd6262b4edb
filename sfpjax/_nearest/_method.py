"""The search for the nearest point, as a method for the driver: splitting while that is quick, then Newton steps."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from sfpjax._core import Pair, when_any
from sfpjax._linalg import ScaledOperator
from sfpjax._nearest._factor import Factor, Fit
from sfpjax._nearest._lifted import Lifted
from sfpjax._nearest._newton import Lagrangian, newton_step
from sfpjax._nearest._optimality import Optimality, allowed_error, optimality, round_off, scale_of
from sfpjax._nearest._splitting import split
from sfpjax._problem import Problem, both_sets, counts, over, shares, times
from sfpjax._proof import Hint, Separation
from sfpjax.methods._form import Capabilities

_MARGIN = 2.0  # how much closer than the tolerance splitting aims, since its step length only estimates the error
_CLOSER = 10.0  # and how much closer again, each time that was not enough
_STALLED = 0.9  # an error above this share of the one before has stopped falling
_NEWTON_COST = 8  # in steps. The count is rounded up to a multiple, so that it skips no step that looks for a proof


class NearestState(NamedTuple):
    """A run's state.

    Attributes:
        x: the answer: `iterate`, moved into C.
        iterate: the point that the steps move; None if there is no C, and so it is x.
        z: Mx + λ/r, for the best estimate λ of the multiplier.
        now, before: the optimality conditions, and their error one pass earlier.
        goal: the error at which splitting next ends; 0 once Newton steps have taken over.
    """

    x: PyTree
    k: Array
    iterate: PyTree
    z: Pair
    now: Optimality
    before: Array
    goal: Array
    lagrangian: Lagrangian


class _Move(NamedTuple):
    x: PyTree
    multiplier: Pair
    steps: Array
    goal: Array
    lagrangian: Lagrangian


class Nearest(eqx.Module):
    """Minimize ‖x − point‖ over the feasible points. A pass takes many steps of splitting, or one Newton step."""

    lifted: Lifted
    factor: Factor
    point: PyTree
    tol: Array | None
    max_steps: Array

    def prepare(self, problem: Problem) -> tuple[Fit, Pair]:
        return Fit(self.lifted, self.factor), self.lifted.apply(self.point)

    def init(self, x0: PyTree, params: tuple[Fit, Pair]) -> NearestState:
        lifted, image = self.lifted, params[1]
        near = lifted.project(image)
        size, distance = lifted.length(near), lifted.length(image - near)  # guesses of ‖x‖ and ‖x − point‖
        endless = jnp.full_like(size, jnp.inf)
        now = Optimality(jnp.where(distance == 0, 0, endless), round_off(size + distance), scale_of(size, distance))
        allowed = allowed_error(self.tol, now.scale)
        if self.tol is not None:  # it bounds the residual too, which is in the units of Ax
            allowed /= jnp.max(lifted.units.y, initial=1)
        goal = jnp.maximum(allowed, now.round_off) / _MARGIN * (self.factor.inverse is not None)
        lagrangian = Lagrangian(jax.tree.map(jnp.zeros_like, image), jnp.ones_like(size), endless)
        return NearestState(x0, jnp.int32(0), None if lifted.is_free else x0, near, now, endless, goal, lagrangian)

    def _capabilities(self) -> Capabilities:
        return Capabilities(separation=self._separation, may_stop=self._is_optimal, take_steps=self._advance)

    def _is_optimal(self, state: NearestState) -> Array:
        """Whether the error is within the tolerance or, where round-off forbids that, as small as it gets."""
        error, allowed = state.now.error, allowed_error(self.tol, state.now.scale)
        return (error <= allowed) | ((error <= allowed + state.now.round_off) & (error > _STALLED * state.before))

    def _advance(self, state: NearestState, params: tuple[Fit, Pair], going: Array) -> NearestState:
        """The state after a pass, if the run is `going`. A batch does only the kinds of work that its runs need."""
        fit, image = params
        x, splits = state.x if state.iterate is None else state.iterate, state.goal > 0

        def by_splitting() -> _Move:
            near = self.lifted.project(state.z)
            z = near + over(times(self.lifted.weights, state.z - near), fit.weights)
            steps_left = jnp.where(going & splits, self.max_steps - state.k, 0)
            found = split(fit, self.lifted.project, image, z, state.goal, steps_left)
            goes_on = found.arrived & (state.goal > state.now.round_off / _MARGIN)
            goal = jnp.where(goes_on, state.goal / _CLOSER, 0)
            following, misfit = fit.refined(self.point + found.change, found.targets, found.misfit)
            lagrangian = state.lagrangian._replace(multiplier=times(fit.weights, misfit))
            return _Move(following, lagrangian.multiplier, jnp.maximum(found.steps, 1), goal, lagrangian)

        def by_newton() -> _Move:
            following, multiplier, lagrangian = newton_step(
                fit, self.point, x, state.lagrangian, state.now, going & ~splits
            )
            steps = jnp.minimum(_NEWTON_COST - state.k % _NEWTON_COST, self.max_steps - state.k)
            return _Move(following, multiplier, steps, state.goal, lagrangian)

        def moved() -> NearestState:
            if self.factor.inverse is None:
                return self._after(state, by_newton())
            unmoved = _Move(x, state.lagrangian.multiplier, jnp.int32(0), state.goal, state.lagrangian)
            move = when_any(going & splits, by_splitting, unmoved)
            return self._after(state, when_any(going & ~splits, by_newton, move))

        return when_any(going, moved, state)

    def _after(self, state: NearestState, move: _Move) -> NearestState:
        lifted, x = self.lifted, move.x
        z, near, now = optimality(lifted, self.point, x, move.multiplier)
        answer, iterate = x, None if lifted.is_free else x
        if not lifted.is_free:
            answer = jax.tree.map(lambda n, own, moved: own if n > 1 else moved, counts(lifted.problem.C), x, near.x)
        return NearestState(answer, state.k + move.steps, iterate, z, now, state.now.error, move.goal, move.lagrangian)

    def _separation(self, state: NearestState, params: tuple[Fit, Pair]) -> Separation:
        """Always ready: no point of an infeasible problem is worth waiting for."""
        return Separation(hint=lambda: self._hint(state, params), ready=True)

    def _hint(self, state: NearestState, params: tuple[Fit, Pair]) -> Hint:
        problem, fit = self.lifted.problem, params[0]
        A, zero = problem.A, problem._zeros()
        units = Pair(jax.tree.map(lambda unit, part: jnp.full(part.shape, unit), fit.units.x, zero), fit.units.y)
        if self.factor.inverse is None:
            units = ScaledOperator(A, units, problem._dtype).unit_norm_units()

        def toward_graph(x: PyTree) -> Pair:
            # Without a factor the units make ‖I + A*A‖ = 2, so that half of x never overshoots.
            x = x / 2 if self.factor.inverse is None else fit.precondition(fit.diagonal * x)
            return Pair(x, A._apply(x))

        # With no solution, the multiplier grows without bound along a separating direction.
        multiplier, each = state.lagrangian.multiplier, shares(both_sets(problem), units)
        if self.lifted.is_free:
            multiplier = Pair(zero, multiplier.y)
        return Hint(times(times(multiplier, each), each), units, toward_graph)

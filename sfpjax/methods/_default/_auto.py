"""The default method."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from sfpjax._core import cast, select, when_any
from sfpjax._problem import AnyProblem, Problem, polyhedral_relaxation, prepare
from sfpjax._proof import Aid
from sfpjax._tracing import outline, remembered
from sfpjax.methods._default._accelerated import AcceleratedCQ, Scaled
from sfpjax.methods._default._graph_splitting import GraphSplitting, factor_side
from sfpjax.methods._default._handover import handover_step
from sfpjax.methods._default._interior import InteriorParams, InteriorPoint, InteriorState
from sfpjax.methods._default._quasi_newton import QuasiNewton
from sfpjax.methods._form import Method
from sfpjax.operators import Dense, Linear, Sparse

# The largest sides of a factor that pay: for a stored matrix, and for products that cost little or are opaque.
_STORED_UP_TO, _MATRIX_FREE_UP_TO = 3500, 512


class Relay(NamedTuple):
    """How `Auto` runs a problem, for loops that take its methods one after the other.

    `first` takes `at` steps. `second` then starts afresh from x0, and if it is spent, one more step hands the run
    back to where `first` stood.
    """

    first: GraphSplitting | AcceleratedCQ
    at: int  # 0 if it is never handed over

    @property
    def second(self) -> InteriorPoint:
        """The method that takes over."""
        return _SecondLeg()


class _SecondLeg(InteriorPoint):
    def prepare(self, problem: AnyProblem) -> InteriorParams:
        return super().prepare(polyhedral_relaxation(prepare(problem)))

    def _aid(self, state: InteriorState, params: InteriorParams) -> Aid:
        return super()._aid(state, params)._replace(spent=False)


class RelayParams(eqx.Module):
    """Those of both methods, and the step at which the second takes over."""

    first: PyTree
    second: InteriorParams
    at: int = eqx.field(static=True)

    @property
    def problem(self) -> Problem:
        """The prepared problem."""
        return self.first.problem


class RelayState(NamedTuple):
    """The states of both methods, and whether the second has handed the run back."""

    x: Array
    k: Array
    first: PyTree
    second: InteriorState
    back: Array


class Auto(Method):
    """The default: `GraphSplitting` where its factorization pays, else `AcceleratedCQ`.

    A polyhedral problem that these leave open for as long as `InteriorPoint` would need is handed over to that.
    It takes every kind of problem, has no parameters, and can prove a problem infeasible. For dose-volume goals
    in Q it runs L-BFGS instead. Of a problem that is not convex, `InteriorPoint` gets the polyhedral sets, to look
    for a conflict among them.
    """

    def choose(self, problem: AnyProblem) -> GraphSplitting | AcceleratedCQ:
        """The method that starts on this problem. Only the shape and the kinds of A and Q decide."""
        return relay_for(problem).first

    def prepare(self, problem: AnyProblem) -> PyTree:
        first, at = relay_for(problem := prepare(problem))
        params = first.prepare(problem)
        return params if not at else RelayParams(params, _SecondLeg().prepare(problem), at)

    def init(self, x0: PyTree, params: PyTree) -> PyTree:
        if not isinstance(params, RelayParams):
            return _chosen(params).init(x0, params)
        first = self.init(x0, params.first)
        return RelayState(first.x, first.k, first, _SecondLeg().init(x0, params.second), jnp.array(False))

    def step(self, state: PyTree, params: PyTree) -> PyTree:
        if not isinstance(params, RelayParams):
            return _chosen(params).step(state, params)
        handed = _is_handed_over(state, params)
        first = select(handed, state.first, self.step(state.first, params.first))
        # A derivative would otherwise keep room for a factor at every step.
        interior_step = jax.checkpoint(_SecondLeg().step, prevent_cse=False)
        second = when_any(handed, lambda: interior_step(state.second, params.second), state.second)
        back = state.back | state.second.spent
        return RelayState(select(handed & ~back, second.x, first.x), state.k + 1, first, second, back)

    def _aid(self, state: PyTree, params: PyTree) -> Aid:
        if not isinstance(params, RelayParams):
            return _chosen(params)._aid(state, params)
        second = _SecondLeg()._aid(state.second, params.second)
        return second._replace(hint=self._aid(state.first, params.first).hint, hints=~_is_handed_over(state, params))


def relay_for(problem: AnyProblem, dtype: np.dtype | None = None) -> Relay:
    """What `Auto` does with problems of these shapes and kinds."""

    def decide() -> Relay:
        def look(problem: AnyProblem) -> Relay:
            problem = prepare(problem, dtype)
            if QuasiNewton.suits(problem):
                return Relay(QuasiNewton(), handover_step(problem, 0))
            kinds, side = problem.A._structure().kinds, factor_side(problem)
            stored = Linear not in kinds and not kinds.isdisjoint({Dense, Sparse})
            if side <= (_STORED_UP_TO if stored else _MATRIX_FREE_UP_TO):
                return Relay(GraphSplitting(), handover_step(problem, side))
            return Relay(AcceleratedCQ(), handover_step(problem, 0))

        return eqx.filter_eval_shape(look, problem)

    arrays, rest, _ = outline(problem if dtype is None else cast(problem, dtype))
    return remembered((Relay, rest, dtype, *((array.shape, array.dtype) for array in arrays)), decide)


def _is_handed_over(state: RelayState, params: RelayParams) -> Array:
    return (state.k >= params.at) & ~state.back


def _chosen(params: PyTree) -> GraphSplitting | AcceleratedCQ:
    if QuasiNewton.suits(params.problem):
        return QuasiNewton()
    return AcceleratedCQ() if isinstance(params, Scaled) else GraphSplitting()

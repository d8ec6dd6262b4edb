"""Peaceman–Rachford splitting between C × Q and the graph of A, with restarted Halpern steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._copies import both_sets, counts, mean, over, project, spread
from sfpjax._data import as_data, cast, require, require_real
from sfpjax._infeasibility import Hint
from sfpjax._problem import AnyProblem, prepare
from sfpjax._vectors import Pair, norm, select
from sfpjax.methods._base import Method, constant
from sfpjax.methods._graph import Graph
from sfpjax.sets import Point, Space

_WEIGHT = 3.0
_WEIGHT_OF_EQUATIONS = 1e4
# A cycle ends when its error has fallen enough, or somewhat and now rises, or it is this share of all steps.
_ENOUGH, _SOMEWHAT, _LONGEST_CYCLE = 0.2, 0.8, 0.2
_FIRST_FORGETTING, _FORGETTING_GROWTH = 16, 4


class Cycle(NamedTuple):
    """The steps since the last restart: their number, and the first and the latest error."""

    age: Array
    first: Array
    latest: Array

    def after(self, error: Array, k: Array, forced: Array) -> "Cycle":
        """The cycle after step k, which had this error. Age 0 means a restart."""
        first = jnp.where(self.age == 0, error, self.first)
        progressed = (error <= _ENOUGH * first) | ((error <= _SOMEWHAT * first) & (error > self.latest))
        ends = forced | ((self.age > 0) & (progressed | (self.age >= _LONGEST_CYCLE * k)))
        return Cycle(jnp.where(ends, 0, self.age + 1), first, error)


class GraphState(NamedTuple):
    """`z` governs the iteration, `near` is its projection onto the sets, and `anchor` is z at the last restart."""

    x: Array
    k: Array
    z: Pair
    near: Pair
    anchor: Pair
    cycle: Cycle
    forget_at: Array


class GraphSplitting(Method):
    """Peaceman–Rachford splitting between K = C × Q and the graph G = {(x, Ax)}, in well-scaled units.

        d = P_G(2P_K(z) − z) − P_K(z),   z ← (z₀ + (j + 1)(z + 2d)) / (j + 2)

    where z₀ is z at the last restart, j steps ago. A restart takes the Douglas–Rachford step z + d instead.
    The part z − P_K(z) acts as a multiplier, which a feasible problem does not need in the end, so it is
    dropped at ever longer intervals. The answer is the x of P_K(z). In a list, each set has its own copy
    of x or Ax, and the answer is the mean.

    P_G needs a dense matrix whose side is the smaller of A's. A batch that shares A shares that matrix.

    Args:
        weight: how much a distance in Ax counts against one in x, once A's rows have length 1. The default
            is 3, and very large where that is best: if C is a `Space` or Q a `Point`.
    """

    weight: ArrayLike | None = constant()

    def __post_init__(self) -> None:
        if self.weight is not None:
            name = "GraphSplitting's weight"
            require_real(weight := as_data(self.weight, name), name, scalar=True)
            require(lambda w: (w > 0) & (w < jnp.inf), f"{name} must be positive and finite", weight)
            object.__setattr__(self, "weight", weight)

    def prepare(self, problem: AnyProblem) -> Graph:
        problem = prepare(problem)
        if self.weight is not None:
            return Graph(problem, cast(self.weight, problem._dtype), at_most=False)
        equations = isinstance(problem.C, Space) or isinstance(problem.Q, Point)
        return Graph(problem, _WEIGHT_OF_EQUATIONS if equations else _WEIGHT, at_most=True)

    def init(self, x0: PyTree, params: Graph) -> GraphState:
        (x, k), K = super().init(x0, params), both_sets(params.problem)
        z = spread(K, Pair(x, params.problem.A._apply(x)))
        no_error = jnp.zeros((), params.inverse.dtype)
        return GraphState(x, k, z, project(K, z), z, Cycle(k, no_error, no_error), k + _FIRST_FORGETTING)

    def step(self, state: GraphState, params: Graph) -> GraphState:
        K, z, near = both_sets(params.problem), state.z, state.near
        move = spread(K, params.project(mean(K, 2 * near - z))) - near
        reflected = z + 2 * move
        halpern = reflected + (state.anchor - reflected) / (state.cycle.age + 2)

        forget = state.k == state.forget_at
        cycle = state.cycle.after(_length(move, params), state.k, forced=forget)
        z = select(cycle.age == 0, z + move, halpern)
        near = project(K, z)
        z = select(forget, near, z)
        anchor = select(cycle.age == 0, z, state.anchor)
        forget_at = jnp.where(forget, _FORGETTING_GROWTH * state.forget_at, state.forget_at)
        return GraphState(mean(K, near).x, state.k + 1, z, near, anchor, cycle, forget_at)

    def _hint(self, state: GraphState, params: Graph) -> Hint:
        # With no solution, the multiplier grows without bound along a separating direction.
        def toward_graph(x: PyTree) -> Pair:
            return params.project(Pair(x, jnp.zeros_like(mean(both_sets(params.problem), state.z).y)))

        return Hint(state.z - state.near, params.units, toward_graph)


def _length(copies: Pair, graph: Graph) -> Array:
    """The norm in the graph's units, in which the copies of a list share one weight."""
    shares = jax.tree.map(lambda unit, n: unit * n**0.5, graph.units, counts(both_sets(graph.problem)))
    return norm(over(jax.lax.stop_gradient(copies), jax.lax.stop_gradient(shares)))

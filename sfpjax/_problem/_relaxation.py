"""The polyhedral part of a problem that is not convex. If that part has no solution, neither has the whole."""

import jax
from jaxtyping import Array

from sfpjax._core import replace
from sfpjax._problem._copies import both_sets, origin
from sfpjax._problem._problem import Problem
from sfpjax.sets import Set, Space, map_parts


def polyhedral_relaxation(problem: Problem) -> Problem:
    """A prepared problem with the whole space for each set that is no polyhedron, unless all its sets are convex.

    Lists and products keep their shape, so a certificate of the relaxation is one of the problem.
    """
    if both_sets(problem).is_convex:
        return problem

    def relaxed(part: Set, zero: Array) -> Set:
        return Space() if jax.eval_shape(lambda: part._faces(zero)) is None else part

    zero = origin(problem)
    return replace(problem, C=map_parts(problem.C, relaxed, zero.x), Q=map_parts(problem.Q, relaxed, zero.y))

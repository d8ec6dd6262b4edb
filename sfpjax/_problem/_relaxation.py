"""The polyhedral part of a problem that is not convex. If that part has no solution, neither has the whole."""

import functools

import equinox as eqx
import jax
from jaxtyping import Array

from sfpjax._problem._copies import both_sets, origin
from sfpjax._problem._problem import Problem
from sfpjax.sets import Product, SetList, SetPair, Sets, Space


def polyhedral_relaxation(problem: Problem) -> Problem:
    """A prepared problem with the whole space for each set that is no polyhedron, unless all its sets are convex.

    Lists and products keep their shape, so a certificate of the relaxation is one of the problem.
    """
    if both_sets(problem).is_convex:
        return problem
    zero = origin(problem)
    return eqx.tree_at(lambda p: (p.C, p.Q), problem, (_relaxed(problem.C, zero.x), _relaxed(problem.Q, zero.y)))


def _relaxed(sets: Sets, zero: Array) -> Sets:
    if isinstance(sets, SetPair):
        return SetPair(_relaxed(sets.first, zero[0]), _relaxed(sets.second, zero[1]))
    if isinstance(sets, SetList):
        return eqx.tree_at(lambda s: s.groups, sets, tuple(sets.map_groups(lambda member: _relaxed(member, zero))))
    if isinstance(sets, Product):
        return eqx.tree_at(lambda s: s.sets, sets, tuple(_relaxed(*block) for block in sets._blocks(zero)))
    return Space() if jax.eval_shape(functools.partial(sets._faces, zero)) is None else sets

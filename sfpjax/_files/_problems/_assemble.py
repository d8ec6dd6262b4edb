"""A problem from parts in several files, whose shapes settle the doubts about each other's labels."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from sfpjax._files._common import Dependent, settle
from sfpjax._problem import AnyProblem, Problem, SplitEquality
from sfpjax.operators import Operator
from sfpjax.sets import Set, Space


def assemble(
    read_operators: Callable[[], Sequence[Operator]],
    C: Sequence[Callable[[], Set]],
    Q: Sequence[Callable[[], Set]],
    others: Sequence[Dependent] = (),
    *,
    presume: bool = True,
) -> AnyProblem:
    """The problem of A, or of A and B. `others`, such as starts, must fit it too; `presume` is as in `settle`."""
    dependents = [*(Dependent(read, _mismatch_in_C) for read in C), *(Dependent(read, _mismatch_in_Q) for read in Q)]
    without_sets, found = settle(
        lambda: _problem(read_operators(), Space(), Space()), [*dependents, *others], presume=presume
    )
    operators = [without_sets.A, without_sets.B] if isinstance(without_sets, SplitEquality) else [without_sets.A]
    lists = found[: len(C)], found[len(C) : len(dependents)]
    return _problem(operators, *(sets[0] if len(sets) == 1 else sets for sets in lists))


def _problem(operators: Sequence[Operator], C: Set | list[Set], Q: Set | list[Set]) -> AnyProblem:
    A, *B = operators
    return SplitEquality(A, B[0], C, Q) if B else Problem(A, C, Q)


def _mismatch_in_C(without_sets: AnyProblem, member: Set) -> float:
    return _mismatch(member, without_sets.A.in_shape)


def _mismatch_in_Q(without_sets: AnyProblem, member: Set) -> float:
    return _mismatch(
        member, without_sets.B.in_shape if isinstance(without_sets, SplitEquality) else without_sets.A.out_shape
    )


def _mismatch(member: Set, shape: tuple[int, ...]) -> float:
    return math.inf if member._shape_error(shape) else sum(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(member))

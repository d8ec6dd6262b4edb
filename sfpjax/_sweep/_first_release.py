"""A sweep as the first release began it, whose checkpoints know users' functions only by where its steps led."""

import dataclasses

import numpy as np
from jaxtyping import PyTree

from sfpjax._core import Pair
from sfpjax._problem import AnyProblem, Problem
from sfpjax._sweep._runs import Runs
from sfpjax.methods import AcceleratedCQ, Auto, GraphSplitting
from sfpjax.methods._default import balanced_units
from sfpjax.operators import without_patterns


class _EveryColumnScaled:
    def _units(self, problem: Problem) -> Pair:
        return balanced_units(problem, every_column=True)


class _GraphSplitting(_EveryColumnScaled, GraphSplitting):
    pass


class _AcceleratedCQ(_EveryColumnScaled, AcceleratedCQ):
    pass


def as_first_released(runs: Runs) -> Runs:
    """The same runs with that release's methods. Its default tolerance is gone, so 0 stands in for it."""
    base = (runs := without_patterns(runs)).base
    tol: PyTree = np.zeros((), np.finfo(base.dtype).dtype) if base.tol is None else base.tol
    return dataclasses.replace(runs, base=dataclasses.replace(base, method=_method(base.method, base.problem), tol=tol))


def _method(method: PyTree, problem: AnyProblem) -> PyTree:
    method = method.choose(problem) if type(method) is Auto else method
    if type(method) is GraphSplitting:
        return _GraphSplitting(method.weight)
    return _AcceleratedCQ() if type(method) is AcceleratedCQ else method

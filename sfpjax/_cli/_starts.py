"""Starts as the command line gives them: an array with one start a row, or `random:COUNT,LOW,HIGH,SEED`."""

import argparse
import math

import jax
import numpy as np
from jaxtyping import PyTree

from sfpjax._cli._named import call
from sfpjax._core import as_count, require
from sfpjax._files import Dependent, as_dense, at, check_dense, parse_array, settle, shape_text
from sfpjax._problem import AnyProblem, SplitEquality
from sfpjax.examples import Example


def read_starts(text: str, example: Example) -> PyTree:
    """The starts along a first axis. For a split equality a row is x and then y, and the result is a pair."""
    shapes = _shapes(example.problem)
    sizes = [math.prod(shape) for shape in shapes]
    if _is_random(text):
        rows = _random_rows(text.partition(":")[2], sum(sizes), example.x0)
    else:
        _, (array,) = settle(lambda: example.problem, [_dependent(text)])
        rows = _as_rows(array, example.problem)
    parts = np.split(rows, np.cumsum(sizes)[:-1], axis=1)
    starts = tuple(part.reshape(-1, *shape) for part, shape in zip(parts, shapes, strict=True))
    return starts if len(starts) > 1 else starts[0]


def starts_as_dependents(arguments: argparse.Namespace) -> list[Dependent]:
    """A command's starts, whose length tells how many columns its matrix has."""
    given = {"--x0": arguments.x0}
    for axis in getattr(arguments, "grid", None) or ():
        key, _, values = (part.strip() for part in axis.partition("="))
        given[f"--grid {axis}"] = values if key == "x0" else None
    dependents = {place: _dependent(text) for place, text in given.items() if text and not _is_random(text)}
    return [Dependent(at(place)(read), mismatch) for place, (read, mismatch) in dependents.items()]


def _is_random(text: str) -> bool:
    return text.partition(":")[0].lower() == "random"


def _shapes(problem: AnyProblem) -> list[tuple[int, ...]]:
    return [problem.A.in_shape, *([problem.B.in_shape] if isinstance(problem, SplitEquality) else [])]


def _dependent(text: str) -> Dependent:
    def mismatch(problem: AnyProblem, array: np.ndarray) -> float:
        try:
            return _as_rows(array, problem).size > array.size
        except ValueError:
            return math.inf

    return Dependent(lambda: as_dense(parse_array(text)), mismatch)


def _random_rows(arguments: str, size: int, x0: PyTree) -> np.ndarray:
    reach = max((float(np.abs(part).max()) for part in jax.tree.leaves(x0)), default=0) or 1.0

    def draw(count: int = 1, low: float = -reach, high: float = reach, seed: int = 0) -> np.ndarray:
        check_dense(shape := (as_count(count, "count", least=1), size))
        require(lambda a, b: (a <= b) & np.isfinite(b - a), "low and high must be finite and in order", low, high)
        return np.random.default_rng(as_count(seed, "seed")).uniform(low, high, shape)

    return call(draw, "random", arguments)


def _as_rows(array: np.ndarray, problem: AnyProblem) -> np.ndarray:
    size, shape = sum(map(math.prod, _shapes(problem))), problem.A.in_shape
    if array.size == 1:
        return np.full((1, size), array.item())
    is_vector = array.size == max(array.shape)
    one_start = array.size == size and (is_vector or array.shape == shape)
    if one_start or (math.prod(array.shape[1:]) == size and (array.ndim <= 2 or array.shape[1:] == shape)):
        return array.reshape(-1, size)
    raise ValueError(
        f"a start has {size:,} entries, and several go one a row; but the size is {shape_text(array.shape)}"
    )

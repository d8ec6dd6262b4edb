"""Which constraints a point violates most."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from sfpjax._core import as_count, standard_promotion
from sfpjax._problem import ProblemLike, SplitEquality, as_problem, as_start
from sfpjax._run._solution import Solution
from sfpjax.operators import as_input
from sfpjax.sets import Product, SetList, Sets


class Violation(NamedTuple):
    """One constraint that a point does not meet.

    Attributes:
        name: the set, such as "Q", "C[2]" in a list, or "Q.sets[1]" in a product; "Ax = By" for that equation.
        entry: its index, for a `Box` or a `Point`; () for a set that counts as a whole.
        amount: by how much, in the user's units.
        value, lower, upper: the entry and its bounds; None for a set that counts as a whole.
    """

    name: str
    entry: tuple[int, ...]
    amount: float
    value: complex | None = None
    lower: complex | None = None
    upper: complex | None = None

    def __str__(self) -> str:
        if self.value is None:
            return f"{self.name}: off by {self.amount:.3g}"
        place = f", entry {', '.join(map(str, self.entry))}" if self.entry else ""
        wanted = f"{self.lower:g}" if self.lower == self.upper else f"in [{self.lower:g}, {self.upper:g}]"
        return f"{self.name}{place}: off by {self.amount:.3g} ({self.value:g} is not {wanted})"


@standard_promotion
def most_violated(problem: ProblemLike, x: PyTree, count: int = 10) -> list[Violation]:
    """The `count` constraints that x, or a `Solution`'s x, violates most, the worst first.

    Each entry of a `Box` or a `Point` is a constraint, so with a box for Q these are rows of A. Lists and
    products are searched member by member. Constraints that hold are left out, and NaN counts as worst.
    """
    problem = as_problem(problem)
    count = as_count(count, "count")
    if x is None:
        raise TypeError("x must be a point or a Solution, not None.")
    standard = problem._standard()
    x = as_start(problem, x.x if isinstance(x, Solution) else x, name="x")
    x = as_input(standard.A, jax.tree.map(lambda zero, part: zero + part, standard._zeros(), x))
    image = standard.A._apply(x)
    if isinstance(problem, SplitEquality):
        parts = [("C", problem.C, x[0]), ("Q", problem.Q, x[1]), ("Ax = By", standard.Q, image)]
    else:
        parts = [("C", problem.C, x), ("Q", problem.Q, image)]
    found = chain.from_iterable(_violations(*part, count) for part in parts)
    return sorted((v for v in found if v.amount != 0), key=lambda v: -np.nan_to_num(v.amount, nan=np.inf))[:count]


def _violations(name: str, sets: Sets, point: Array, count: int) -> Iterator[Violation]:
    if isinstance(sets, SetList):
        for index, member in enumerate(sets):
            yield from _violations(f"{name}[{index}]", member, point, count)
    elif isinstance(sets, Product):
        for index, (member, block) in enumerate(sets._blocks(point)):
            yield from _violations(f"{name}.sets[{index}]", member, block, count)
    elif (bounds := sets._entry_bounds()) is not None:
        columns = np.broadcast_arrays(np.abs(sets._displacement(point)), point, *bounds)
        for flat in np.argsort(-np.nan_to_num(columns[0], nan=np.inf), axis=None, kind="stable")[:count]:
            entry = tuple(map(int, np.unravel_index(flat, point.shape)))
            yield Violation(name, entry, *(column[entry].item() for column in columns))
    else:
        yield Violation(name, (), float(sets._violation(point)))

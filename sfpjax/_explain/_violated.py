"""Which constraints a point violates most, and what the reports call a problem's sets and constraints."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import Pair, as_count, standard_promotion
from sfpjax._problem import (
    AnyProblem,
    MultipleOutputs,
    ProblemLike,
    SplitEquality,
    as_problem,
    as_start,
    both_sets,
    labels_of,
    standard_form,
)
from sfpjax._run import Solution
from sfpjax.sets import Set, entry_bounds, factors, parts


class _Fields(NamedTuple):
    name: str
    entry: tuple[int, ...]
    amount: float
    value: complex | None = None
    lower: complex | None = None
    upper: complex | None = None


class Violation(_Fields):
    """One constraint that a point does not meet.

    Attributes:
        name: the set, such as "Q", "C[2]" in a list, or "Q.sets[1]" in a product; "Ax = By" for that equation.
        entry: its index, for a `Box` or a `Point`; () for a set that counts as a whole.
        amount: by how much, in the user's units.
        value: the entry's value; None for a set that counts as a whole.
        lower: its lower bound, or None.
        upper: its upper bound, or None.
        label: the name of that row or column, if the problem's file has names. The tuple unpacks without it.
    """

    label: str | None = None

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"label": self.label}

    def __str__(self) -> str:
        text = f"{place(self.name, self.entry, self.label)}: off by {self.amount:.3g}"
        if self.value is None:
            return text
        wanted = f"{self.lower:g}" if self.lower == self.upper else f"in [{self.lower:g}, {self.upper:g}]"
        return f"{text} ({self.value:g} is not {wanted})"


@standard_promotion
def most_violated(
    problem: ProblemLike, x: ArrayLike | tuple[ArrayLike, ArrayLike] | Solution, count: int = 10
) -> list[Violation]:
    """The constraints that a point violates most.

    Args:
        problem: a problem or an example. Each entry of a `Box` or a `Point` is a constraint, so with a box for Q
            these are rows of A. Lists and products are searched member by member.
        x: a point, or a `Solution`.
        count: the most constraints to list.

    Returns:
        A `Violation` for each, the worst first. Constraints that hold are left out, and NaN counts as worst.
    """
    problem = as_problem(problem)
    count = as_count(count, "count")
    if x is None:
        raise TypeError("x must be a point or a Solution, not None.")
    standard = standard_form(problem)
    given = as_start(problem, x.x if isinstance(x, Solution) else x, name="x")
    point = standard.A._as_input(jax.tree.map(lambda zero, part: zero + part, standard._zeros(), given))
    members = named_parts(problem, both_sets(standard), Pair(point, standard.A._apply(point)))
    found = (one for member in members for one in _violations(*member, count) if one.amount != 0)
    worst = sorted(found, key=lambda one: -np.nan_to_num(one.amount, nan=np.inf))[:count]
    for one in worst:
        one.label = label_of(problem, one.name, one.entry)
    return worst


def _violations(name: str, member: Set, point: Array, count: int) -> Iterator[Violation]:
    if (bounds := entry_bounds(member)) is None:
        yield Violation(name, (), float(member._violation(point)))
        return
    columns = np.broadcast_arrays(np.abs(member._displacement(point)), point, *bounds)
    for flat in np.argsort(-np.nan_to_num(columns[0], nan=np.inf), axis=None, kind="stable")[:count]:
        entry = tuple(map(int, np.unravel_index(flat, point.shape)))
        yield Violation(name, entry, *(column[entry].item() for column in columns))


def named_parts(
    problem: AnyProblem, sets: PyTree, pair: PyTree, *, stacked: bool = False
) -> Iterator[tuple[str, Set, Array]]:
    """The `parts` of the standard form's `sets`, C × Q, under the user's names and with their blocks of (x, Ax)."""
    sides = {"C": sets.first, "Q": sets.second}
    if isinstance(problem, SplitEquality):
        sides = {"C": sets.first.first, "Q": sets.first.second, "Ax = By": sets.second}
    for (name, side), array in zip(sides.items(), jax.tree.leaves(pair), strict=True):
        if name == "Q" and isinstance(problem, MultipleOutputs):
            for index, output in zip(np.concatenate(problem.Qs.indices()), factors(side, array), strict=True):
                yield from parts(*output, f"Qs[{index}]")
        else:
            yield from parts(side, array, name, stacked=stacked)


def label_of(problem: AnyProblem, name: str, entry: tuple[int, ...]) -> str | None:
    """The name that the problem's file gives to this row or column."""
    labels = labels_of(problem)
    return labels[name][entry[0]] if name in labels else None


def place(name: str, entry: tuple[int, ...], label: str | None) -> str:
    """A constraint in words: "row demand", "Q, entry 3" or "C[1]"."""
    if label is not None:
        return f"{'column' if name == 'C' else 'row'} {label}"
    return f"{name}, entry {', '.join(map(str, entry))}" if entry else name

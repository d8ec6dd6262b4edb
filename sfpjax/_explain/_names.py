"""What the reports call a problem's sets and constraints."""

from collections.abc import Iterator

import jax
from jaxtyping import Array, PyTree

from sfpjax._problem import AnyProblem, SplitEquality, labels_of
from sfpjax.sets import Set, parts


def named_parts(
    problem: AnyProblem, sets: PyTree, pair: PyTree, *, stacked: bool = False
) -> Iterator[tuple[str, Set, Array]]:
    """The `parts` of the standard form's `sets`, C × Q, under the user's names and with their blocks of (x, Ax)."""
    sides = {"C": sets.first, "Q": sets.second}
    if isinstance(problem, SplitEquality):
        sides = {"C": sets.first.first, "Q": sets.first.second, "Ax = By": sets.second}
    for (name, side), array in zip(sides.items(), jax.tree.leaves(pair), strict=True):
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

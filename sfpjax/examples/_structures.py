"""The structures of a treatment plan: named rows of a dose matrix, each with its goals."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, PyTree

from sfpjax._core import as_data, require
from sfpjax.sets import Box, Set

Structures = Mapping[str, Sequence[PyTree]]


class Structure(NamedTuple):
    """Row numbers, each once, and the sets that must hold the doses there."""

    name: str
    rows: np.ndarray
    goals: list[Set]


def read_structures(structures: Structures, voxels: int) -> Iterator[Structure]:
    """Check a user's `{name: (voxels, lower, upper)}` or `{name: (voxels, goals)}`, for so many voxels in all."""
    if not isinstance(structures, Mapping):
        raise TypeError(f'structures must be a dict such as {{"target": (voxels, 50, 55)}}, not {structures!r:.60}.')
    for name, structure in structures.items():
        if not isinstance(structure, tuple | list) or len(structure) < 2:
            raise _malformed(name)
        rows, goals = _as_rows(structure[0], name, voxels), _as_goals(list(structure[1:]), name)
        for goal in goals:
            if reason := goal._misfit(rows.shape):
                raise ValueError(f"A goal of {name!r} does not fit its {rows.size:,} different voxels: {reason}.")
        yield Structure(name, rows, goals)


def _malformed(name: str) -> ValueError:
    return ValueError(
        f"The structure {name!r} must be (voxels, lower, upper), or (voxels, goals) with a list of sets "
        "such as [Box(upper=60), DoseVolume(lower=50, fraction=0.05)]."
    )


def _as_goals(given: list[PyTree], name: str) -> list[Set]:
    def listed(entry: PyTree) -> list[PyTree]:
        return list(entry) if isinstance(entry, list | tuple) else [entry]

    goals: list[Set] = []
    if len(given) >= 2 and not any(isinstance(one, Set) for entry in given[:2] for one in listed(entry)):
        least, most = (as_data(bound, f"Each bound of {name!r}") for bound in given[:2])
        require(np.less_equal, f"{name!r} needs lower ≤ upper", least, most)
        goals, given = [Box(least, most)], given[2:]
    goals += [goal for entry in given for goal in listed(entry)]
    if not all(isinstance(goal, Set) for goal in goals):
        raise _malformed(name)
    return goals


def _as_rows(voxels: ArrayLike, name: str, count: int) -> np.ndarray:
    given = np.asarray(voxels)
    if given.dtype == bool:
        if given.shape != (count,):  # the order in which a cube was flattened is not ours to guess
            raise ValueError(f"The mask of {name!r} must have shape {(count,)}, like a dose, not {given.shape}.")
        return np.flatnonzero(given)
    message = f"The voxels of {name!r} must be whole numbers from 0 to {count - 1} (subtract 1 from MATLAB's)"
    require(lambda row: (row >= 0) & (row < count) & (row == np.round(row)), message, rows := given.ravel())
    return rows[np.sort(np.unique(rows, return_index=True)[1])].astype(int)

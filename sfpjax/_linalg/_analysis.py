"""From the pattern of B to a plan for the sparse factor of D + BWB*, and what that would cost. All on the host.

The factor is held in square tiles, and its last columns as one dense block. Its operations are listed on *tapes*:
arrays of indices with a row for each step of a loop. So the compiled code is the same at any size.
"""

import functools
import itertools
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PyTree
from scipy.sparse import csr_array, eye_array

from sfpjax._linalg._ordering import Ordering, filled, minimum_degree, tiled, widest_cut
from sfpjax.operators import Pattern

_KEPT = 8  # patterns whose analysis is remembered
_MOST_PAIRS = 2**24  # of entries within a line; beyond it, the analysis alone would take many seconds
_WIDEST_CUT = 2**13  # beyond it, the dense block would not fit, and so no ordering is sought
_LONG_LINE, _LONG_FROM, _MOST_LONG = 4, 1024, 256  # a line is long from 4√side entries on, if the side is over 1,024
_TILE, _MOST_OPERATIONS = 4, 2**23  # tiles of 4 × 4 are the fastest, but larger ones keep a large factor's tape short
_PADDING = 2  # numbers held for each entry of the sparse columns
_STEP = 24  # the overhead of a step of a loop, in operations on a tile

# The work of one factorization and ten solves, in multiplications within a product of dense matrices.
_SPARSE_PRODUCT, _SPARSE_ENTRY, _DENSE_ENTRY, _PAIR = 12, 400, 150, 100


class Fill(NamedTuple):
    """What a factor costs: the work of making it and of ten solves, and the numbers that are held meanwhile."""

    work: PyTree
    numbers: PyTree


def dense_fill(side: PyTree) -> Fill:
    """That of a dense factor, once its matrix is formed."""
    return Fill(side**3 / 6 + _DENSE_ENTRY * side**2, 3 * side**2)


class Plan(eqx.Module):
    """Where everything is. The *slots* of the tiles are: those of L by columns, their inverse pivots, the rest, a 0."""

    entry: PyTree  # for each stored value of B; values for one place are summed
    line: PyTree  # of each entry, with those of the long lines last
    place: PyTree  # of each entry in its line, which is a row of the factor's matrix
    long_line: PyTree  # for each entry of a long line, which of them it is
    pairs: PyTree  # two entries of one line, and the number in the tiles to which their product adds
    position: PyTree  # of each row in the factor's order
    diagonal: PyTree  # the slots of the diagonal tiles
    operations: PyTree  # a tape of slots (target, left, right), and for each step whether it scales or updates
    substitution: PyTree  # a tape of the tiles below the diagonal: (row, column, slot)
    tile: int = eqx.field(static=True)
    sparse: int = eqx.field(static=True)  # columns of tiles before the dense block
    stored: int = eqx.field(static=True)  # tiles of L in those columns
    long_lines: int = eqx.field(static=True)


class Analysis:
    """An ordering, cut where a dense block becomes the cheaper. Nothing of the factor's size exists before `plan`."""

    def __init__(self, entry: np.ndarray, lines: csr_array, is_long: np.ndarray) -> None:
        self._entry, self._lines, self._is_long = entry, lines, is_long
        short, side = lines[~is_long], lines.shape[1]
        self._graph = (short.T @ short + eye_array(side, dtype=bool)).tocsr()
        self._ordering: Ordering = minimum_degree(self._graph)
        heights, cuts = self._ordering.heights + 1.0, np.append(0, self._ordering.ends[self._ordering.ends < side])
        entries, products = (np.append(0, np.cumsum(terms))[cuts] for terms in (heights, heights**2 / 2))
        dense, pairs = dense_fill(side - cuts.astype(float)), np.sum(np.diff(short.indptr) ** 2.0) / 2
        work = _SPARSE_PRODUCT * products + _SPARSE_ENTRY * entries + dense.work
        best = self.supernodes = int(np.argmin(work))
        self._tile = _TILE
        while products[best] / self._tile**3 > _MOST_OPERATIONS:
            self._tile *= 2
        numbers = 3 * _PADDING * entries[best] + dense.numbers[best] + 3 * pairs + 2 * is_long.sum() * side
        self.fill = Fill(work[best] * (1 + is_long.sum() / 20) + _PAIR * pairs, numbers)

    @functools.cached_property
    def plan(self) -> Plan:
        """The tapes."""
        tile, graph = self._tile, self._graph.tocoo()
        position, sparse = tiled(self._ordering, self.supernodes, tile)
        i, j, count = position[graph.row] // tile, position[graph.col] // tile, position.max() // tile + 1
        above = (i <= j) & (i < sparse)
        columns, levels = filled(csr_array((graph.data[above], (i[above], j[above])), (sparse, count)))
        heights = np.array([len(rows) for rows in columns])
        row, column = np.fromiter(itertools.chain(*columns), int), np.repeat(np.arange(sparse), heights)
        keys, stored, rest = column * count + row, len(row), count - sparse
        pivots, zero = np.flatnonzero(row == column), stored + sparse + rest**2

        def slot(i: np.ndarray, j: np.ndarray) -> np.ndarray:
            in_rest = stored + sparse + (i - sparse) * rest + j - sparse
            return np.where(j < sparse, np.searchsorted(keys, j * count + i), in_rest).astype(np.int32)

        # A level first scales its columns, and an identity for each, by their pivots. Then it updates later columns.
        below = np.flatnonzero(row > column)
        scaled, pivot = np.append(below, stored + np.arange(sparse)), np.append(column[below], np.arange(sparse))
        left, right = (below[index] for index in _pairs(heights - 1, own=True))
        scalings, updates = (scaled, scaled, pivots[pivot]), (slot(row[left], row[right]), left, right)
        stages = np.append(2 * levels[pivot], 2 * levels[column[left]] + 1)
        operations, stage = _tape(stages, list(map(np.append, scalings, updates)), (zero, zero, 0))
        substitution, _ = _tape(levels[column[below]], [row[below], column[below], below], (0, 0, zero))

        entries, lengths = self._lines.tocoo(), np.diff(self._lines.indptr)
        long_last = np.argsort(self._is_long[entries.row], kind="stable")
        line, place = entries.row[long_last], entries.col[long_last]
        first, second = _pairs(lengths[~self._is_long], own=False)
        j, i = np.sort([position[place[first]], position[place[second]]], axis=0)
        pairs = first, second, (slot(i // tile, j // tile) * tile + i % tile) * tile + j % tile
        long_line = np.repeat(np.arange(self._is_long.sum()), lengths[self._is_long])
        diagonal = slot(*np.diag_indices(count))
        indices = np.argsort(long_last)[self._entry], line, place, long_line, pairs, position, diagonal
        arrays: PyTree = [np.asarray(index, np.int32) for index in indices]
        arrays += [(operations, stage % 2 == 0), substitution]
        arrays += [tile, sparse, stored, int(self._is_long.sum())]
        return Plan(*arrays)


@functools.lru_cache(_KEPT)
def analyse(pattern: Pattern) -> Analysis | None:
    """The analysis for the Gram matrix on this matrix's smaller side, unless that is too full to be worth one.

    A few long lines would fill it all. They are left out, and come back as a correction of low rank.
    """
    (side, count), tall = sorted(pattern.shape), pattern.shape[0] > pattern.shape[1]
    line, place = (pattern.rows, pattern.columns) if tall else (pattern.columns, pattern.rows)
    lengths = np.bincount(line, minlength=count).astype(float)
    is_long = (lengths > _LONG_LINE * side**0.5) & (side > _LONG_FROM)
    is_long &= is_long.sum() <= _MOST_LONG
    if np.sum(lengths[~is_long] ** 2) / 2 > _MOST_PAIRS:
        return None
    keys, entry = np.unique(line.astype(np.int64) * side + place, return_inverse=True)
    lines = csr_array((np.ones(len(keys), bool), np.divmod(keys, side)), (count, side))
    if side > _WIDEST_CUT and widest_cut(lines) > _WIDEST_CUT:
        return None
    return analysis if (analysis := Analysis(entry, lines, is_long)).supernodes else None


def _ranks(counts: np.ndarray) -> np.ndarray:
    """0, 1, … within each of the runs of these lengths."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _pairs(counts: np.ndarray, *, own: bool) -> tuple[np.ndarray, np.ndarray]:
    """All indices i > j, or i ≥ j if `own`, that lie in the same run."""
    ranks = _ranks(counts)
    first = np.repeat(np.arange(len(ranks)), ranks + own)
    return first, first - ranks[first] + _ranks(ranks + own)


def _tape(stages: np.ndarray, fields: list[np.ndarray], padding: tuple[int, ...]) -> tuple[PyTree, np.ndarray]:
    """Operations by stage, in steps of the cheapest width that never mix two stages; and the stage of each step."""
    counts = np.bincount(stages, minlength=1)
    width = min(2 ** np.arange(2, 9), key=lambda width: np.sum(-(-counts // width)) * (width + _STEP))
    steps, order = -(-counts // width), np.argsort(stages, kind="stable")
    where = np.repeat((np.cumsum(steps) - steps) * width, counts) + _ranks(counts)
    tape = [np.full((steps.sum(), width), idle, np.int32) for idle in padding]
    for column, field in zip(tape, fields, strict=True):
        column.flat[where] = field[order]
    return tape, np.repeat(np.arange(len(counts)), steps)

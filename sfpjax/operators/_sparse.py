"""Sparse matrices, with products that take a batch as columns.

The layout is a sliced ELLPACK: each row is cut into pieces of one width. A product is then a short sum of gathered
terms, which XLA fuses into one loop, and a sum over each row's pieces. The transpose has pieces of its own.
"""

from __future__ import annotations

import copy
import zlib
from collections import defaultdict
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import (
    IN_BOUNDS,
    Shape,
    as_data,
    is_traced,
    native_copy,
    replace,
    require_finite,
    standard_promotion,
    when_differentiating,
)
from sfpjax.operators._base import Entries, Stored, Structure

_WIDEST_PIECE = 16  # wider pieces compile slower and run no faster
_COST_OF_A_PIECE = 3  # adding it to its row, in terms
_PATTERN_FROM = 128  # rows or columns; smaller matrices of one layout share their code instead
_PADDED_FROM = 8  # matrices of one shape, from which compiling each apart costs more than padding them


class Pieces(NamedTuple):
    """The rows of a matrix, cut into pieces of one width."""

    slots: PyTree  # (pieces, width): each term's index among the stored values; one past the end for padding
    columns: PyTree  # (pieces, width)
    rows: PyTree | None  # each piece's row; None when piece i is row i


class Pattern:
    """Where a matrix's entries are, on the host. It compares by value, so that code can be compiled for it."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = np.ascontiguousarray(rows), np.ascontiguousarray(columns), shape
        self._hash = zlib.crc32(self.rows.data, zlib.crc32(self.columns.data))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pattern) or (self._hash, self.shape) != (other._hash, other.shape):
            return False
        return self is other or (np.array_equal(self.rows, other.rows) and np.array_equal(self.columns, other.columns))


class Sparse(Stored):
    """x ↦ matrix @ x, for a SciPy or JAX sparse matrix, which is never made dense. `Problem` wraps these for you.

    `values` holds the stored entries (in row-major order for a SciPy matrix). Give `values=` to replace
    them, which is the way to differentiate with respect to them.
    """

    values: Array
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    _entries: tuple[Array, Array]  # each value's row and column
    _pieces: tuple[Pieces, Pieces]  # of the matrix and of its transpose
    _packed: tuple[Array, Array] | None  # the values in the order of both, once prepared
    _pattern: Pattern | None = eqx.field(static=True)  # `_entries` again, where tracing cannot hide them

    def __init__(self, matrix: PyTree, values: ArrayLike | None = None) -> None:
        if len(matrix.shape) != 2 or not matrix.shape[1]:
            raise ValueError(f"A must be a matrix with at least one column, not of shape {matrix.shape}.")
        rows, columns, stored = _coordinates(matrix)
        self.values = as_data(stored if values is None else values, "A")
        if np.shape(self.values) != stored.shape:
            raise ValueError(f"values must have shape {stored.shape}, not {np.shape(self.values)}.")
        require_finite(self.values, "A's stored values")
        height, width = map(int, matrix.shape)
        self.in_shape, self.out_shape = (width,), (height,)
        self._entries = rows, columns
        self._pieces = cut(rows, columns, height), cut(columns, rows, width)
        self._packed = self._pattern = None
        if max(height, width) >= _PATTERN_FROM and len(rows) and not is_traced(rows, columns):
            rows, columns = self._places(np)
            self._pattern = Pattern(rows, columns, (height, width))

    def __repr__(self) -> str:
        return f"Sparse({self.shape[0]} × {self.shape[1]}, {self.values.size} {self.values.dtype} entries)"

    def to_dense(self) -> Array:
        """Its matrix."""
        values = jnp.asarray(self.values)
        return jnp.zeros(self.shape, values.dtype).at[self._entries].add(values, mode="drop")

    def _pack(self, side: int) -> Array:
        if self._packed is not None:
            return self._packed[side]
        values = jnp.append(self.values, jnp.zeros(1, jnp.result_type(self.values)))
        return (values.conj() if side else values)[self._pieces[side].slots]

    def _prepared(self) -> Self:
        return replace(self, _packed=(self._pack(0), self._pack(1)))

    def _structure(self) -> Structure:
        return super()._structure()._replace(stored=np.size(self.values))

    def _triplets(self, dtype: np.dtype) -> Entries:
        rows, columns = self._places(jnp) if self._pattern is None else (self._pattern.rows, self._pattern.columns)
        return rows, columns, jnp.asarray(self.values)

    def _places(self, xp: PyTree) -> list[PyTree]:
        """The rows and the columns. Padding has the value 0, and may stand anywhere."""
        return [xp.minimum(index, size - 1) for index, size in zip(self._entries, self.shape, strict=True)]

    def _apply(self, x: Array) -> Array:
        return product(self._pack(0), self._pieces[0], x, self.shape[0])

    def _adjoint(self, y: Array) -> Array:
        return product(self._pack(1), self._pieces[1], y, self.shape[1])


def without_patterns(tree: PyTree) -> PyTree:
    """The tree as if the patterns of its sparse matrices were traced. It then gets no sparse factor."""

    def forgetting(node: PyTree) -> PyTree:
        return replace(node, _pattern=None) if isinstance(node, Sparse) else node

    return jax.tree.map(forgetting, tree, is_leaf=lambda node: isinstance(node, Sparse))


def stackable(trees: list[PyTree]) -> list[PyTree]:
    """The trees, without their patterns if they differ: matrices of one layout can then share a program."""
    return trees if len(set(map(jax.tree.structure, trees))) < 2 else without_patterns(trees)


def padded_alike(operators: list[PyTree]) -> list[PyTree]:
    """The operators, where many sparse matrices of one shape are padded to one layout, so that they can be stacked."""
    by_shape, found = defaultdict(list), list(operators)
    for index, A in enumerate(operators):
        if isinstance(A, Sparse) and not is_traced(A._entries):
            by_shape[A.shape].append(index)
    for (m, n), indices in by_shape.items():
        if len(indices) < _PADDED_FROM:
            continue
        stored = max(operators[index].values.size for index in indices)
        widths = [max(operators[index]._pieces[side].slots.shape[1] for index in indices) for side in (0, 1)]
        for index in indices:
            A, spare = operators[index], (0, stored - operators[index].values.size)
            rows, columns = (np.pad(at, spare, constant_values=end) for at, end in zip(A._entries, (m, n), strict=True))
            pieces = cut(rows, columns, m, widths[0]), cut(columns, rows, n, widths[1])
            values = (jnp if is_traced(A) else np).pad(A.values, spare)
            found[index] = replace(A, values=values, _entries=(rows, columns), _pieces=pieces, _pattern=None)
        counts = [max(len(found[index]._pieces[side].slots) for index in indices) for side in (0, 1)]
        for index in indices:
            filled = tuple(map(_with_empty_pieces, found[index]._pieces, counts, (stored, stored)))
            found[index] = replace(found[index], _pieces=filled)
    return found


def _with_empty_pieces(pieces: Pieces, count: int, stored: int) -> Pieces:
    spare = (0, count - len(pieces.slots)), (0, 0)
    slots = np.pad(pieces.slots, spare, constant_values=stored)
    return Pieces(slots, np.pad(pieces.columns, spare), np.pad(np.asarray(pieces.rows), spare[0]))


def is_sparse(matrix: object) -> bool:
    """Whether this is a SciPy or JAX sparse matrix."""
    return scipy.sparse.issparse(matrix) or type(matrix).__module__.startswith("jax.experimental.sparse")


def _coordinates(matrix: PyTree) -> tuple[PyTree, PyTree, PyTree]:
    if scipy.sparse.issparse(matrix):
        if not matrix.dtype.isnative:  # SciPy builds such a matrix, but cannot compute with it
            matrix = copy.copy(matrix)
            matrix.data = native_copy(matrix.data, "A")
        csr = scipy.sparse.csr_array(matrix, copy=True)
        csr.sum_duplicates()
        coo = csr.tocoo()
        return coo.row.astype(np.int32), coo.col.astype(np.int32), coo.data
    if not hasattr(matrix, "n_batch") or matrix.n_batch or matrix.n_dense:
        raise TypeError("Sparse takes a SciPy sparse matrix, or a JAX BCOO or BCSR with two sparse dimensions.")
    with jax.ensure_compile_time_eval():
        indices = (matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix).indices
        xp = jnp if is_traced(indices) else np
        indices, shape = xp.asarray(indices).astype(int), np.array([matrix.shape])
        # As in JAX, negative indices count from the end, and an entry with either index out of range is padding.
        indices = xp.where(indices < 0, indices + shape, indices)
        inside = ((indices >= 0) & (indices < shape)).all(axis=1)
        rows, columns = xp.where(inside[:, None], indices, shape).astype(np.int32).T
    return rows, columns, matrix.data if xp is np and inside.all() else jnp.where(inside, matrix.data, 0)


def cut(rows: PyTree, columns: PyTree, height: int, given: int | None = None) -> Pieces:
    """Cut the rows into pieces of the `given` or the cheapest width. Padding has a row out of range."""
    stored = len(rows)
    if is_traced(rows, columns):  # the pattern is unknown, so each entry is a piece
        own = jnp.where(rows < height, jnp.arange(stored, dtype=np.int32), stored)
        return Pieces(own[:, None], jnp.where(rows < height, columns, 0)[:, None], jnp.minimum(rows, height - 1))
    order = np.argsort(rows, kind="stable")[: np.count_nonzero(rows < height)]
    lengths = np.bincount(rows[order], minlength=height)
    costs = {w: (-(-lengths // w)).sum() * (w + _COST_OF_A_PIECE) for w in range(1, _WIDEST_PIECE + 1)}
    width, longest = given or min(costs, key=costs.__getitem__), int(lengths.max(initial=1))
    whole_rows = not given and longest <= _WIDEST_PIECE and height * (longest - 1) <= costs[width]
    width, pieces = (longest, np.ones(height, int)) if whole_rows else (width, -(-lengths // width))
    along_row = np.arange(len(order)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    place = np.repeat(np.cumsum(pieces) - pieces, lengths) + along_row // width, along_row % width
    slots = np.full((pieces.sum(), width), stored, np.int32)
    gathered = np.zeros_like(slots)
    slots[place], gathered[place] = order, columns[order]
    owners = None if whole_rows else np.repeat(np.arange(height, dtype=np.int32), pieces)
    return Pieces(slots, gathered, owners)


def product(values: Array, pieces: Pieces, x: Array, height: int) -> Array:
    """The product with x of the matrix whose pieces hold these values."""
    if not height or not x.size:
        return jnp.zeros(height, jnp.result_type(values, x))

    def multiply(values: Array, columns: Array, rows: Array | None, x: Array) -> Array:
        values = values.reshape(values.shape + (1,) * (x.ndim - 1))
        sums = sum(values[:, term] * x.at[columns[:, term]].get(**IN_BOUNDS) for term in range(values.shape[1]))
        if rows is None:
            return jnp.asarray(sums)
        return jnp.zeros((height, *x.shape[1:]), jnp.result_type(sums)).at[rows].add(sums, **IN_BOUNDS)

    batching = custom_vmap(multiply)

    @batching.def_vmap
    @standard_promotion
    def as_columns(size: int, batched: list[PyTree], *args: PyTree) -> tuple[Array, bool]:
        if any(jax.tree.leaves(batched[:3])):  # each run has a matrix of its own
            axes = jax.tree.map(lambda varies: 0 if varies else None, tuple(batched))
            return jax.vmap(multiply, axes)(*args), True
        return jnp.moveaxis(batching(*args[:3], jnp.moveaxis(args[3], 0, -1)), -1, 0), True

    args = values, jnp.asarray(pieces.columns), pieces.rows, x
    # A custom batching rule cannot be transposed, so derivatives take the plain route.
    return when_differentiating(batching(*jax.lax.stop_gradient(args)), multiply(*args))

"""Runs of consecutive rows of an operator, each as an operator of its own."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sfpjax._core import Shape
from sfpjax.operators._base import Operator
from sfpjax.operators._combine import Compose, Difference
from sfpjax.operators._entries import Triplets
from sfpjax.operators._matrices import Dense, Identity
from sfpjax.operators._sparse import Pattern, Pieces, cut, product

_DENSE_UP_TO = 2**24  # entries of a matrix-free operator, whose rows are then computed once
_PADDING = 4  # the most by which blocks of one group differ in their entries, unless they have fewer than the mean
_DENSE_FROM = 0.25  # the share of a block's places that hold entries


class RowBlocks(NamedTuple):
    """Blocks of one height, which one piece of code serves.

    `build(i)` gives the rows of the block `numbers[i]`, its operator, and the columns that this operator takes, or None
    if it takes all of x. Columns that only pad it are past the end of x.
    """

    numbers: np.ndarray
    build: Callable[[Array], tuple[Array, Operator, Array | None]]


def row_blocks(A: Operator, edges: np.ndarray, dtype: np.dtype, *, own_columns: bool) -> Iterator[RowBlocks]:
    """The rows between each two `edges`. With `own_columns`, a sparse block takes only the part of x that it reads."""
    inner = A.parts[0] if isinstance(A, Compose) and list(map(type, A.parts[1:])) == [Identity] else A
    structure, heights = inner._structure(), np.diff(edges)
    if structure.is_explicit and structure.stored < A.shape[0] * A.shape[1] and not isinstance(A, Difference):
        rows, columns, values = inner._triplets(dtype)
        if isinstance(rows, np.ndarray) and rows.size:
            layout = _layout(Pattern(rows, columns, A.shape), tuple(edges.tolist()))
            yield from _sparse_blocks(A, layout, jnp.asarray(values), edges, own_columns)
            return
    select = _selector(A)

    def build(tops: np.ndarray, height: int, index: Array) -> tuple[Array, Operator, None]:
        return (rows := jnp.asarray(tops)[index] + jnp.arange(height)), select(rows), None

    for height in np.unique(heights).tolist():
        numbers = np.flatnonzero(heights == height)
        yield RowBlocks(numbers, functools.partial(build, edges[numbers], height))


def _selector(A: Operator) -> Callable[[Array], Operator]:
    """From some rows to their operator. If A is not stored, each product with that costs a whole one."""
    if isinstance(A, Difference):
        first, second = map(_selector, A.parts)
        return lambda rows: Difference(first(rows), second(rows))
    (m, n), structure = A.shape, A._structure()
    # A function with complex values may be linear only over the real numbers.
    is_real = not jnp.iscomplexobj(jax.eval_shape(A._apply, jax.ShapeDtypeStruct(A.in_shape, A._dtype())))
    if structure.kinds == {Dense} or (structure.is_linear and is_real and max(m, n) * n <= _DENSE_UP_TO):
        matrix = A.to_dense()
        return lambda rows: on_shape(Dense(matrix[rows]), A)
    return lambda rows: Compose(_selection(rows, m), A)


def on_shape(block: Operator, A: Operator) -> Operator:
    """The block as an operator on the arrays that A takes."""
    return block if block.in_shape == A.in_shape else Compose(block, Identity(A.in_shape))


class _SparseBlock(Operator):
    """For the block and its adjoint, the values and the pieces that `Sparse` would multiply with."""

    sides: list[tuple[Array, Pieces]]
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    def _apply(self, x: Array) -> Array:
        return product(*self.sides[0], x, self.shape[0])

    def _adjoint(self, y: Array) -> Array:
        return product(*self.sides[1], y, self.shape[1])


class _Layout(NamedTuple):
    """A sparse matrix as if each block had its own copy of the columns in which it has entries, its support."""

    support: np.ndarray
    starts: np.ndarray  # where each block begins in `support`
    sides: list[tuple[Pieces, np.ndarray]]  # the pieces, numbered within their blocks, and where each block's begin


@functools.lru_cache(maxsize=2)  # a run is traced several times
def _layout(pattern: Pattern, bounds: tuple[int, ...]) -> _Layout:
    edges, width = np.array(bounds), pattern.shape[1]
    owners = np.repeat(np.arange(len(edges) - 1), np.diff(edges))[pattern.rows]
    keys, copies = np.unique(owners * width + pattern.columns, return_inverse=True)
    starts, sides = np.searchsorted(keys, np.arange(len(edges)) * width), []
    for lines, begins, others in (
        (pattern.rows, edges, copies - starts[owners]),
        (copies, starts, pattern.rows - edges[owners]),
    ):
        pieces = cut(lines, others, begins[-1])
        if pieces.rows is None:
            sides.append((pieces, begins))
        else:
            first = np.searchsorted(pieces.rows, begins)
            sides.append((pieces._replace(rows=pieces.rows - np.repeat(begins[:-1], np.diff(first))), first))
    return _Layout((keys % width).astype(np.int32), starts, sides)


def _sparse_blocks(
    A: Operator, layout: _Layout, values: Array, edges: np.ndarray, own_columns: bool
) -> Iterator[RowBlocks]:
    """A group is padded to its largest block, so a few long rows get a group of their own."""
    heights, sizes, n = np.diff(edges), np.diff(layout.sides[0][1]), A.shape[1]
    classes = np.floor(np.log(np.maximum(sizes / sizes.mean(), 1)) / np.log(_PADDING))

    def build(numbers: np.ndarray, index: Array) -> tuple[Array, Operator, Array | None]:
        number, height = jnp.asarray(numbers)[index], int(heights[numbers[0]])

        def part(array: np.ndarray, starts: np.ndarray, fill: int) -> Array:
            at = jnp.asarray(starts)[number] + jnp.arange(np.diff(starts)[numbers].max(initial=1))
            at = jnp.where(at < jnp.asarray(starts)[number + 1], at, len(array))
            return jnp.asarray(array).at[at].get(mode="fill", fill_value=fill)

        def side(pieces: Pieces, starts: np.ndarray) -> tuple[Array, Pieces]:
            own = values.at[part(pieces.slots, starts, len(values))].get(mode="fill", fill_value=0)
            return own, Pieces(None, *jax.tree.map(lambda array: part(array, starts, 0), pieces[1:]))

        support, rows = part(layout.support, layout.starts, n), jnp.asarray(edges)[number] + jnp.arange(height)
        (own, pieces), (back, back_pieces) = (side(*one) for one in layout.sides)
        block: Operator = _SparseBlock([(own, pieces), (back.conj(), back_pieces)], support.shape, (height,))
        if own.size >= _DENSE_FROM * height * len(support):  # it then compiles and multiplies faster as a matrix
            lines = jnp.arange(len(own)) if pieces.rows is None else pieces.rows
            block = Dense(jnp.zeros(block.shape, own.dtype).at[lines[:, None], pieces.columns].add(own))
        return (
            (rows, block, support) if own_columns else (rows, on_shape(Compose(block, _selection(support, n)), A), None)
        )

    for kind in np.unique(kinds := heights + 1j * classes):
        yield RowBlocks(numbers := np.flatnonzero(kinds == kind), functools.partial(build, numbers))


def _selection(places: Array, size: int) -> Operator:
    """x ↦ x[places], with 0 for a place past the end."""
    return Triplets(
        jnp.arange(len(places)), places % size, (places < size).astype(np.int8), None, (size,), places.shape
    )

"""A dense Cholesky factor of D + Σ wᵢaᵢaᵢᵀ, for weights that keep changing.

The *lines* aᵢ are the rows of a tall matrix and the columns of a wide one. Sizes alone choose how the sum is formed:
from dense blocks of lines, from the pairs of entries within each sparse line, or from one block of sampled lines.
"""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._core import IN_BOUNDS, matmul, ratio
from sfpjax._linalg._gram import Gram, Map, require_room
from sfpjax.operators import Dense, Triplets

Way = Literal["blocks", "pairs", "sample"]

_LINES_PER_SIDE, _LEAST_BLOCK = 8, 2**21  # the size of a dense block: in lines, but at least so many entries
_CHUNK = 1024  # entries whose pairs are added at once
_COST_OF_A_PAIR = 100  # in multiplications within a product of dense matrices
_COST_OF_SAMPLING = 4  # in blocks, since an inexact factor needs more conjugate gradient steps
_THRESHOLD_ROUNDS = 24


def gram_cost(shape: tuple[int, int], entries: int) -> tuple[float, Way]:
    """The least work for a matrix of this shape with so many stored entries, and the way that takes it."""
    side, lines = sorted(shape)
    costs: dict[Way, float] = {"blocks": lines * side**2}
    if entries < lines * side:
        costs["pairs"] = _COST_OF_A_PAIR * entries**2 / lines
    if shape[0] > shape[1]:
        costs["sample"] = _COST_OF_SAMPLING * _block_length(side, lines) * side**2
    return min((cost, way) for way, cost in costs.items())


def _block_length(side: int, lines: int) -> int:
    return min(lines, max(_LINES_PER_SIDE * side, _LEAST_BLOCK // max(side, 1)))


class Cholesky(eqx.Module):
    """A matrix's entries, laid out for forming its Gram matrices."""

    entries: Array | tuple[Array, Array, Array]  # a column for each line; or each entry's line, place in it, and value
    side: int = eqx.field(static=True)
    lines: int = eqx.field(static=True)
    way: Way = eqx.field(static=True)

    def __init__(self, matrix: Dense | Triplets) -> None:
        matrix, tall = lax.stop_gradient(matrix), matrix.shape[0] > matrix.shape[1]
        self.side, self.lines = sorted(matrix.shape)
        self.way = gram_cost(matrix.shape, matrix._structure().stored)[1]
        if isinstance(matrix, Dense):
            self.entries = matrix.matrix.T if tall else matrix.matrix
            return
        line, place = (matrix.rows, matrix.columns) if tall else (matrix.columns, matrix.rows)
        entries = line, place, matrix.values
        self.entries = lax.sort(entries) if self.way == "pairs" else entries  # type: ignore[assignment]

    def factorize(self, gram: Gram) -> Map:
        """v ↦ G⁻¹v. If the lines are sampled, the weights of all but those of `sample` must be 0."""
        upper = cholesky(self.upper(gram.weights), lax.stop_gradient(jnp.asarray(gram.diagonal)))
        return gram.differentiable(lambda v: cholesky_solve(upper, v))

    def sample(self, importance: Array) -> Array | None:
        """Systematic importance sampling: 1/pᵢ for the lines that are taken and 0 for the rest; None if all are taken.

        pᵢ = min(importanceᵢ / threshold, 1), with the threshold at which the sample fills one block.
        """
        if self.way != "sample":
            return None
        importance, room = lax.stop_gradient(importance), _block_length(self.side, self.lines) - 1

        def lowered(_: int, threshold: Array) -> Array:
            below = importance < threshold
            return jnp.sum(importance, where=below) / jnp.maximum(room - jnp.sum(~below & (importance > 0)), 1)

        threshold = lax.fori_loop(0, _THRESHOLD_ROUNDS, lowered, importance.sum() / room)
        probability = jnp.where(importance > threshold, 1, ratio(importance, threshold))
        probability = jnp.exp2(jnp.floor(4 * jnp.log2(probability)) / 4)  # on a grid, so that its derivative is 0
        return jnp.where(jnp.diff(jnp.round(jnp.cumsum(probability)), prepend=0) > 0, ratio(1.0, probability), 0)

    def upper(self, weights: PyTree) -> Array:
        """Σ wᵢaᵢaᵢᵀ, with no derivative. Only the upper triangle is sure to be filled."""
        weights = lax.stop_gradient(weights)
        require_room(3 * self.side**2, weights.dtype, f"A dense factor with the side {self.side:,}")
        if self.way == "pairs":
            return self._by_pairs(weights)
        length = _block_length(self.side, self.lines)
        if self.way == "sample":
            return self._of_block(weights, jnp.where(weights > 0, jnp.cumsum(weights > 0) - 1, length), length)
        if not isinstance(self.entries, tuple):
            return matmul(self.entries * weights, self.entries.T)

        def add(block: int, gram: Array) -> Array:
            return gram + self._of_block(weights, jnp.arange(self.lines) - block * length, length)

        return lax.fori_loop(0, -(-self.lines // length), add, jnp.zeros((self.side,) * 2, weights.dtype))

    def _of_block(self, weights: Array, slots: Array, length: int) -> Array:
        """The part of the lines whose slots lie in a dense block of this length."""
        outside: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}
        inside, slots = (slots >= 0) & (slots < length), slots.astype(np.int32)
        taken = jnp.full(length, self.lines).at[slots].set(jnp.arange(self.lines), **outside)
        if isinstance(self.entries, tuple):
            (line, place, values), size = self.entries, self.side * length
            where = jnp.where(inside, slots, size).at[line].get(**IN_BOUNDS) + place * length
            block = jnp.zeros(size, values.dtype).at[where].add(values, **outside).reshape(self.side, length)
        else:
            block = self.entries[:, taken]
        block *= jnp.sqrt(weights).at[taken].get(mode="fill", fill_value=0)
        return matmul(block, block.T)

    def _by_pairs(self, weights: Array) -> Array:
        """Add the product of each entry with the one `distance` further in its line, for distance = 0, 1, …"""
        line, place, values = self.entries
        gram, count = jnp.zeros((self.side,) * 2, weights.dtype), len(values)
        if not count:
            return gram

        def at(array: Array, index: Array) -> Array:
            return array.at[index].get(mode="clip", wrap_negative_indices=False)

        def add_pairs(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first, distance, gram = carry
            own = first + jnp.arange(min(_CHUNK, count), dtype=np.int32)
            other = own + distance
            together = (other < count) & (at(line, own) == at(line, other))
            a, b = at(place, own), at(place, other)
            terms = at(weights, at(line, own)) * at(values, own) * at(values, other)
            terms *= together * jnp.where((a == b) & (distance > 0), 2, 1)  # a place may be listed twice
            gram = gram.at[jnp.minimum(a, b), jnp.maximum(a, b)].add(terms, **IN_BOUNDS)
            more = together.any()
            return jnp.where(more, first, first + _CHUNK), jnp.where(more, distance + 1, 0), gram

        return lax.while_loop(lambda carry: carry[0] < count, add_pairs, (jnp.int32(0), jnp.int32(0), gram))[2]


def cholesky(upper: Array, diagonal: Array) -> Array:
    """The upper factor of a matrix plus a diagonal, regularized."""
    index = jnp.arange(len(diagonal))
    if not len(diagonal):
        return upper

    def attempt(fraction: Array) -> tuple[Array, Array]:
        raised = jnp.where(index[:, None] == index, (upper + diagonal) * (1 + fraction), upper)
        # Transposed, a matrix is in LAPACK's layout, and need not be copied.
        factor = lax.linalg.cholesky(raised.T, symmetrize_input=False).T
        return factor, ~jnp.isnan(factor[-1, -1])

    return regularized(attempt, jnp.zeros_like(upper))


def regularized(attempt: Callable[[Array], tuple[PyTree, Array]], like: PyTree) -> PyTree:
    """The factor from the first attempt that succeeds. Each raises the diagonal by a larger fraction."""
    dtype = jax.tree.leaves(like)[0].dtype
    first = like, jnp.array(False), jnp.asarray(4 * jnp.finfo(dtype).eps, dtype)
    return lax.while_loop(lambda at: ~at[1] & (at[2] < 1), lambda at: (*attempt(at[2]), 32 * at[2]), first)[0]


def cholesky_solve(upper: Array, v: Array) -> Array:
    """(UᵀU)⁻¹v."""
    half = lax.linalg.triangular_solve(upper.T, v[:, None], left_side=True, lower=True)
    return lax.linalg.triangular_solve(upper.T, half, left_side=True, lower=True, transpose_a=True)[:, 0]

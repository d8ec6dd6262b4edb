"""A sparse factor LDLᵀ of D + Σ wᵢaᵢaᵢᵀ, made and applied by loops over the tapes of a `Plan`.

The matrix is positive definite, so no order of pivots is unstable. It is scaled to a unit diagonal, which is raised
while the factorization fails. So a factor is a preconditioner: `refined_solve` measures its residual, and removes it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._core import IN_BOUNDS, matmul
from sfpjax._linalg._analysis import Analysis, Fill, Plan, analyse, dense_fill
from sfpjax._linalg._cholesky import cholesky, cholesky_solve, gram_cost, regularized
from sfpjax._linalg._conjugate_gradients import refined_solve
from sfpjax._linalg._gram import Gram, Map, require_room
from sfpjax._tracing import default_platform, one_at_a_time
from sfpjax.operators import Dense, Operator, Sparse, Triplets, as_matrix

_LEAST_SIDE = 128  # below it, a dense factor costs next to nothing
DENSE_UP_TO, _GAIN = 3500, 4  # the largest side of a dense factor that pays, and what a sparse one must gain there
_REFINEMENTS = 6


def sparse_analysis(matrix: Dense | Triplets) -> Analysis | None:
    """The analysis of a matrix, if its pattern is known and a sparse factor takes less work than a dense one."""
    if isinstance(matrix, Dense) or min(matrix.shape) < _LEAST_SIDE or (pattern := matrix.pattern()) is None:
        return None
    analysis = analyse(pattern)
    return analysis if analysis and analysis.fill.work < _dense_work(matrix) else None


def sparse_fill(A: Operator, below: int = 0) -> Fill | None:
    """The cost of a sparse factor for A with so many dense rows below it, if that is far better than a dense one.

    A slight gain does not count where a dense factor fits, since a batch solves with that by products of matrices.
    """
    if Sparse not in (structure := A._structure()).kinds or not structure.is_explicit:
        return None
    if (analysis := sparse_analysis(matrix := as_matrix(A, jnp.zeros((below, A.shape[1]))))) is None:
        return None
    return analysis.fill if min(A.shape) > DENSE_UP_TO or _GAIN * analysis.fill.work < _dense_work(matrix) else None


def _dense_work(matrix: Dense | Triplets) -> float:
    return dense_fill(min(matrix.shape)).work + gram_cost(matrix.shape, matrix._structure().stored)[0]


class Factor(NamedTuple):
    """The factor of S = diag(scale) G diag(scale) without its long lines, and Woodbury's correction for those."""

    scale: Array
    below: Array  # the tiles of L, whose diagonal tiles are I, in the order of the substitution's tape
    pivots: Array  # for each diagonal tile of D, the R with D⁻¹ = RRᵀ
    rest: Array  # the upper Cholesky factor of the dense block, flat
    correction: tuple[Array, Array] | None = None  # Z = US⁻¹ for the long lines U, and the Cholesky factor of I + UZᵀ


class SparseCholesky(eqx.Module):
    """A matrix's entries, and the plan for the factors of its Gram matrices."""

    plan: Plan
    values: Array

    def __init__(self, matrix: Dense | Triplets, scales: Array | float = 1.0) -> None:
        """For a matrix that has a `sparse_analysis`, with each stored value times its scale."""
        analysis = sparse_analysis(matrix)
        assert analysis and isinstance(matrix, Triplets)
        require_room(analysis.fill.numbers, matrix.values.dtype, f"A sparse factor with the side {min(matrix.shape):,}")
        self.plan, values = analysis.plan, lax.stop_gradient(matrix.values * scales)
        self.values = jnp.zeros(len(self.plan.line), values.dtype).at[self.plan.entry].add(values, **IN_BOUNDS)

    def factorize(self, gram: Gram) -> Map:
        """v ↦ about G⁻¹v."""
        return gram.differentiable(functools.partial(self.solve, self.factor(gram.diagonal, gram.weights)))

    def factor(self, diagonal: Array | float, weights: Array | None) -> Factor:
        """The factor for this D and W, with no derivative."""
        diagonal, weights, values = lax.stop_gradient((diagonal, weights, self.values))
        return _in_turn(lambda: _factor(self.plan, values, diagonal, weights))

    def solve(self, factor: Factor, v: Array) -> Array:
        """About G⁻¹v, with no derivative."""
        factor, v = lax.stop_gradient((factor, v))

        def scaled_solve() -> Array:
            x = _substitute(self.plan, factor, scaled := factor.scale * v)
            if factor.correction is not None:
                solved, upper = factor.correction
                x -= matmul(cholesky_solve(upper, matmul(solved, scaled)), solved)
            return factor.scale * x

        return _in_turn(scaled_solve)


class ShiftedFactors(eqx.Module):
    """Sparse factors of shift·I + BB* for a few shifts, which all the runs of a batch share."""

    solver: SparseCholesky
    shifts: Array
    factors: Factor

    def __init__(self, solver: SparseCholesky, shifts: Array) -> None:
        self.solver, self.shifts = solver, lax.stop_gradient(shifts)
        self.factors = lax.map(lambda shift: solver.factor(shift, None), self.shifts)

    def nearest(self, shift: Array | float) -> Array:
        """The index of the shift that is nearest to this one, by ratio."""
        return jnp.argmin(abs(jnp.log(self.shifts / shift)))

    def factorize(self, gram: Gram) -> Map:
        """v ↦ (shift·I + BB*)⁻¹v, for one of the shifts."""
        which = self.nearest(gram.diagonal)

        def precondition(v: Array) -> Array:
            return self.solver.solve(jax.tree.map(lambda stacked: stacked[which], self.factors), v)

        return gram.differentiable(lambda v: refined_solve(gram, v, precondition, _REFINEMENTS, 0.0)[0])


def _in_turn(work: Callable[[], PyTree]) -> PyTree:
    """On a CPU, a tile fills the vector registers, and a batch is fastest with one factor in the cache at a time."""
    return one_at_a_time(work) if default_platform() == "cpu" else work()


def _take(array: Array, index: Array) -> Array:
    return array.at[index].get(**IN_BOUNDS)


def _times_transposed(a: Array, b: Array) -> Array:
    """abᵀ for stacks of tiles. Written out, it is one fused loop, and eight times as fast as a batched product."""
    return functools.reduce(jnp.add, (a[..., :, None, k] * b[..., None, :, k] for k in range(a.shape[-1])))


def _times(a: Array, x: Array, *, transposed: bool = False) -> Array:
    """ax or aᵀx for stacks of tiles and of vectors."""
    return functools.reduce(
        jnp.add, ((a[:, k] if transposed else a[..., k]) * x[:, k, None] for k in range(x.shape[1]))
    )


def _scaled(tiles: Array, pivots: Array) -> Array:
    """AC⁻ᵀ for each tile A and its pivot P = CCᵀ: the lower half of the Cholesky factor of P above A."""
    size = tiles.shape[-1]

    def eliminate(panel: Array, k: Array) -> tuple[Array, None]:
        column = lax.dynamic_index_in_dim(panel, k, 2)
        column *= lax.rsqrt(lax.dynamic_index_in_dim(column, k, 1))
        j = lax.broadcasted_iota(np.int32, panel.shape, 2)
        return jnp.where(j == k, column, panel - jnp.where(j > k, column * column[:, :size].mT, 0)), None

    return lax.scan(eliminate, jnp.concatenate([pivots, tiles], 1), jnp.arange(size, dtype=np.int32))[0][:, size:]


def _step(tiles: Array, step: PyTree) -> tuple[Array, None]:
    (target, left, right), scales = step
    ways = (lambda a, pivot: _scaled(a, pivot) - a), (lambda a, b: -_times_transposed(a, b))
    change = lax.cond(scales, *ways, _take(tiles, left), _take(tiles, right))
    return tiles.at[target].add(change, **IN_BOUNDS), None


def _factor(plan: Plan, values: Array, diagonal: Array | float, weights: Array | None) -> Factor:
    size, side, short = plan.tile, len(plan.position), len(values) - len(plan.long_line)
    first, rest = plan.stored + plan.sparse, len(plan.diagonal) - plan.sparse
    if weights is not None:
        values *= _take(jnp.sqrt(weights), plan.line)
    squares = jnp.zeros(side, values.dtype).at[plan.place[:short]].add(values[:short] ** 2, **IN_BOUNDS)
    scale = lax.rsqrt(diagonal + squares)
    values *= _take(scale, plan.place)
    blank, identity = jnp.zeros((first + rest**2 + 1, size, size), values.dtype), jnp.eye(size, dtype=values.dtype)

    def attempt(raised: Array) -> tuple[tuple[Array, Array], Array]:
        left, right, target = plan.pairs
        tiles = blank.ravel().at[target].add(_take(values, left) * _take(values, right), **IN_BOUNDS)
        units = jnp.concatenate([plan.diagonal, np.arange(plan.stored, first, dtype=np.int32)])
        ones = jnp.where(jnp.arange(len(units)) < len(plan.diagonal), 1 + raised, 1)[:, None, None] * identity[None]
        tiles = lax.scan(_step, tiles.reshape(blank.shape).at[units].add(ones, **IN_BOUNDS), plan.operations)[0]
        block = tiles[first:-1].reshape(rest, rest, size, size).transpose(1, 3, 0, 2).reshape(rest * size, -1)
        upper = lax.linalg.cholesky(block.T, symmetrize_input=False).T  # transposed, it is in LAPACK's layout
        return (tiles[:first], upper.ravel()), jnp.isfinite(tiles[plan.stored : first].sum() + upper[-1, -1])

    tiles, upper = regularized(attempt, (blank[:first], jnp.zeros((rest * size) ** 2, values.dtype)))
    pivots, (_, column, slot) = tiles[plan.stored :], plan.substitution
    below = _times_transposed(tiles.at[slot].get(mode="fill", fill_value=0), _take(pivots, column))
    factor = Factor(scale, below, pivots, upper)
    if not plan.long_lines:
        return factor
    long = jnp.zeros((plan.long_lines, side), values.dtype).at[plan.long_line, plan.place[short:]].set(values[short:])
    solved = lax.map(functools.partial(_substitute, plan, factor), long)
    small = matmul(long, solved.T) + jnp.eye(plan.long_lines, dtype=values.dtype)
    return factor._replace(correction=(solved, cholesky(small, jnp.zeros_like(small[0]))))


def _substitute(plan: Plan, factor: Factor, v: Array) -> Array:
    """S⁻¹v = L⁻ᵀD⁻¹L⁻¹v."""

    def forward(x: Array, step: PyTree) -> tuple[Array, None]:
        tiles, row, column = step
        return x.at[row].add(-_times(tiles, _take(x, column)), **IN_BOUNDS), None

    def backward(x: Array, step: PyTree) -> tuple[Array, None]:
        tiles, row, column = step
        return x.at[column].add(-_times(tiles, _take(x, row), transposed=True), **IN_BOUNDS), None

    tape = factor.below, *plan.substitution[:2]
    x = jnp.zeros(len(plan.diagonal) * plan.tile, v.dtype).at[plan.position].add(v, **IN_BOUNDS)
    sparse, rest = jnp.split(lax.scan(forward, x.reshape(-1, plan.tile), tape)[0], [plan.sparse])
    sparse = _times(factor.pivots, _times(factor.pivots, sparse, transposed=True))
    rest = cholesky_solve(factor.rest.reshape(rest.size, rest.size), rest.ravel())
    x = lax.scan(backward, jnp.concatenate([sparse, rest.reshape(-1, plan.tile)]), tape, reverse=True)[0]
    return _take(x.ravel(), plan.position)

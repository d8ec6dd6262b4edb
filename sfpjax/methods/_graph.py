"""The exact projection onto the graph {(x, Ax)}, from one factorization."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._copies import origin, times
from sfpjax._problem import Problem
from sfpjax._vectors import Pair, matmul
from sfpjax.methods._scaling import Rescaled, balanced_units, on_grid
from sfpjax.operators._norm import _as_real, _real_size

_BLOCK = 2**21  # numbers in flight while the Gram matrix is built


class Graph(eqx.Module):
    """The graph of a problem's operator, with distances measured in `units`.

    `inverse` is that of I + ÃÃ* or I + Ã*Ã, whichever is smaller. It is explicit, because a batch then
    needs one matrix product. It only multiplies the misfit Ax − y, so its round-off vanishes with that.
    """

    problem: Problem
    units: Pair
    inverse: Array
    wide: bool = eqx.field(static=True)

    def __init__(self, problem: Problem, weight: ArrayLike, *, at_most: bool) -> None:
        """Ax counts `weight` times as much as x or, with `at_most`, less if round-off demands it."""
        units, zero = balanced_units(problem), origin(problem)
        A = Rescaled(problem.A, units)
        self.wide = _real_size(zero.y) <= _real_size(zero.x)
        if self.wide:
            gram = _matrix_of(lambda y: A._apply(A._adjoint(y)), zero.y, _real_size(zero.x))
        else:
            gram = _matrix_of(lambda x: A._adjoint(A._apply(x)), zero.x, _real_size(zero.y))
        if at_most:
            condition = float(jnp.finfo(gram.dtype).eps) ** (-2 / 3)
            weight = jnp.minimum(weight, on_grid(jnp.sqrt(condition / jnp.abs(gram).sum(0).max())))
        identity = jnp.eye(len(gram), dtype=gram.dtype)
        factor = jnp.linalg.cholesky(identity + weight**2 * gram)
        self.problem, self.units = problem, Pair(units.x, units.y / weight)
        self.inverse = jax.scipy.linalg.cho_solve((factor, True), identity)

    def project(self, point: Pair) -> Pair:
        """The pair (x, Ax) nearest to `point`."""
        (x, y), units = point, self.units
        A = Rescaled(self.problem.A, units)
        misfit = (self.problem.A._apply(x) - y) / units.y
        if self.wide:
            multiplier = self._solve(misfit)
            return Pair(x - times(units.x, A._adjoint(multiplier)), y + units.y * multiplier)
        x = x - times(units.x, self._solve(A._adjoint(misfit)))
        return Pair(x, self.problem.A._apply(x))

    def _solve(self, right_side: PyTree) -> PyTree:
        flat, unflatten = _as_real(right_side)
        return unflatten(matmul(self.inverse, flat))


def factor_side(problem: Problem) -> int:
    """The side of the matrix that `Graph` inverts. A complex entry counts as two real ones."""
    return min(map(_real_size, origin(problem)))


def _matrix_of(symmetric: Callable[[PyTree], PyTree], zero: PyTree, passes_through: int) -> Array:
    """The real matrix of a self-adjoint function, a block of columns at a time."""
    flat, unflatten = _as_real(zero)
    blocks = -(-flat.size // max(_BLOCK // passes_through, 1))
    width = -(-flat.size // blocks)

    def column(index: Array) -> Array:
        return _as_real(symmetric(unflatten((jnp.arange(flat.size) == index).astype(flat.dtype))))[0]

    columns = lax.map(jax.vmap(column), jnp.arange(blocks * width).reshape(blocks, width))
    return columns.reshape(-1, flat.size)[: flat.size]

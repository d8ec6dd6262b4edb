"""Equilibration: units for x and Ax in which A is well scaled.

Iterates stay in the user's units: scaling only changes how distances are measured. That leaves a box's
projection as it is, and any other set's too if all its entries share one unit.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._core import Pair
from sfpjax._problem import Problem, origin, over, times
from sfpjax._proof import Hint, Separation
from sfpjax.methods._form import Capabilities, Method
from sfpjax.sets import average_within_blocks

_PASSES = 6  # more are no better: they drift to extreme units where A is nearly triangular
_GRID = 4  # units are powers of 2^(1/4)
_ROUND_OFF = {32: 5e-7, 64: 3e-13}  # a column this small beside its rows is taken for round-off


def balanced_units(problem: Problem, *, every_column: bool = False) -> Pair:
    """Units of x and of Ax that give A rows of length about 1, and columns of about one length.

    These are Sinkhorn and Knopp's passes on |A|². They read the kinds of the sets but not their data, so a
    batch that shares A shares the result. A column of zeros or of round-off says nothing of its unit, and gets the
    smallest of the others': scaled up like them, it would let its entry of x grow huge.
    `every_column` makes no such exception.
    """
    squares = lax.stop_gradient(problem.A)._magnitudes(problem._dtype, power=2)

    def row_sums(columns: PyTree) -> Array:
        return average_within_blocks(problem.Q, squares._apply(columns).real)

    def column_sums(rows: Array) -> PyTree:
        return average_within_blocks(problem.C, jax.tree.map(jnp.real, squares._adjoint(1 / rows)))

    ones = jax.tree.map(lambda zero: jnp.ones_like(zero.real), origin(problem))
    negligible = _ROUND_OFF[jnp.finfo(problem._dtype).bits] ** 2
    rows = row_sums(ones.x)
    # Rows that may be all round-off are left out of each column's Σᵢ |a_ij|²/‖aᵢ‖².
    shares = column_sums(jnp.where(rows > negligible * rows.max(initial=0), rows, jnp.inf))
    significant = jax.tree.map(lambda share: (share > negligible) | every_column, shares)

    def one_pass(_: int, squared: Pair) -> Pair:
        lengths = Pair(times(column_sums(squared.y), squared.x), row_sums(squared.x) / squared.y)
        lengths = Pair(jax.tree.map(lambda kept, length: jnp.where(kept, length, 1), significant, lengths.x), lengths.y)
        change = jax.tree.map(lambda length: jnp.sqrt(_or_one(length)), lengths)
        return Pair(over(squared.x, change.x), squared.y * change.y)

    columns = lax.fori_loop(0, _PASSES, one_pass, ones).x
    least = jax.tree.map(lambda kept, unit: jnp.min(unit, where=kept, initial=jnp.inf), significant, columns)
    smallest = _or_one(jnp.stack(jax.tree.leaves(least)).min())
    columns = jax.tree.map(lambda kept, unit: jnp.where(kept, unit, smallest), significant, columns)
    units = Pair(columns, _or_one(row_sums(columns)))
    return jax.tree.map(lambda squared: on_grid(jnp.sqrt(squared)), units)


def on_grid(value: Array) -> Array:
    """The nearest power of 2^(1/4). It is locally constant, so its true derivative is 0."""
    return jnp.exp2(jnp.round(_GRID * jnp.log2(lax.stop_gradient(value))) / _GRID)


def _or_one(sums: Array) -> Array:
    """Empty rows and columns keep their unit."""
    return jnp.where((sums > 0) & (sums < jnp.inf), sums, 1)


class ScaledMethod(Method):
    """A method that measures distances in units of its own."""

    def _units(self, problem: Problem) -> Pair:
        return balanced_units(problem)

    def _hint(self, state: PyTree, params: PyTree) -> Hint:
        raise NotImplementedError

    def _capabilities(self) -> Capabilities:
        return Capabilities(separation=lambda state, params: Separation(hint=lambda: self._hint(state, params)))

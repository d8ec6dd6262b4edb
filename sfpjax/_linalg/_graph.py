"""An operator in given units, and the projection onto its graph {(x, Ax)}."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from sfpjax._core import Pair, as_real, real_size
from sfpjax._linalg._gram import Gram, GramSolver
from sfpjax.operators import Operator, operator_norm


class Projection(NamedTuple):
    """The projection (x, image) of a pair, and image − y without cancellation. XLA drops whichever is not read."""

    x: PyTree
    image: Array
    residual: Array


class ScaledOperator:
    """Ã = diag(units.y)⁻¹ A diag(units.x), for an x of type `dtype`. Complex entries count as two real ones."""

    def __init__(self, A: Operator, units: Pair, dtype: np.dtype) -> None:
        self.A, self.units, self.dtype = A, units, dtype

    def _apply(self, x: PyTree) -> Array:
        return self.A._apply(self._unscaled(x)) / self.units.y

    def _adjoint(self, y: Array) -> PyTree:
        return self._unscaled(self.A._adjoint(y / self.units.y))

    def _unscaled(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda unit, part: unit * part, self.units.x, x)

    @functools.cached_property
    def _shapes(self) -> Pair:
        return jax.eval_shape(lambda: Pair(zero := self.A._zeros(self.dtype), self.A._apply(zero)))

    @property
    def sides(self) -> list[int]:
        """The smaller and the larger side of its real matrix."""
        return sorted(map(real_size, self._shapes))

    @property
    def is_wide(self) -> bool:
        """Whether Ax has no more entries than x."""
        return real_size(self._shapes.y) <= real_size(self._shapes.x)

    def unit_norm_units(self) -> Pair:
        """The units with those of Ax rescaled, so that ‖Ã‖ = 1."""
        length = operator_norm(self, self.A._zeros(self.dtype))
        return Pair(self.units.x, self.units.y * jnp.where(length > 0, length, 1))

    def gram(self, shift: Array | float = 1.0) -> Gram:
        """shift·I + ÃÃ* if A is wide, and else shift·I + Ã*Ã."""
        apply, adjoint = (self._apply, self._adjoint) if self.is_wide else (self._adjoint, self._apply)
        return Gram(lambda v: as_real(apply(v))[0], lambda v: adjoint(self._unflattened(v)), shift)

    def _unflattened(self, v: Array) -> PyTree:
        return as_real(jax.tree.map(jnp.zeros_like, self._shapes.y if self.is_wide else self._shapes.x))[1](v)

    def project(self, solver: GramSolver, point: Pair, misfit: Array, shift: Array | float = 1.0) -> Projection:
        """For the point (x, y), the x′ that minimizes shift·‖(x′ − x)/units.x‖² + ‖(Ax′ − y)/units.y‖².

        The solver meets only the `misfit` Ax − y, so its round-off vanishes with that.
        """
        (x, y), misfit = point, misfit / self.units.y
        if self.is_wide:
            multiplier = self._solve(solver, misfit, shift)
            residual = shift * self.units.y * multiplier
            return Projection(x - self._unscaled(self._adjoint(multiplier)), y + residual, residual)
        x = x - self._unscaled(self._solve(solver, self._adjoint(misfit), shift))
        image = self.A._apply(x)
        return Projection(x, image, image - y)

    def solve_normal(self, solver: GramSolver, v: PyTree) -> PyTree:
        """(I + Ã*Ã)⁻¹v, by the Woodbury identity if A is wide."""
        if self.is_wide:
            return v - self._adjoint(self._solve(solver, self._apply(v), 1.0))
        return self._solve(solver, v, 1.0)

    def _solve(self, solver: GramSolver, v: PyTree, shift: Array | float) -> PyTree:
        flat, unflatten = as_real(v)
        return unflatten(solver.factorize(self.gram(shift))(flat))

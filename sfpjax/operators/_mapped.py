"""Operators that apply one kind of operator many times in one `vmap`."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from sfpjax._core import Batched, Shape, replace, row
from sfpjax.operators._base import Derived, Entries, Operator, Structure
from sfpjax.operators._matrices import Dense

_LISTED_UP_TO = 2**24  # stored entries of all the operators together


class Columnwise(Derived):
    """X ↦ MX, where X is a matrix of so many `columns`."""

    matrix: Operator
    columns: int = eqx.field(static=True)

    def _shapes(self) -> tuple[Shape, Shape]:
        return (*self.matrix.in_shape, self.columns), (*self.matrix.out_shape, self.columns)

    def _apply(self, x: Array) -> Array:
        return jax.vmap(self.matrix._apply, 1, 1)(x)

    def _adjoint(self, y: Array) -> Array:
        return jax.vmap(self.matrix._adjoint, 1, 1)(y)

    def _prepared(self) -> Self:
        return replace(self, matrix=self.matrix._prepared())

    def _norm(self, dtype: np.dtype) -> Array:
        return self.matrix._norm(dtype)

    def _structure(self) -> Structure:
        return super()._structure()._replace(has_entries=True)

    def _magnitudes(self, dtype: np.dtype, power: int = 1) -> Operator:
        return replace(self, matrix=self.matrix._magnitudes(dtype, power))


class _Alike(Batched, Operator):
    """x ↦ (A₁x, A₂x, …) along a first axis, for so many operators of one kind."""

    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    def _apply(self, x: Array) -> Array:
        return self.map(lambda A: A._apply(x))

    def _adjoint(self, y: Array) -> Array:
        return self.map(lambda A, block: A._adjoint(block), y).sum(0)

    def _takes_complex(self) -> bool | None:
        return self.examples()[0]._takes_complex()

    def _structure(self) -> Structure:
        one = self.examples()[0]._structure()
        fits = one.is_explicit and (super()._structure().is_explicit or one.stored * self.count < _LISTED_UP_TO)
        return one._replace(stored=one.stored * self.count, is_explicit=fits)

    def _magnitudes(self, dtype: np.dtype, power: int = 1) -> Operator:
        return replace(self, group=self.map(lambda A: A._magnitudes(dtype, power)))

    def _triplets(self, dtype: np.dtype) -> Entries:
        rows, columns, values = self.map(lambda A: A._triplets(dtype))
        tops = self.shape[0] // self.count * jnp.arange(self.count, dtype=rows.dtype)
        return (rows + tops[:, None]).ravel(), columns.ravel(), values.ravel()


def all_of(group: Operator, count: int) -> Operator:
    """The one operator that gives the outputs of so many stacked ones."""
    one = row(group, 0)
    if isinstance(group, Dense):
        return replace(group, matrix=group.matrix.reshape(count * one.shape[0], one.shape[1]))
    return one if count == 1 else _Alike(group, count, one.in_shape, (count, *one.out_shape))

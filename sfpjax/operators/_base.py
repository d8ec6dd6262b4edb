"""What every operator offers."""

import math
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import Record, Shape, as_vector, cast, irregular, matmul, norm, working_dtype
from sfpjax._tracing import compiled
from sfpjax.operators._norm import operator_norm

_PROBED_UP_TO = 1024  # rows and columns of a matrix-free operator whose entries are worth finding


class Operator(Record):
    """A linear map from arrays of `in_shape` to arrays of `out_shape`: the type of `problem.A`."""

    if TYPE_CHECKING:  # a subclass gives each as a field or as a property

        @property
        def in_shape(self) -> Shape: ...

        @property
        def out_shape(self) -> Shape: ...

    else:
        in_shape: eqx.AbstractVar[Shape]
        out_shape: eqx.AbstractVar[Shape]

    __array_ufunc__ = None  # NumPy must not take an operator for an array of objects

    def __matmul__(self, x: ArrayLike) -> Array:
        if isinstance(x, Operator):
            raise TypeError("`@` applies an operator to an array. To compose two, use Compose(A, B).")
        return self._apply(self._as_input(x))

    @property
    def H(self) -> "Operator":
        """The adjoint A*."""
        return Adjoint(self)

    @property
    def T(self) -> "Operator":
        """The transpose of a real operator, which is its adjoint."""
        if self._dtype().kind == "c":
            raise TypeError("This operator is complex: its adjoint is A.H.")
        return self.H

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of its matrix."""
        return math.prod(self.out_shape), math.prod(self.in_shape)

    def norm(self) -> Array:
        """‖A‖, the largest singular value: exact for small operators, else an estimate from above."""
        return _jitted_norm(cast(self, self._dtype()))

    def to_dense(self) -> Array:
        """Its matrix, on flattened arrays."""
        units = jnp.eye(self.shape[1], dtype=self._dtype()).reshape(self.shape[1], *self.in_shape)
        return jax.vmap(self._apply)(units).reshape(self.shape[::-1]).T

    def _apply(self, x: Array) -> Array:
        raise NotImplementedError

    def _adjoint(self, y: Array) -> Array:
        raise NotImplementedError

    def _norm(self, dtype: np.dtype) -> Array:
        return operator_norm(self, self._zeros(dtype))

    def _zeros(self, dtype: np.dtype) -> PyTree:
        """The origin of the domain."""
        return jnp.zeros(self.in_shape, dtype)

    def _takes_complex(self) -> bool | None:
        """Whether x must be complex or must be real; None if the data decides."""
        return None

    def _dtype(self) -> np.dtype:
        return working_dtype(self, complex_=self._takes_complex())

    def _prepared(self) -> Self:
        """The same operator, with its values laid out for many products."""
        return self

    def _plain_parts(self) -> list["Operator"]:
        """The operators that it is made of."""
        return [self]

    def _has_entries(self) -> bool:
        """Whether `_magnitudes` knows the entries, and does not merely estimate their typical size."""
        return max(self.shape) <= _PROBED_UP_TO

    def _magnitudes(self, dtype: np.dtype, power: int = 1) -> "Operator":
        """The operator with the entries |a_ij|^power, or 0 where a_ij is; for a composition, that of its parts'."""
        zero = self._zeros(np.finfo(dtype).dtype)
        if self._has_entries():
            units = jnp.eye(zero.size, dtype=zero.dtype).reshape(-1, *zero.shape)
            entries = _raised(jax.vmap(self._apply)(units).reshape(zero.size, -1).T, power)
        else:
            probe = irregular(zero.shape, zero.dtype)
            entries = (norm(self._apply(probe)) / norm(probe) / math.sqrt(self.shape[0])) ** power
        return _Probed(entries, self.in_shape, self.out_shape)

    def _as_input(self, x: PyTree) -> PyTree:
        x = as_vector(x)
        if x.shape != self.in_shape:
            raise ValueError(f"The operator takes arrays of shape {self.in_shape}, not {x.shape}.")
        return x


@compiled
def _jitted_norm(operator: Operator) -> Array:
    return operator._prepared()._norm(operator._dtype())


class Stored(Operator):
    """An operator whose floating-point arrays are its entries."""

    def _has_entries(self) -> bool:
        return True

    def _magnitudes(self, dtype: np.dtype, power: int = 1) -> Operator:
        return jax.tree.map(lambda leaf: _raised(leaf, power) if leaf.dtype.kind in "fc" else leaf, self)


def _raised(entries: Array, power: int) -> Array:
    return jnp.abs(entries) ** power if power > 0 else jnp.where(entries == 0, 0, jnp.abs(entries) ** power)


class _Probed(Operator):
    """A real matrix that products have found out, or one number that stands for all its entries."""

    entries: Array
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    def _apply(self, x: Array) -> Array:
        if self.entries.ndim:
            return matmul(self.entries, x.ravel()).reshape(self.out_shape)
        return jnp.broadcast_to(self.entries * x.sum(), self.out_shape)

    def _adjoint(self, y: Array) -> Array:
        if self.entries.ndim:
            return matmul(y.ravel(), self.entries).reshape(self.in_shape)
        return jnp.broadcast_to(self.entries * y.sum(), self.in_shape)


class Adjoint(Operator):
    """What `A.H` is."""

    operator: Operator

    @property
    def in_shape(self) -> Shape:
        return self.operator.out_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.in_shape

    def __repr__(self) -> str:
        return f"{self.operator!r}.H"

    @property
    def H(self) -> Operator:
        return self.operator

    def _apply(self, x: Array) -> Array:
        return self.operator._adjoint(x)

    def _adjoint(self, y: Array) -> Array:
        return self.operator._apply(y)

    def _takes_complex(self) -> bool | None:
        image = jax.eval_shape(lambda: self._adjoint(self.operator._zeros(self.operator._dtype())))
        return jnp.iscomplexobj(image) or None

    def _prepared(self) -> Self:
        return type(self)(self.operator._prepared())

    def _plain_parts(self) -> list[Operator]:
        return self.operator._plain_parts()

    def _has_entries(self) -> bool:
        return self.operator._has_entries()

    def _magnitudes(self, dtype: np.dtype, power: int = 1) -> Operator:
        return self.operator._magnitudes(dtype, power).H

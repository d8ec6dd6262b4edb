"""The contract of an operator, and what users can do with one."""

import math
from typing import TYPE_CHECKING, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import Record, Shape, as_vector, cast, irregular, matmul, norm, working_dtype
from sfpjax._tracing import compiled
from sfpjax.operators._norm import operator_norm

# Up to which sizes the entries of a matrix-free operator are computed, by products with unit vectors.
_MAGNITUDES_UP_TO = 1024  # rows and columns
_EXPLICIT_UP_TO = 2**20  # entries

Entries = tuple[PyTree, PyTree, Array]  # rows and columns, as NumPy arrays if tracing must know them; and values


class Structure(NamedTuple):
    """What is known of an operator's matrix from types and shapes alone."""

    kinds: frozenset[type]  # of the operators that it combines, or its own
    has_entries: bool  # `_magnitudes` is exact, and not an estimate of the typical entry
    is_explicit: bool  # `_triplets` is affordable
    stored: int  # how many entries `_triplets` lists
    is_linear: bool = True


class NotLinearError(ValueError):
    """Something asked a nonlinear map for its adjoint, its norm or its matrix."""

    def __str__(self) -> str:
        return super().__str__() or (
            "A Nonlinear map has no adjoint, norm or matrix, so this method cannot take it. Use Auto, AdaptiveCQ, or "
            "CQ with a gamma. In your own step, params.relaxed(x) gives the Jacobian at x."
        )


class OperatorInterface(Record):
    """What a kind of operator must provide (the shapes, `_apply` and `_adjoint`), and what it may override.

    The defaults need nothing but products. None of these methods checks its arguments.
    """

    if TYPE_CHECKING:  # a subclass gives each as a field or as a property

        @property
        def in_shape(self) -> Shape: ...

        @property
        def out_shape(self) -> Shape: ...

    else:
        in_shape: eqx.AbstractVar[Shape]
        out_shape: eqx.AbstractVar[Shape]

    def _apply(self, x: Array) -> Array:
        """Ax."""
        raise NotImplementedError

    def _adjoint(self, y: Array) -> Array:
        """A*y."""
        raise NotImplementedError

    def _takes_complex(self) -> bool | None:
        """Whether x must be complex or must be real; None if the data decides."""
        return None

    def _zeros(self, dtype: np.dtype) -> PyTree:
        """The origin of the domain."""
        return jnp.zeros(self.in_shape, dtype)

    def _prepared(self) -> Self:
        """The same operator, with its values laid out for many products."""
        return self

    def _norm(self, dtype: np.dtype) -> Array:
        """‖A‖, or an estimate from above."""
        return operator_norm(self, self._zeros(dtype))

    def _structure(self: PyTree) -> Structure:
        """What the next two methods can tell."""
        (m, n), kinds = self.shape, frozenset([type(self)])
        return Structure(kinds, max(m, n) <= _MAGNITUDES_UP_TO, max(m, n) * n <= _EXPLICIT_UP_TO, m * n)

    def _magnitudes(self: PyTree, dtype: np.dtype, power: int = 1) -> "Operator":
        """The operator with the entries |a_ij|^power, or 0 where a_ij is; for a composition, that of its parts'."""
        return _Magnitudes.of(self, dtype, power)

    def _triplets(self: PyTree, dtype: np.dtype) -> Entries:
        """The entries of its matrix. A place may be listed twice."""
        return all_entries(self.to_dense().astype(dtype))


class Operator(OperatorInterface):
    """A map from arrays of `in_shape` to arrays of `out_shape`: the type of `problem.A`. `A @ x` applies it."""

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
        if not self._structure().is_linear:
            raise NotLinearError
        units = jnp.eye(self.shape[1], dtype=self._dtype()).reshape(self.shape[1], *self.in_shape)
        return jax.vmap(self._apply)(units).reshape(self.shape[::-1]).T

    def _dtype(self) -> np.dtype:
        return working_dtype(self, complex_=self._takes_complex())

    def _as_input(self, x: PyTree) -> PyTree:
        x = as_vector(x)
        if x.shape != self.in_shape:
            raise ValueError(f"The operator takes arrays of shape {self.in_shape}, not {x.shape}.")
        return x


def all_entries(matrix: Array) -> Entries:
    """Every entry of a dense matrix."""
    rows, columns = (np if matrix.size <= _EXPLICIT_UP_TO else jnp).indices(matrix.shape, np.int32)
    return rows.ravel(), columns.ravel(), matrix.ravel()


@compiled
def _jitted_norm(operator: Operator) -> Array:
    return operator._prepared()._norm(operator._dtype())


class Stored(Operator):
    """An operator whose floating-point arrays are its entries."""

    def _structure(self) -> Structure:
        return super()._structure()._replace(has_entries=True, is_explicit=True)

    def _magnitudes(self, dtype: np.dtype, power: int = 1) -> Operator:
        return jax.tree.map(lambda leaf: _raised(leaf, power) if leaf.dtype.kind in "fc" else leaf, self)


def _raised(entries: Array, power: int) -> Array:
    return jnp.abs(entries) ** power if power > 0 else jnp.where(entries == 0, 0, jnp.abs(entries) ** power)


class _Magnitudes(Operator):
    """|a_ij|^power for a matrix-free operator: a dense matrix if it is small, else one number for all entries."""

    entries: Array
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    @staticmethod
    def of(A: Operator, dtype: np.dtype, power: int) -> Operator:
        zero = A._zeros(np.finfo(dtype).dtype)
        if A._structure().has_entries:
            units = jnp.eye(zero.size, dtype=zero.dtype).reshape(-1, *zero.shape)
            entries = _raised(jax.vmap(A._apply)(units).reshape(zero.size, -1).T, power)
        else:  # an estimate of the entries' root mean square
            probe = irregular(zero.shape, zero.dtype)
            entries = (norm(A._apply(probe)) / norm(probe) / math.sqrt(A.shape[0])) ** power
        return _Magnitudes(entries, A.in_shape, A.out_shape)

    def _apply(self, x: Array) -> Array:
        if self.entries.ndim:
            return matmul(self.entries, x.ravel()).reshape(self.out_shape)
        return jnp.broadcast_to(self.entries * x.sum(), self.out_shape)

    def _adjoint(self, y: Array) -> Array:
        if self.entries.ndim:
            return matmul(y.ravel(), self.entries).reshape(self.in_shape)
        return jnp.broadcast_to(self.entries * y.sum(), self.in_shape)


class Derived(Operator):
    """An operator made of others. Its shapes are not stored, since a sweep may put others in their place."""

    def _shapes(self) -> tuple[PyTree, Shape]:
        raise NotImplementedError

    @property
    def in_shape(self) -> PyTree:
        return self._shapes()[0]

    @property
    def out_shape(self) -> Shape:
        return self._shapes()[1]


class Adjoint(Derived):
    """What `A.H` is."""

    operator: Operator

    def _shapes(self) -> tuple[Shape, Shape]:
        return self.operator.out_shape, self.operator.in_shape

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

    def _structure(self) -> Structure:
        return self.operator._structure()

    def _magnitudes(self, dtype: np.dtype, power: int = 1) -> Operator:
        return self.operator._magnitudes(dtype, power).H

    def _triplets(self, dtype: np.dtype) -> Entries:
        rows, columns, values = self.operator._triplets(dtype)
        return columns, rows, values.conj()

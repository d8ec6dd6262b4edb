"""Inner products, norms and guarded division, with derivatives that stay finite at zero.

A vector is an array of any shape, real or complex, or a tuple of them. Complex space counts as a real
space of twice the dimension, so inner products are real.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core._data import Shape, as_array
from sfpjax._core._promotion import standard_promotion

# For `array.at[indices]` where the indices are known to be valid.
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_FEW = 12  # entries, up to which their sum, between ‖x‖ and √n‖x‖, is a cheaper guess of ‖x‖ than their squares give
_LONG = 96  # entries, from which a second pass over a vector costs more than asking whether it is needed


class Pair(NamedTuple):
    """The unknowns (x, y) of a split equality, with the arithmetic of one vector."""

    x: Array
    y: Array

    def __add__(self, other: Pair) -> Pair:  # type: ignore[override]
        return Pair(self.x + other[0], self.y + other[1])

    def __sub__(self, other: Pair) -> Pair:
        return Pair(self.x - other[0], self.y - other[1])

    def __mul__(self, factor: ArrayLike) -> Pair:  # type: ignore[override]
        return Pair(self.x * factor, self.y * factor)

    def __rmul__(self, factor: ArrayLike) -> Pair:  # type: ignore[override]
        return self * factor

    def __truediv__(self, divisor: ArrayLike) -> Pair:
        return Pair(self.x / divisor, self.y / divisor)

    def __neg__(self) -> Pair:
        return Pair(-self.x, -self.y)


Pair.__array_ufunc__ = None  # type: ignore[attr-defined]  # NumPy scalars must defer to __rmul__


def as_vector(x: PyTree) -> PyTree:
    """A floating-point JAX array (or a pair of them) from what a user would pass."""
    if isinstance(x, Pair):
        return Pair(as_vector(x.x), as_vector(x.y))
    return as_array(x, "The point")


def require_truth_shape(truth: Shape, x: Shape) -> None:
    """Refuse a truth that is neither one number nor shaped like x."""
    if truth not in ((), x):
        raise ValueError(f"x has shape {x}, and the truth must too, not {truth}.")


def real_size(x: PyTree) -> int:
    """How many real numbers x holds."""
    return sum(leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in jax.tree.leaves(x))


def as_real(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    """x as one real vector, and the way back."""
    flat, unflatten = ravel_pytree(x)
    if not jnp.iscomplexobj(flat):
        return flat, unflatten
    return jnp.concatenate([flat.real, flat.imag]), lambda v: unflatten(lax.complex(*jnp.split(v, 2)))


def irregular(shape: Shape, dtype: DTypeLike, frequency: ArrayLike = 1) -> Array:
    """sin(frequency·k^1.5) for k = 1, 2, …: a fixed vector that no structured operator is likely to annihilate."""
    return jnp.sin(jnp.arange(1, math.prod(shape) + 1, dtype=dtype) ** 1.5 * frequency).reshape(shape)


def matmul(a: ArrayLike, b: ArrayLike) -> Array:
    """A product in full precision; GPUs would otherwise round float32 to TF32."""
    return jnp.matmul(a, b, precision="highest")


def select(condition: ArrayLike, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def all_finite(x: PyTree) -> Array:
    """Whether x is free of NaN and infinity."""
    return reduce(operator.and_, (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(x)))


def inner(a: PyTree, b: PyTree) -> Array:
    """Re⟨a, b⟩, for two arrays of any one shape, or two pairs of them."""
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return reduce(operator.add, (jnp.sum(jnp.real(jnp.conj(u) * v)) for u, v in pairs))


@jax.custom_jvp
def norm(x: PyTree) -> Array:
    """‖x‖ for an array or a tuple of them, even where the squares overflow or underflow. Its derivative at 0 is 0."""
    return _long_norm(x) if sum(map(jnp.size, jax.tree.leaves(x))) >= _LONG else _short_norm(x)


def _short_norm(x: PyTree) -> Array:
    """One sum of squares, of entries that are scaled if their size calls for it."""
    parts = [part(leaf) for leaf in jax.tree.leaves(x) for part in (jnp.real, jnp.imag)[: 1 + jnp.iscomplexobj(leaf)]]
    few = real_size(x) <= _FEW
    size = reduce(operator.add, (jnp.sum(jnp.abs(part)) for part in parts)) if few else jnp.sqrt(inner(x, x))
    least, most, big = _safe_squares(size.dtype)
    huge, tiny = size > math.sqrt(most) / 2, size < math.sqrt(least * real_size(x))
    scale, unit = (jnp.where(huge, 1 / by, jnp.where(tiny, by, jnp.ones_like(size))) for by in (big, 1 / big))
    return _length(parts, scale) * unit


@jax.jit  # or each call outside a trace would compile its conditional
def _long_norm(x: PyTree) -> Array:
    squares = inner(x, x)
    least, most, big = _safe_squares(squares.dtype)

    def rescaled() -> Array:
        # Zero is tiny, and common. Neither sum waits for the first, so a GPU can take all three in one pass over x.
        huge, length = squares > most, jnp.where(squares < least, _length(x, big) * (1 / big), jnp.sqrt(squares))
        return lax.cond(unvmap_any(huge), lambda: jnp.where(huge, _length(x, 1 / big) * big, length), lambda: length)

    # A batch takes the second pass together, but no member's bits may depend on the others.
    return lax.cond(unvmap_any((squares < least) | (squares > most)), rescaled, lambda: jnp.sqrt(squares))


def _safe_squares(dtype: np.dtype) -> tuple[float, float, float]:
    """The range in which a sum of squares is accurate, and a power of two that scales any other vector into it."""
    info = jnp.finfo(dtype)
    return float(info.tiny / info.eps), float(info.max), 2.0 ** (info.maxexp * 3 // 4)


def _length(x: PyTree, scale: ArrayLike) -> Array:
    # Choosing after multiplying keeps XLA from turning (cs)² into c²s², which overflows, for a constant c.
    scaled = jax.tree.map(lambda leaf: jnp.where(leaf == 0, 0, jnp.multiply(leaf, scale)), x)
    return jnp.sqrt(inner(scaled, scaled))


@norm.defjvp
@standard_promotion
def _norm_jvp(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Array, Array]:
    length = norm(primals[0])
    return length, inner(jax.tree.map(lambda leaf: ratio(leaf, length), primals[0]), tangents[0])


@jax.custom_jvp
def ratio(top: ArrayLike, bottom: ArrayLike) -> Array:
    """top / bottom; where bottom is 0, the value and its derivatives are 0."""
    return _divide(top, bottom)


def _divide(top: ArrayLike, bottom: ArrayLike) -> Array:
    vanishes = bottom == 0
    return jnp.where(vanishes, 0, top / jnp.where(vanishes, 1, bottom))


@ratio.defjvp
@standard_promotion
def _ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The usual rule squares the divisor, which underflows long before a converging run stops.
    quotient = ratio(*primals)
    return quotient, _divide(tangents[0] - quotient * tangents[1], primals[1])


def squared_ratio(top: PyTree, bottom: PyTree) -> Array:
    """‖top‖² / ‖bottom‖², the form of every adaptive step: 0 at 0/0."""
    return ratio(norm(top), norm(bottom)) ** 2


def positive_part(value: Array) -> Array:
    """max(value, 0), keeping NaN, with derivative 0 at 0."""
    return jnp.where(value <= 0, 0, value)


def clip(value: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """The value, kept between lower and upper. On a bound the derivative is that of the inside, if there is one."""
    above = jnp.where(lower == upper, value >= upper, value > upper)
    return jnp.where(value < lower, lower, jnp.where(above, upper, value))


def root(value: Array) -> Array:
    """√max(value, 0), with derivative 0 at 0."""
    return jnp.where(value <= 0, 0, jnp.sqrt(jnp.where(value <= 0, 1, value)))

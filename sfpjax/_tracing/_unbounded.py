"""Arithmetic on integers that may outgrow their type: exact while they fit, and in floating point afterwards."""

import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


class Unbounded(NamedTuple):
    """The number mantissa·2^exponent: exact while it `fits` its integer type, and in floating point afterwards.

    `wrapped` is what JAX's integers give. The exponent stays Python's 0, which costs nothing, until a power needs one.
    """

    wrapped: Array
    fits: Array
    mantissa: Array
    exponent: Array | int = 0  # so that 2 ** k / (2 ** k + 1) is never inf / inf

    @staticmethod
    def of(n: Array) -> "Unbounded":
        """An integer that has not overflowed."""
        return Unbounded(jnp.asarray(n), jnp.ones(jnp.shape(n), bool), jnp.asarray(n, float))

    def map(self, fn: Callable[[Array], Array]) -> "Unbounded":
        """`fn` of each part."""
        return Unbounded(*(part if isinstance(part, int) else fn(part) for part in self))  # type: ignore[arg-type]

    def as_float(self) -> Array:
        """The value, or infinity."""
        return _scaled(self.mantissa, self.exponent)

    def holding(self, wrapped: Array) -> "Unbounded":
        """The same number, with `wrapped` as its integer."""
        fits = self.fits & (abs(self.as_float()) < jnp.iinfo(wrapped.dtype).max * 0.99)
        return self._replace(wrapped=wrapped, fits=fits).map(lambda part: jnp.broadcast_to(part, wrapped.shape))

    def power(self, n: "Unbounded", wrapped: Array) -> "Unbounded":
        """The n-th power, of which JAX's integers give `wrapped`."""
        size, times = abs(self.as_float()), n.as_float()
        bits = jnp.where((size == 1) | (times == 0), 0, times * _log2(self))
        # Within the range of floats the power is taken directly, which is more accurate.
        direct = (size == 0) | (abs(bits) < -jnp.finfo(size.dtype).minexp)
        exponent = jnp.where(size == 0, 0, jnp.floor(bits))
        mantissa = jnp.where(direct, _scaled(size**times, -exponent), 2 ** (bits - exponent))
        sign = jnp.where((self.mantissa < 0) & (n.wrapped % 2 == 1), -1, 1)
        return Unbounded(wrapped, self.fits & ((times >= 0) | (size == 1)), sign * mantissa, exponent).holding(wrapped)


def _scaled(mantissa: Array, exponent: Array | int) -> Array:
    return mantissa if isinstance(exponent, int) else jnp.ldexp(mantissa, exponent.clip(-4096, 4096).astype(jnp.int32))


def _has_exponent(*numbers: Unbounded) -> bool:
    return not all(isinstance(number.exponent, int) for number in numbers)


def _log2(a: Unbounded) -> Array:
    """Of |a|, and exact for a power of 2."""
    fraction, exponent = jnp.frexp(abs(a.mantissa))
    return jnp.log2(2 * fraction) + (exponent - 1) + a.exponent


def _restored(a: Unbounded) -> Unbounded:
    """With the integer's own value where that is exact, since a difference of floats loses digits."""
    return _select(a.fits, a, Unbounded.of(a.wrapped))


def _add(a: Unbounded, b: Unbounded) -> Unbounded:
    exponent = jnp.maximum(a.exponent, b.exponent) if _has_exponent(a, b) else 0
    mantissa = _scaled(a.mantissa, a.exponent - exponent) + _scaled(b.mantissa, b.exponent - exponent)
    wrapped = a.wrapped + b.wrapped
    return _restored(Unbounded(wrapped, a.fits & b.fits, mantissa, exponent).holding(wrapped))


def _neg(a: Unbounded) -> Unbounded:
    return a._replace(wrapped=-a.wrapped, mantissa=-a.mantissa)


def _mul(a: Unbounded, b: Unbounded) -> Unbounded:
    wrapped = a.wrapped * b.wrapped
    return Unbounded(wrapped, a.fits & b.fits, a.mantissa * b.mantissa, a.exponent + b.exponent).holding(wrapped)


def _integer_pow(a: Unbounded, n: int) -> Unbounded:
    wrapped = a.wrapped**n
    if not _has_exponent(a) and 32 * n <= jnp.finfo(a.mantissa.dtype).maxexp:
        return a._replace(mantissa=a.mantissa**n).holding(wrapped)
    return a.power(Unbounded.of(jnp.asarray(n)), wrapped)


def _shift_left(a: Unbounded, n: Unbounded) -> Unbounded:
    return a._replace(exponent=a.exponent + n.as_float()).holding(a.wrapped << n.wrapped)


def _divide(a: Unbounded, b: Unbounded) -> Array:
    return _scaled(a.mantissa / b.mantissa, a.exponent - b.exponent)


def _floor_divide(a: Unbounded, b: Unbounded) -> Unbounded:
    exact, floor = a.fits & b.fits, jnp.floor(_divide(a, b))
    wrapped = jnp.where(exact, a.wrapped // b.wrapped, floor.astype(a.wrapped.dtype))
    small = abs(floor) < 2 ** jnp.finfo(floor.dtype).nmant
    return _restored(Unbounded(wrapped, exact | small, floor).holding(wrapped))


def _remainder(a: Unbounded, b: Unbounded) -> Unbounded:
    """Wrapping keeps the remainder by a power of 2. Any other is lost with the last digits, and is NaN."""
    known = b.fits & (a.fits | (b.wrapped & (b.wrapped - 1) == 0))
    wrapped = a.wrapped % b.wrapped
    return Unbounded(wrapped, known, jnp.where(known, wrapped.astype(float), jnp.nan)).holding(wrapped)


def _select(which: Array, *cases: Unbounded) -> Unbounded:
    if _has_exponent(*cases):
        cases = tuple(case._replace(exponent=jnp.asarray(case.exponent, case.mantissa.dtype)) for case in cases)
    parts = (part for part in zip(*cases, strict=True) if not isinstance(part[0], int))
    return Unbounded(*(lax.select_n(*jnp.broadcast_arrays(which, *part)) for part in parts))


def _comparison(holds: Callable[[Array, int], Array]) -> Callable[[Unbounded, Unbounded], Array]:
    return lambda a, b: holds(_add(a, _neg(b)).mantissa, 0)


# By the names of JAX's operations. Those that are GROWING can overflow on integers that have not.
GROWING = {"mul", "square", "integer_pow", "shift_left"}
INTEGER_RULES: dict[str, Callable[..., Unbounded | Array]] = {
    "add": _add,
    "sub": lambda a, b: _add(a, _neg(b)),
    "neg": _neg,
    "abs": lambda a: _select(a.mantissa < 0, a, _neg(a)),
    "mul": _mul,
    "square": lambda a: _mul(a, a),
    "integer_pow": _integer_pow,
    "shift_left": _shift_left,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "max": lambda a, b: _select(_comparison(operator.lt)(a, b), a, b),
    "min": lambda a, b: _select(_comparison(operator.lt)(a, b), b, a),
    "select_n": _select,
    **{name: _comparison(getattr(operator, name)) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
}
# Python takes these of integers too large for a float.
FLOAT_RULES: dict[str, Callable[..., Array]] = {
    "div": _divide,
    "log": lambda a: jnp.log(a.mantissa) + math.log(2) * a.exponent,
}

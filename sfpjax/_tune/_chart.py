"""Free coordinates for a method's parameters, in which a step of 0.1 is a modest change whatever the units."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from sfpjax._core import clip
from sfpjax._tracing import compiled
from sfpjax._tune._cases import Cases
from sfpjax._tune._fields import common_ranges, step_parameters, with_values
from sfpjax.methods._form import value_of

# Proven ranges are open, and ‖A‖ in their ends is only known to round-off.
_MARGIN = 1e-3
_FARTHEST = 30.0  # exp of this is finite in float32

Point = dict[str, Array]


class Axis(NamedTuple):
    """One field: its values at the coordinate 0, and the constant that follows them if they are a schedule."""

    origin: Array
    fallback: Array | None
    bounded: bool = False  # a constant whose range has two ends


class Chart(eqx.Module):
    """A map from unconstrained points to methods.

    Constants move inside their proven range: by their logit, or by their logarithm if it has one end. Schedules,
    and constants without a range, move by their logarithm, and so keep their sign; a zero moves freely.
    """

    method: PyTree
    axes: dict[str, Axis]
    # Each range may depend on the fields before it.
    order: tuple[str, ...] = eqx.field(static=True)
    # Constants that are inside their range and not tuned. Tuning others must not move the range off them.
    watched: tuple[str, ...] = eqx.field(static=True)

    def origin(self) -> Point:
        """The point that tuning starts from."""
        return {name: np.zeros_like(axis.origin) for name, axis in self.axes.items()}  # type: ignore[misc]

    def flat(self, point: PyTree) -> np.ndarray:
        """A point as one vector."""
        return np.concatenate([np.ravel(point[name]) for name in self.order]).astype(float)

    def unflatten(self, flat: Array) -> Point:
        """The inverse of `flat`."""
        origins = [self.axes[name].origin for name in self.order]
        parts = jnp.split(flat, np.cumsum([origin.size for origin in origins])[:-1])
        return {name: part.reshape(origin.shape) for name, part, origin in zip(self.order, parts, origins, strict=True)}

    def bounded(self) -> np.ndarray:
        """Which entries of a flat point are logits in a range with two ends."""
        return self.flat({name: np.full(axis.origin.shape, axis.bounded) for name, axis in self.axes.items()}) > 0

    def middle(self) -> np.ndarray:
        """The flat point in the middle of the ranges that have one, and else at the origin."""
        return -self.flat({name: axis.origin for name, axis in self.axes.items()}) * self.bounded()

    def at(self, point: Point, cases: Cases) -> tuple[PyTree, Array]:
        """The method at a point, and whether the constants that are not tuned are still in range."""
        method = lasting = self.method
        for name in self.order:
            (origin, fallback, _), shift = self.axes[name], clip(point[name], -_FARTHEST, _FARTHEST)
            ends = common_ranges(lasting, cases).get(name) if fallback is None else None
            value = (
                jnp.where(origin == 0, shift, origin * jnp.exp(shift)) if ends is None else _at(origin + shift, *ends)
            )
            method = with_values(method, {name: value if fallback is None else jnp.append(value, fallback)})
            lasting = with_values(lasting, {name: value if fallback is None else fallback})
        ranges = common_ranges(lasting, cases) if self.watched else {}
        return method, jnp.array([_inside(value_of(method, name), *ranges[name]).all() for name in self.watched]).all()


def make_chart(method: PyTree, cases: Cases, values: dict[str, np.ndarray], schedule: bool) -> Chart:
    """The chart whose origin is the given method, with values outside their range moved to its middle."""
    real, stepwise = np.finfo(cases.dtype).dtype, step_parameters(method)
    ends = _ranges(method, cases)
    given = {name: value_of(method, name) for name in ends if name not in values}
    watched = [name for name, value in given.items() if eqx.is_array(value) and _inside(value, *ends[name]).all()]
    order = [name for name in values if name not in ends] + [name for name in ends if name in values]
    axes, lasting = {}, method
    for name in order:
        low, high = _ranges(lasting, cases).get(name, (-np.inf, np.inf))
        constant = values[name][-1] if name in stepwise else values[name]
        constant = np.asarray(np.where(_inside(constant, low, high), constant, _middle(low, high)), real)
        lasting = with_values(lasting, {name: constant})
        if schedule and name in stepwise:
            # A run that starts outside its range may overflow, and would teach nothing.
            first = np.where(_inside(values[name][-1], low, high), values[name][:-1], constant)
            axes[name] = Axis(first.astype(real), constant)  # type: ignore[arg-type]
        else:
            origin = _coordinate(constant, low, high) if name in ends else constant
            axes[name] = Axis(np.asarray(origin, real), None, bool(np.isfinite(high - low)))  # type: ignore[arg-type]
    return Chart(method, axes, tuple(order), tuple(watched))


def _ranges(method: PyTree, cases: Cases) -> dict[str, tuple[float, float]]:
    return {name: (float(low), float(high)) for name, (low, high) in _jitted_ranges(method, cases).items()}


_jitted_ranges = compiled(common_ranges)


def _inside(value: PyTree, low: PyTree, high: PyTree) -> Array:
    return (low < value) & (value < high)


def _middle(low: float, high: float) -> float:
    if np.isfinite(low):
        return (low + high) / 2 if np.isfinite(high) else low + 1
    return high - 1 if np.isfinite(high) else 0.0


def _coordinate(value: np.ndarray, low: float, high: float) -> np.ndarray | float:
    """The inverse of `_at`."""
    if np.isinf(low) and np.isinf(high):
        return value
    return (np.log(value - low) if np.isfinite(low) else 0) - (np.log(high - value) if np.isfinite(high) else 0)


def _at(coordinate: Array, low: Array, high: Array) -> Array:
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    low, high = jnp.where(has_low, low, 0), jnp.where(has_high, high, 0)
    between = low + (high - low) * (1 - _MARGIN) * jax.nn.sigmoid(coordinate)
    above, below = low + jnp.exp(jnp.where(has_high, 0, coordinate)), high - jnp.exp(jnp.where(has_low, 0, -coordinate))
    value = jnp.where(has_low, jnp.where(has_high, between, above), jnp.where(has_high, below, coordinate))
    # Far out, the distance to an end is lost in round-off.
    gap = 4 * float(jnp.finfo(value.dtype).eps)
    return clip(
        value, jnp.where(has_low, low + gap * abs(low), -jnp.inf), jnp.where(has_high, high - gap * abs(high), jnp.inf)
    )

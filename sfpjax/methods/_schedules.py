"""Step parameters: a number, an array indexed by step, or a function of the step index."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._data import as_data, as_function, require_finite, require_real

Parameter = ArrayLike | Sequence[float] | Callable[[Array], ArrayLike]

_SAMPLED_STEPS = 128


def as_schedule(value: PyTree, name: str) -> PyTree:
    """A step parameter as a pytree, checked."""
    if callable(value):
        return as_function(value, name)
    value = as_data(value, name)
    if np.ndim(value) > 1 or np.size(value) == 0:
        raise ValueError(
            f"{name} must be a number, a list with one value per step, or a function of the step; "
            f"got shape {np.shape(value)}."
        )
    require_real(value, name)
    require_finite(value, name)
    return value


def value_at(schedule: PyTree, k: Array, dtype: np.dtype) -> Array:
    """The parameter at step k, counted from 0. An array holds its last value."""
    if callable(schedule):
        # The widest integer, since k / (k + 1) of an int32 would be a float32.
        return jnp.asarray(schedule(jnp.asarray(k, int)), dtype)
    values = jnp.asarray(schedule, dtype)
    return values[jnp.minimum(k, len(values) - 1)] if values.ndim else values


def values_taken(schedule: PyTree) -> PyTree:
    """Every value of a number or an array, and the first values of a function."""
    if callable(schedule):
        return jnp.vectorize(lambda k: jnp.asarray(schedule(k), float))(jnp.arange(_SAMPLED_STEPS))
    return schedule

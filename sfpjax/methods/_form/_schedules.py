"""Step parameters: a number, an array indexed by step, or a function of the step index."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import as_data, as_function, require_finite, require_real
from sfpjax._tracing import call_users, with_python_integers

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
            f"got shape {np.shape(value)}. To hold data in a field, declare it with sfpjax.methods.toolkit.constant()."
        )
    require_real(value, name)
    require_finite(value, name)
    return value


def value_at(schedule: PyTree, k: Array, dtype: np.dtype) -> Array:
    """The parameter at step k, counted from 0. An array holds its last value."""
    if callable(schedule):
        value = _called(schedule, k)
        if value.shape or jnp.iscomplexobj(value):
            raise ValueError(
                f"A parameter that is a function of the step must return one real number, not {value.dtype} of "
                f"shape {value.shape}."
            )
        return value.astype(dtype)
    values = jnp.asarray(schedule, dtype)
    return values[jnp.minimum(k, len(values) - 1)] if values.ndim else values


def _called(schedule: Callable[[Array], ArrayLike], k: Array) -> Array:
    try:
        # The widest integer, since k / (k + 1) of an int32 would be a float32.
        return call_users("A parameter that is a function of the step", _as_in_python, schedule, jnp.asarray(k, int))
    except TypeError as error:
        if "positional argument" not in str(error):
            raise
        raise TypeError(
            f"A parameter that is a function is called with the step alone, as in lambda k: 1 / (k + 2); but {error}. "
            "A value that depends on x belongs in a method's step."
        ) from error


def _as_in_python(schedule: Callable[[Array], ArrayLike], k: Array) -> Array:
    def as_float(k: Array) -> Array:
        value = jnp.asarray(schedule(k))
        return value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)

    return jnp.asarray(with_python_integers(as_float, k))


def values_taken(schedule: PyTree) -> PyTree:
    """The values that convergence depends on: an array's last, which is held, and a function's first ones."""
    if callable(schedule):
        return jax.vmap(lambda k: value_at(schedule, k, jnp.result_type(float)))(jnp.arange(_SAMPLED_STEPS))
    return schedule[-1] if np.ndim(schedule) else schedule

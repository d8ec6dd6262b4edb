"""The residual of the KKT conditions: x − point + M*λ = 0 and λ normal to K at Mx."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from sfpjax._core import Pair, norm, positive_part, ratio
from sfpjax._nearest._lifted import Lifted
from sfpjax._problem import over, times

_DEFAULT_RTOL = {32: 1e-5, 64: 1e-7}
_LEAST_DISTANCE = 1e-4  # times ‖x‖: a floor on the scale, or a nearly feasible point would get a tolerance of 0
_EPSILONS = 16
_MAX_MULTIPLIER = 1e3  # times ‖x‖ + ‖x − point‖; a diverging multiplier must not pass every error off as round-off


class Optimality(NamedTuple):
    """The conditions at a point x.

    With z = Mx + λ/r, the multiplier r(z − P(z)) is exactly normal to K at P(z). So x is exactly the nearest point for
    sets that are moved by the gap Mx − P(z), and a point that is moved by the residual x − point + M*λ.

    Attributes:
        error: an estimate of the distance from x to the nearest point.
        round_off: the error that rounding alone may leave.
        scale: the lesser of ‖x‖ and ‖x − point‖.
    """

    error: Array
    round_off: Array
    scale: Array


def optimality(lifted: Lifted, point: PyTree, x: PyTree, multiplier: Pair) -> tuple[Pair, Pair, Optimality]:
    """z, P(z), and the conditions at x."""
    image = lifted.apply(x)
    z = image + over(multiplier, lifted.weights)
    near = lifted.project(z)
    normal = times(lifted.weights, z - near)
    size, distance, dual_size, gap = norm(x), norm(x - point), lifted.dual_norm(normal), lifted.length(image - near)
    rounding = round_off(2 * size + distance + jnp.minimum(dual_size, _MAX_MULTIPLIER * (size + distance)))
    # If ‖λ‖ ≫ ‖x − point‖, the active constraints are nearly dependent, and moving them moves x that much further.
    sensitivity = positive_part(ratio(dual_size, distance + gap) - 1)
    error = jnp.maximum(norm(x - point + lifted.adjoint(normal)), gap + sensitivity * positive_part(gap - rounding))
    return z, near, Optimality(error, rounding, scale_of(size, distance))


def scale_of(size: Array, distance: Array) -> Array:
    """The length that the default tolerance is a part of, from ‖x‖ and ‖x − point‖."""
    return jnp.minimum(size, jnp.maximum(distance, _LEAST_DISTANCE * size))


def allowed_error(tol: Array | None, scale: Array) -> Array:
    """The user's tolerance, or else the default."""
    return _DEFAULT_RTOL[jnp.finfo(scale.dtype).bits] * scale if tol is None else tol


def round_off(size: Array) -> Array:
    """What rounding may do to sums of terms of this size."""
    return _EPSILONS * float(jnp.finfo(size.dtype).eps) * size

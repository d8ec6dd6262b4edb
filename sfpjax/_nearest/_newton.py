"""Semismooth Newton steps on the augmented Lagrangian: the costly steps, which finish a hard problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from sfpjax._core import Pair, decreasing_root, inner, norm, ratio, real_size, select
from sfpjax._linalg import ScaledOperator, conjugate_gradients
from sfpjax._nearest._factor import Fit
from sfpjax._nearest._lifted import norms, weighted_norm
from sfpjax._nearest._optimality import Optimality
from sfpjax._problem import both_sets, over, shares, times
from sfpjax._proof import Hint

_GROWTH, _SLOW = 10.0, 0.1  # the penalty grows tenfold unless an update cuts the gap to a tenth
_FORCING, _MAX_CG_STEPS = 0.03, 250  # inexact Newton: conjugate gradients end at this share of the error
_CURVATURE = 0.01  # the line search ends at |φ′(t)| ≤ 0.01|φ′(0)|, Wolfe's curvature condition


class Lagrangian(NamedTuple):
    """φ(x) = ½‖x − point‖² + ½‖z − P(z)‖²_R, with z = Mx + multiplier/R and R about `penalty` times the weights.

    `gap` is ‖Mx − P(z)‖ at the last update of the multiplier.
    """

    multiplier: Pair
    penalty: Array
    gap: Array


class _Evaluation(NamedTuple):
    """φ at one x: its R and z, the multiplier R(z − P(z)) that they imply, the gradient, and the gap Mx − P(z).

    `noise` is the round-off in each entry of the multiplier.
    """

    weights: Pair
    z: Pair
    multiplier: Pair
    gradient: PyTree
    gap: Pair
    noise: Pair


def newton_step(
    fit: Fit, point: PyTree, last: tuple[PyTree, Lagrangian], now: Optimality, due: Array
) -> tuple[PyTree, Pair, Lagrangian]:
    """The next x, an estimate of the multiplier there, and the Lagrangian, which is updated first if x minimizes it."""
    (x, lagrangian), lifted, image = last, fit.lifted, fit.lifted.apply(last[0])
    lagrangian = _updated(fit, point, x, lagrangian, _evaluate(fit, point, x, image, lagrangian), now)
    phi = _evaluate(fit, point, x, image, lagrangian)
    _, tangent = jax.linearize(lifted.project, phi.z)

    def multiplier_change(move: Pair) -> Pair:
        """R(I − P′(z)) move. The generalized Hessian is I + M*R(I − P′(z))M."""
        # A user's projection may have NaN for a derivative, as through eigh. Taking 0 for it only shortens the step.
        along = jax.tree.map(lambda part: jnp.where(jnp.isnan(part), 0, part), tangent(move))
        return times(phi.weights, move - along)

    goal = jnp.maximum(_FORCING * jnp.minimum(norm(phi.gradient), now.error), now.round_off / 32)
    direction = conjugate_gradients(
        lambda v: v + lifted.adjoint(multiplier_change(lifted.apply(v))),
        -phi.gradient,
        fit.precondition,
        lambda residual: inner(residual, residual) <= goal**2,
        _MAX_CG_STEPS,
        due,
    )
    move = lifted.apply(direction)
    # The linear model's multiplier is free of the round-off that a large penalty magnifies.
    return x + _step_length(fit, phi, direction, move) * direction, phi.multiplier + multiplier_change(move), lagrangian


def hint_of(fit: Fit, lagrangian: Lagrangian) -> Hint:
    """A candidate for a Farkas certificate, from the diverging multiplier."""
    problem = fit.problem
    A, zero = problem.A, problem._zeros()
    units = Pair(jax.tree.map(lambda unit, part: jnp.full(part.shape, unit), fit.units.x, zero), fit.units.y)
    if fit.factor.inverse is None:
        units = ScaledOperator(A, units, problem._dtype).unit_norm_units()

    def toward_graph(x: PyTree) -> Pair:
        # Without a factor the units make ‖I + A*A‖ = 2, so that half of x never overshoots.
        x = x / 2 if fit.factor.inverse is None else fit.precondition(fit.diagonal * x)
        return Pair(x, A._apply(x))

    # With no solution, the multiplier grows without bound along a separating direction.
    multiplier, each = lagrangian.multiplier, shares(both_sets(problem), units)
    if fit.lifted.is_free:
        multiplier = Pair(zero, multiplier.y)
    return Hint(times(times(multiplier, each), each), units, toward_graph)


def _evaluate(fit: Fit, point: PyTree, x: PyTree, image: Pair, lagrangian: Lagrangian) -> _Evaluation:
    lifted = fit.lifted
    # Equalities keep the factor's weight until the others catch up, so that it preconditions them exactly.
    weights = jax.tree.map(jnp.maximum, fit.weights, lifted.weights * lagrangian.penalty)
    z = image + over(lagrangian.multiplier, weights)
    near = lifted.project(z)
    multiplier = times(weights, z - near)
    # An entry of Ax may be small, and yet carry the round-off of a large x.
    terms = jax.tree.map(jnp.abs, z)
    terms = Pair(terms.x, terms.y + lifted.units.y * norm(x) / real_size(x) ** 0.5)
    noise = times(weights, terms) * (2 * float(jnp.finfo(terms.y.dtype).eps))
    noise = jax.tree.map(lambda entry, level: jnp.where(entry == 0, 0, level), multiplier, noise)
    return _Evaluation(weights, z, multiplier, x - point + lifted.adjoint(multiplier), image - near, noise)


def _updated(fit: Fit, point: PyTree, x: PyTree, old: Lagrangian, phi: _Evaluation, now: Optimality) -> Lagrangian:
    """The next Lagrangian, if the gradient is small beside the multiplier's change (Rockafellar's criterion)."""
    lifted, eps = fit.lifted, float(jnp.finfo(old.penalty.dtype).eps)
    vectors = phi.gradient, times(phi.noise, lifted.units), over(phi.gap, lifted.units), x, x - point
    slope, noise, gap, size, distance = norms(*vectors)
    due = slope <= weighted_norm(phi.gap, phi.weights) + now.round_off + noise
    # A far point needs a penalty as much larger as it is far. Once the gap is closed, a large one only adds noise.
    largest = eps**-0.75 * jnp.clip(ratio(distance, size), 1, eps**-0.5)
    factor = jnp.where(gap <= 2 * eps * size, 1 / _GROWTH, jnp.where(gap > _SLOW * old.gap, _GROWTH, 1))
    return select(due, Lagrangian(phi.multiplier, jnp.clip(factor * old.penalty, 1, largest), gap), old)


def _step_length(fit: Fit, phi: _Evaluation, direction: PyTree, move: Pair) -> Array:
    """The t ≤ 1 that about minimizes φ(x + t direction). Slopes decide, since values lose half their digits."""
    first, squared_length = inner(phi.gradient, direction), inner(direction, direction)
    flat = _CURVATURE * jnp.abs(first) + inner(jax.tree.map(jnp.abs, move), phi.noise)

    def descent(t: Array) -> Array:
        z = phi.z + t * move
        rate = first + t * squared_length + inner(move, times(phi.weights, z - fit.lifted.project(z)) - phi.multiplier)
        return jnp.where((jnp.abs(rate) <= flat) | ((rate < 0) & (t >= 1 - _CURVATURE)), 0, -rate)

    t, _ = decreasing_root(descent, jnp.ones_like(first))
    return jnp.where((t > 0) & (t < 1 - _CURVATURE), t, 1)

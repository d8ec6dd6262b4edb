"""The linearized conditions of a polyhedron, solved with the factors of the interior-point method.

Near a point, the nearest point of a polyhedron is that of the affine set on which its active bounds hold exactly. With
w = (x, Mx) for the M of `Inequalities`, its change dx and the change y of the multipliers solve

    dx + (I, Mᵀ)y = a,    wᵢ(dx) = targetᵢ where bound i is active,    yᵢ = 0 elsewhere.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from sfpjax._core import Pair, inner, select
from sfpjax._nearest._lifted import Lifted
from sfpjax._problem import SIGNS
from sfpjax.methods import InteriorPoint

_ROUNDS = 10
_FIRST_PENALTY, _GROWTH, _GOAL = -0.3, -0.08, 0.75  # exponents of ε; in float64, about 5e4, 18 and 2e-12
_PROGRESS = 0.9  # a later round that leaves more of the error than this is undone


def solve_on_active_set(lifted: Lifted, normal: Pair, a: PyTree, b: Pair) -> tuple[PyTree, Pair]:
    """dx and the change of λ, if the point moves by a and the sets by b, both of size 1. `normal` is z − P(z).

    This is the method of multipliers. Its penalty grows, so that nearly dependent bounds come to count. If b makes
    dependent active bounds inconsistent, the residual cannot reach 0, and the first round's finite answer stays.
    """
    params, eps = InteriorPoint().prepare(lifted.problem), float(jnp.finfo(lifted.problem._dtype).eps)
    system, a = params.system, ravel_pytree(a)[0]
    # For each bound, the part of a vector along its outward normal.
    along = jax.linear_transpose(lambda multipliers: lifted.from_bounds(system, multipliers), system.bounds)
    outward = along(normal)[0]
    upper = (outward[1] > 0) | (system.is_equality & ~(outward[0] > 0))
    active = system.present & jnp.stack([(outward[0] > 0) & ~upper, upper])
    target = jnp.sum(SIGNS * along(b)[0], 0, where=active)
    # These weights equilibrate the active rows, and weigh them against ‖dx − a‖² as the interior-point method does.
    weights = active.any(0) / (params.curvature(1.0) * params.units**2)
    is_x = jnp.arange(len(weights)) < len(a)

    def estimate(dx: Array, y: Array) -> tuple[Array, ...]:
        dual, primal = dx + system.adjoint(y) - a, system.apply(dx) - target
        return dx, y, dual, primal, jnp.sqrt(inner(dual, dual) + inner(primal, weights * primal))

    def one_round(carry: tuple[Array, tuple[Array, ...]]) -> tuple[Array, tuple[Array, ...]]:
        count, (dx, y, dual, primal, error) = carry
        penalty = weights * eps ** (_FIRST_PENALTY + _GROWTH * count)
        rhs = jnp.pad(dual, (0, len(y) - len(a))) + penalty * primal
        dw = params.equations.factorize(system.matrix, is_x + penalty)(rhs, 0.0)
        new = estimate(dx + dw[: len(a)], y + penalty * (dw + primal))
        return count + 1, select((count == 0) | (new[-1] < _PROGRESS * error), new, carry[1])

    first = jnp.zeros((), a.dtype), estimate(a, jnp.zeros_like(weights))
    dx, y, *_ = lax.while_loop(lambda carry: (carry[0] < _ROUNDS) & (carry[1][-1] > eps**_GOAL), one_round, first)[1]
    return system.as_point(dx), lifted.from_bounds(system, jnp.where(active, SIGNS * y, 0))

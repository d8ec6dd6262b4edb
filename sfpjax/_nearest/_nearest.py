"""`nearest` and `factorize`."""

from __future__ import annotations

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import (
    Pair,
    cast,
    copy_tracers,
    full_precision,
    matmul,
    select,
    standard_promotion,
    stop_gradient_arrays,
)
from sfpjax._nearest._active_set import solve_on_active_set
from sfpjax._nearest._derivative import Linearized, masked, with_derivative
from sfpjax._nearest._factor import Factor, Fit
from sfpjax._nearest._lifted import Lifted
from sfpjax._nearest._method import Interior, method_for
from sfpjax._nearest._optimality import DEFAULT_RTOL, Optimality, round_off
from sfpjax._problem import (
    AnyProblem,
    MultipleOutputs,
    ProblemLike,
    as_problem,
    as_start,
    both_sets,
    first_point,
    prepare,
    standard_form,
)
from sfpjax._run import Request, Solution, Status, is_tracing, make_request, run_in_stages, run_whole, without_nan
from sfpjax._tracing import compiled
from sfpjax.operators import Dense
from sfpjax.sets import FixedPoints, LevelSet, holds, kinds

_SMALL = 2**16  # entries of an A whose factor is not worth optimized code
_LOOSER = 10.0  # the derivative's relative error, over the value's
_IDENTIFIED = 0.4  # the exponent of ε, for the natural residual up to which the active set is trusted
_FAR = 10.0  # times ‖x‖: the distance beyond which the derivative needs more digits


@standard_promotion
def nearest(
    problem: ProblemLike,
    point: ArrayLike | tuple[ArrayLike, ArrayLike],
    *,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
    factor: Factor | None = None,
) -> Solution:
    """Project `point` onto the feasible set: minimize ‖x − point‖ over x in C with Ax in Q.

    It works under `jax.jit`, `jax.vmap` and both modes of differentiation, in the point and in the problem's data. The
    derivative is that of the exact projection. It is 0 after `INFEASIBLE` or `NONFINITE`, is taken at the last x after
    `MAX_STEPS`, and is NaN where a polyhedron is too ill-conditioned for it to be verified.

    Args:
        problem: a problem or an example, whose sets are convex and have projections.
        point: an array shaped like x, or a pair for a `SplitEquality`. One number fills it, so 0 gives the solution of
            least norm.
        tol: an absolute tolerance, both for the residual and for the error in the KKT conditions, which is a length
            in x. By default the first is as in `solve`, and the second is 1e-7 (in float32, 1e-5) times the lesser of
            ‖x‖ and ‖x − point‖, where the distance counts as at least 1e-4‖x‖.
        max_steps: the most steps to take. A semismooth Newton step counts as 8.
        factor: the result of `factorize(problem)`, which saves repeating that work in every call.

    Returns:
        A `Solution`. A run that fails raises nothing, so read its `status`. `FEASIBLE` means that x also meets the KKT
        conditions, to the tolerance or to round-off. Only its `x` has a derivative.
    """
    _require_projections(problem := as_problem(problem))
    if point is None:
        raise TypeError("point must be a number or an array of numbers, not None. 0 gives the solution of least norm.")
    request = make_request(problem, None, as_start(problem, point, name="point"), tol, max_steps)
    if not isinstance(factor, Factor | None):
        raise TypeError(f"factor must come from sfpjax.factorize(problem), not be {factor!r:.60}.")
    factor = cast(factor, request.dtype)
    if is_tracing():
        return _differentiable(copy_tracers(request), factor)
    level = int(math.prod(standard_form(problem).A.shape) > _SMALL)
    method = compiled(method_for, level=level)(request, factor, eager=True)
    return run_in_stages(dataclasses.replace(request, method=method))


@standard_promotion
def factorize(problem: ProblemLike) -> Factor:
    """Compute the factorization that `nearest` begins with, to use it in many calls.

    Args:
        problem: a problem or an example, as for `nearest`.

    Returns:
        A pytree to pass to `nearest` as `factor`. It serves every problem with this A, the same kinds of sets, and
        equalities in the same rows. `nearest` checks that, and factorizes anew if it must.
    """
    _require_projections(problem := as_problem(problem))
    return compiled(method_for)(stop_gradient_arrays(make_request(problem, None, None)), None, eager=False).first.factor


def _require_projections(problem: AnyProblem) -> None:
    standard = standard_form(problem)
    if not standard.A._structure().is_linear or holds(both_sets(standard), FixedPoints):
        raise ValueError(
            "nearest needs a linear A and each set's projection, so it takes no Nonlinear map and no FixedPoints. Use "
            "solve with the point as x0, or with Anchored(CQ(), anchor=point) for proximal maps."
        )
    for name in "CQ":
        for member in kinds(getattr(standard if isinstance(problem, MultipleOutputs) else problem, name)):
            if not member.is_convex:
                raise ValueError(
                    f"nearest needs convex sets, and {name} holds {type(member).__name__}, which is not convex. "
                    "For a feasible point that may not be the nearest, use solve with the point as x0."
                )
            if isinstance(member, LevelSet):
                raise ValueError(
                    f"nearest needs each set's projection, and {name} holds a LevelSet, which has none. Write it with "
                    "sfpjax.sets, as a Ball, an Ellipsoid or a list of HalfSpace, or give its projection to Custom."
                )


class _FromTheRight(Dense):
    """Under `vmap` on a CPU, XLA's product XAᵀ is several times as fast as AXᵀ. For one x it is the slower."""

    def _apply(self, x: Array) -> Array:
        return matmul(x, self.matrix.T)

    def _structure(self) -> PyTree:
        return super()._structure()._replace(kinds=frozenset([Dense]))  # or it would count as matrix-free


@compiled
@full_precision()
def _differentiable(request: Request, factor: Factor | None) -> Solution:
    def is_dense(node: PyTree) -> bool:
        return type(node) is Dense and node.matrix.ndim == 2

    request = jax.tree.map(lambda A: _FromTheRight(A.matrix) if is_dense(A) else A, request, is_leaf=is_dense)
    held, factor = stop_gradient_arrays((request, factor))
    held = dataclasses.replace(held, problem=prepare(held.problem, held.dtype))
    method = method_for(held, factor, eager=False)
    outcome = run_whole(dataclasses.replace(held, method=method), keep_state=True)
    solution, _, second_steps, state = lax.stop_gradient(outcome)
    has_derivative = (solution.status == Status.FEASIBLE) | (solution.status == Status.MAX_STEPS)
    request = without_nan(request)[0]
    lifted = Lifted(prepare(request.problem, request.dtype))
    fit, z = Fit(stop_gradient_arrays(lifted), method.first.factor), masked(has_derivative, state.z)

    def direct(normal: Pair, a: PyTree, b: Pair) -> PyTree:
        """NaN unless it is verified, or the status is a warning already."""
        found, is_verified = solve_on_active_set(fit.lifted, method.second.prepare(fit.problem)[1], normal, a, b)
        is_verified &= state.natural <= jnp.finfo(state.natural.dtype).eps ** _IDENTIFIED
        passes = is_verified | (solution.status != Status.FEASIBLE)
        return jax.tree.map(lambda part: jnp.where(passes, part, jnp.nan), found)

    accuracy, is_polyhedron = _accuracy(held.tol, state.now), isinstance(method.second, Interior)
    linearized = Linearized(fit, z, accuracy, second_steps == 0, direct if is_polyhedron else None)
    x = with_derivative(lifted, first_point(lifted.problem, request.x0), linearized, (solution.x, z), has_derivative)
    return dataclasses.replace(solution, x=select(has_derivative, x, solution.x))


def _accuracy(tol: Array | None, now: Optimality) -> Array:
    """The relative accuracy of the derivative. A tight tolerance improves it, and a loose one leaves it."""
    reach = _FAR * now.size
    of_value = jnp.full_like(reach, DEFAULT_RTOL[jnp.finfo(reach.dtype).bits])
    if tol is not None:
        of_value = jnp.fmin(jnp.maximum(tol / (now.size + now.distance), round_off(jnp.ones_like(reach))), of_value)
    # The derivative in A multiplies the error by the multiplier, which is as large as the point is far.
    return _LOOSER * of_value * jnp.where(now.distance > reach, reach / now.distance, 1)

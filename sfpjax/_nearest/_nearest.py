"""`nearest` and `factorize`."""

import dataclasses
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import cast, copy_tracers, full_precision, select, standard_promotion, stop_gradient_arrays
from sfpjax._nearest._derivative import Linearized, masked, with_derivative
from sfpjax._nearest._factor import Factor, Fit
from sfpjax._nearest._lifted import Lifted, norms
from sfpjax._nearest._method import Interior, method_for
from sfpjax._nearest._optimality import allowed_error, round_off
from sfpjax._problem import AnyProblem, ProblemLike, as_problem, as_start, first_point, prepare, standard_form
from sfpjax._run import Request, Solution, Status, is_tracing, make_request, run_in_stages, run_whole, without_nan
from sfpjax._tracing import compiled
from sfpjax.sets import LevelSet, kinds

_SMALL = 2**16  # entries of an A whose factor is not worth optimized code
_LOOSER = 10.0  # the derivative's relative error, over the value's
_FAR = 10.0  # times ‖x‖: the distance beyond which the derivative needs more digits


@standard_promotion
def nearest(
    problem: ProblemLike,
    point: PyTree,
    *,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
    factor: Factor | None = None,
) -> Solution:
    """The feasible point nearest to `point`. A run that fails raises nothing: read `Solution.status`.

    `FEASIBLE` means that x also meets the KKT conditions, to the tolerance or to round-off. It works under `jax.jit`,
    `jax.vmap` and differentiation, over the point and the problem's data. The derivative is that of the exact nearest
    point. It is 0 after `INFEASIBLE` or `NONFINITE`, and is taken at the last x after `MAX_STEPS`.

    Args:
        problem: a `Problem`, a `SplitEquality` or an example, whose sets are convex and have projections.
        point: shaped like x, or a pair for a `SplitEquality`. One number fills it: 0 gives the solution of least norm.
        tol: an absolute tolerance, for the residual and for the error in the KKT conditions, a length in x. By
            default the first is as in `solve`, and the second is 1e-7 (in float32, 1e-5) of ‖x‖ or ‖x − point‖,
            whichever is less.
        max_steps: the most steps to take. A semismooth Newton step counts as 8.
        factor: `factorize(problem)`, to save repeating that work in every call.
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
    """The factorization that `nearest` begins with, as a pytree to pass it as `factor`.

    It serves every problem with this A, the same kinds of sets, and equalities in the same rows. `nearest` checks
    that, and factorizes anew if it must.
    """
    _require_projections(problem := as_problem(problem))
    return compiled(method_for)(stop_gradient_arrays(make_request(problem, None, None)), None, eager=False).first.factor


def _require_projections(problem: AnyProblem) -> None:
    for name in "CQ":
        for member in kinds(getattr(problem, name)):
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


@compiled
@full_precision()
def _differentiable(request: Request, factor: Factor | None) -> Solution:
    held, factor = stop_gradient_arrays((request, factor))
    held = dataclasses.replace(held, problem=prepare(held.problem, held.dtype))
    method = method_for(held, factor, eager=False)
    solution, *_, state = lax.stop_gradient(run_whole(dataclasses.replace(held, method=method), keep_state=True))
    sound = (solution.status == Status.FEASIBLE) | (solution.status == Status.MAX_STEPS)
    request = without_nan(request)[0]
    lifted = Lifted(prepare(request.problem, request.dtype))
    point = first_point(lifted.problem, request.x0)
    accuracy = stop_gradient_arrays(_accuracy(request.tol, point, solution.x))
    fit, factorizes = Fit(stop_gradient_arrays(lifted), method.first.factor), isinstance(method.second, Interior)
    linearized = Linearized(fit, masked(sound, state.z), accuracy, ~state.gave_up, factorizes)
    x = with_derivative(lifted, point, linearized, (solution.x, state.z), sound)
    return dataclasses.replace(solution, x=select(sound, x, solution.x))


def _accuracy(tol: Array | None, point: PyTree, x: PyTree) -> Array:
    """The relative accuracy of the derivative. A tight tolerance improves it, and a loose one leaves it."""
    size, of_point, distance = norms(x, point, x - point)
    reach, one = _FAR * size, jnp.ones_like(size)
    of_value = allowed_error(None, one)
    if tol is not None:
        of_value = jnp.fmin(jnp.maximum(tol / jnp.hypot(of_point, size), round_off(one)), of_value)
    # The derivative in A multiplies the error by the multiplier, which is as large as the point is far.
    return _LOOSER * of_value * jnp.where(distance > reach, reach / distance, 1)

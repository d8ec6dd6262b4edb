"""`nearest` and `factorize`."""

import dataclasses
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import (
    Pair,
    cast,
    copy_tracers,
    full_precision,
    norm,
    select,
    standard_promotion,
    stop_gradient_arrays,
)
from sfpjax._nearest._derivative import with_derivative
from sfpjax._nearest._factor import Factor, Fit, factor_of
from sfpjax._nearest._lifted import Lifted
from sfpjax._nearest._method import Nearest
from sfpjax._nearest._optimality import allowed_error, round_off
from sfpjax._problem import (
    AnyProblem,
    ProblemLike,
    as_problem,
    as_start,
    dtype_of,
    first_point,
    prepare,
    standard_form,
)
from sfpjax._run import (
    Request,
    Solution,
    Status,
    finish,
    is_tracing,
    loop,
    make_request,
    start,
    without_nan,
)
from sfpjax._tracing import compiled
from sfpjax.sets import LevelSet, kinds

_SMALL = 2**12  # entries of an A for which unoptimized code loses milliseconds, and saves seconds of compiling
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

    `FEASIBLE` means that x is optimal to the tolerance too. It works under `jax.jit`, `jax.vmap` and differentiation,
    over the point and the problem's data. The derivative is that of the exact nearest point, and 0 for a run that
    ends `INFEASIBLE` or `NONFINITE`.

    Args:
        problem: a `Problem`, a `SplitEquality` or an example, whose sets are convex and have projections.
        point: shaped like x, or a pair for a `SplitEquality`. One number fills it: 0 gives the solution of least norm.
        tol: an absolute tolerance, for the residual and for the estimated distance from x to the nearest point. By
            default the first is as in `solve`, and the second is 1e-7 (in float32, 1e-5) of ‖x‖ or ‖x − point‖,
            whichever is less.
        max_steps: the most steps to take. A Newton step, which only hard problems need, counts as 8.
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
    is_small = math.prod(standard_form(problem).A.shape) <= _SMALL
    return (_quick_solution if is_small else _compiled_solution)(request, factor)


@standard_promotion
def factorize(problem: ProblemLike) -> Factor:
    """The factorization that `nearest` begins with, as a pytree to pass it as `factor`.

    It serves every problem with this A, the same kinds of sets, and equalities in the same rows. `nearest` checks
    that, and factorizes anew if it must.
    """
    _require_projections(problem := as_problem(problem))
    return _factorize(cast(problem, dtype_of(problem)))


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
def _factorize(problem: AnyProblem) -> Factor:
    with full_precision():
        return factor_of(Lifted(prepare(stop_gradient_arrays(problem))))


def _solution(request: Request, factor: Factor | None) -> Solution:
    return _run(request, factor)[0]


_compiled_solution, _quick_solution = compiled(_solution), compiled(_solution, level=0)


@compiled
def _differentiable(request: Request, factor: Factor | None) -> Solution:
    solution, z, factor = lax.stop_gradient(_run(*stop_gradient_arrays((request, factor))))
    sound = (solution.status == Status.FEASIBLE) | (solution.status == Status.MAX_STEPS)
    with full_precision():
        request = without_nan(request)[0]
        lifted = Lifted(prepare(request.problem, request.dtype))
        point = first_point(lifted.problem, request.x0)
        accuracy = stop_gradient_arrays(_accuracy(request.tol, point, solution.x))
        x = with_derivative(lifted, point, Fit(stop_gradient_arrays(lifted), factor), (solution.x, z), accuracy, sound)
    return dataclasses.replace(solution, x=select(sound, x, solution.x))


def _accuracy(tol: Array | None, point: PyTree, x: PyTree) -> Array:
    """The relative accuracy of the derivative. A tight tolerance improves it, and a loose one leaves it."""
    reach, distance = _FAR * norm(x), norm(x - point)
    one = jnp.ones_like(reach)
    of_value = allowed_error(None, one)
    if tol is not None:
        of_value = jnp.fmin(jnp.maximum(tol / norm((point, x)), round_off(one)), of_value)
    # The derivative in A multiplies the error by the multiplier, which is as large as the point is far.
    return _LOOSER * of_value * jnp.where(distance > reach, reach / distance, 1)


@full_precision()
def _run(request: Request, factor: Factor | None) -> tuple[Solution, Pair, Factor]:
    """The solution, and for its derivative z = Mx + λ/r and the factor."""
    problem = prepare(request.problem, request.dtype)
    lifted = Lifted(problem)
    factor = factor_of(lifted, factor)
    method = Nearest(lifted, factor, first_point(problem, request.x0), request.tol, request.max_steps)
    job, run = start(dataclasses.replace(request, problem=problem, method=method))
    # A projection may pass over NaN in its data, as a Box does in a bound.
    run = loop(job, run._replace(status=jnp.where(without_nan(request)[1], run.status, Status.NONFINITE)))
    return finish(job, run), run.state.z, factor

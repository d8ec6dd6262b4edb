"""`unroll`: exactly K steps, to differentiate through."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import as_count, is_traced, standard_promotion
from sfpjax._problem import ProblemLike, unpack
from sfpjax._run._driver import finish, start
from sfpjax._run._iterate import iterate, without_nan
from sfpjax._run._request import Request, make_request, within
from sfpjax._run._solution import Solution
from sfpjax._run._stopping import verdict
from sfpjax._run._watch import History, as_watch
from sfpjax._tracing import compiled
from sfpjax.methods._form import warn_about_parameters


@standard_promotion
def unroll(
    problem: ProblemLike,
    method: PyTree,
    x0: PyTree,
    steps: int,
    *,
    tol: ArrayLike | None = None,
    history: History = False,
    truth: PyTree = None,
) -> Solution:
    """Apply exactly `steps` updates, with no stopping rule.

    The result is differentiable, forward and in reverse, with respect to the start, the method's parameters
    and the problem's data. Reverse mode needs memory for about 2√steps states and one more forward pass.
    `tol` only decides the status, `FEASIBLE` or `MAX_STEPS`; `history` and `truth` are as in `solve`.
    """
    if is_traced(steps):
        raise TypeError("steps sets the length of a loop: make it a static argument of jit.")
    steps = as_count(steps, "steps")
    problem, x0, truth = unpack(problem, x0, truth)
    request = make_request(problem, method, x0, tol, steps, watch=as_watch(history), truth=truth)
    warn_about_parameters(request.method, problem)
    return _unroll(*without_nan(within(request, steps)), steps)


@compiled
def _unroll(request: Request, finite_data: Array, steps: int) -> Solution:
    job, run = start(request)
    run, records = iterate(job, run, steps)
    solution = finish(job, run)
    x, residual, records = jax.tree.map(
        lambda value: jnp.where(finite_data, value, jnp.nan), (solution.x, solution.residual, records)
    )
    status = verdict(finite=jnp.isfinite(residual), met=residual <= solution.tol, out_of_steps=True)
    return dataclasses.replace(solution, x=x, status=status, residual=residual, history=records)

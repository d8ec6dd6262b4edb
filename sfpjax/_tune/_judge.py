"""Choosing, on cases that training never saw, between the given method and the trained ones."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from sfpjax._core import cast
from sfpjax._problem import AnyProblem
from sfpjax._run import Request, Status, solve
from sfpjax._tracing import compiled
from sfpjax._tune._cases import Cases
from sfpjax._tune._descent import Objective
from sfpjax._tune._trials import RunResults


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """The outcome of `tune`. "Before" is the method given and "after" the one returned, on the held-out cases.

    Attributes:
        method: the tuned method, or the given one itself if none was better.
        losses: the mean training loss in each epoch.
        improved: whether `method` is a new one.
        held_out: the indices of the starts or problems that were kept from training.
        loss_before, loss_after: the mean loss.
        steps_before, steps_after: the mean steps to the stopping rule; a run that fails counts as `max_steps`.
    """

    method: PyTree
    losses: np.ndarray
    improved: bool
    held_out: np.ndarray
    loss_before: float
    loss_after: float
    steps_before: float
    steps_after: float

    def __repr__(self) -> str:
        heading = "Tuned" if self.improved else "Nothing better found than"
        return (
            f"{heading} {self.method!r}\n"
            f"  epochs    {len(self.losses):,}\n"
            f"  held out  {len(self.held_out):,}\n"
            f"  loss      {self.loss_before:.4g} → {self.loss_after:.4g}\n"
            f"  steps     {self.steps_before:,.1f} → {self.steps_after:,.1f}"
        )


class Score(NamedTuple):
    """A method's mean loss and mean steps on the held-out cases."""

    method: PyTree
    loss: float
    steps: float


def first_better(scores: Iterator[Score], losses: np.ndarray, held_out: np.ndarray, guard_steps: bool) -> Tuning:
    """The first method that beats the given one, whose score comes first.

    A gain over a few steps can cost more later, so with `guard_steps` it must also solve in no more steps.
    """
    given = next(scores)
    best = next((s for s in scores if s.loss < given.loss and (s.steps <= given.steps or not guard_steps)), given)
    return Tuning(best.method, losses, best is not given, held_out, given.loss, best.loss, given.steps, best.steps)


def scores_by_loss(methods: list[PyTree], objective: Objective, request: Request, cases: Cases) -> Iterator[Score]:
    """The first method, and then those with a lower loss after a fixed number of steps, from the lowest."""
    means = [float(np.mean(np.asarray(_losses(cast(method, cases.dtype), objective, cases)))) for method in methods]
    losses = np.where(np.isfinite(means), means, np.inf).tolist()
    for place in [0, *(place for place in np.argsort(losses, kind="stable") if losses[place] < losses[0])]:
        steps = _steps(cast(methods[place], cases.dtype), cases, request.tol, request.max_steps, request.stop)
        yield Score(methods[place], losses[place], float(np.mean(np.asarray(steps))))


def score_of_runs(method: PyTree, runs: RunResults) -> Score:
    """The score of a method's whole runs."""
    loss = runs.losses().mean() if np.isfinite(runs.residual).all() else np.inf
    return Score(method, float(loss), float(runs.steps.mean()))


@compiled
def _losses(method: PyTree, objective: Objective, cases: Cases) -> Array:
    return cases.map(lambda problem, x0: objective(method, problem, x0))


@compiled
def _steps(method: PyTree, cases: Cases, tol: Array | None, max_steps: Array, stop: PyTree) -> Array:
    def count(problem: AnyProblem, x0: PyTree) -> Array:
        solution = solve(problem, method, x0, tol=tol, max_steps=max_steps, stop=stop)  # type: ignore[arg-type]
        return jnp.where(solution.status == Status.NONFINITE, max_steps, solution.steps)

    return cases.map(count)

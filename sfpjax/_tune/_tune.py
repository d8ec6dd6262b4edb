"""`tune`: fit a method's parameters to a problem's starts, or to a family of problems."""

from collections.abc import Sequence

import numpy as np
import optax
from jaxtyping import ArrayLike, PyTree

from sfpjax._core import as_count, as_function, stack, standard_promotion
from sfpjax._problem import AnyProblem, ProblemLike, as_problem, filled_start
from sfpjax._run import Request, Stop, as_method, make_request
from sfpjax._tune._cases import as_cases, split
from sfpjax._tune._judge import Tuning
from sfpjax._tune._objective import Loss, Objective, digits_left
from sfpjax._tune._routes import Brief, for_fewest_steps, for_least_loss

_STEPS = 20


@standard_promotion
def tune(
    problem: ProblemLike | Sequence[ProblemLike],
    method: PyTree,
    x0: PyTree = None,
    *,
    steps: int | None = None,
    fields: str | Sequence[str] | None = None,
    schedule: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    epochs: int = 200,
    loss: Loss | None = None,
    held_out: float = 0.25,
    progress: bool | None = None,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
    stop: Stop = "residual",
) -> Tuning:
    """Fit the method's parameters to meet the stopping rule in the fewest steps.

    With `steps` or `loss`, fit them instead to leave the least loss after that many steps.

    Some cases are kept from training. The result has a lower mean loss on them than the given method and,
    unless the loss is yours, solves them in no more steps; failing that, it is the given method.

    Args:
        problem: one problem, or a list of problems that differ only in their numbers. Examples bring their starts.
        method: where to start: one of `sfpjax.methods`, or your own.
        x0: starts along a first axis. For a list of problems: one for each, one for all, or None for zero.
        steps: the length of the runs to train on; by default whole runs, and 20 with a `loss`.
        fields: the parameters to fit; by default all that take a schedule.
        schedule: fit a value for each step, which may leave the proven range, followed by one inside it.
            Otherwise fit constants, which stay inside it.
        optimizer: any of optax, to follow gradients with; by default Adam from a rate of 0.2. It moves logits and
            logarithms. On whole runs, constants are found by a search, which an optimizer that you give refines.
        epochs: the optimizer's updates, each over all training cases. The search's work is in proportion.
        loss: `loss(solution, problem)` for one run, whose `solution.history` holds the residuals. With `steps` it
            is by default log₁₀(residual + tol), less the share of the steps that were already within tol.
        held_out: the share of the cases to judge by.
        progress: show a bar; by default only at a terminal or in a notebook.
        tol, max_steps, stop: the stopping rule, as in `solve`.
    """
    whole_runs = steps is None and loss is None
    steps, epochs = as_count(_STEPS if steps is None else steps, "steps", least=1), as_count(epochs, "epochs", least=1)
    if optimizer is not None and not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise TypeError(f"optimizer must be one of optax, such as optax.adam(0.1), not {optimizer!r:.60}.")
    family, x0 = _family_and_starts(problem, x0)
    method, cases = as_method(method), as_cases(family, x0)
    request = make_request(family[0], method, None, tol, max_steps, stop, more_data=(cases.shared, cases.stacked))
    trained_on, judged_by = split(cases.count, held_out)
    objective = Objective(as_function(digits_left if loss is None else loss, "loss"), _residual_tol(request), steps)
    everything = cases.take(np.arange(cases.count))
    brief = Brief(request, everything, trained_on, judged_by, fields, schedule, objective, optimizer, epochs, progress)
    (best, held_out_losses, held_out_steps), losses = (
        for_fewest_steps(method, brief) if whole_runs else for_least_loss(method, brief, guard_steps=loss is None)
    )
    return Tuning(best, losses, best is not method, judged_by, *held_out_losses, *held_out_steps)


def _family_and_starts(given: ProblemLike | Sequence[ProblemLike], x0: PyTree) -> tuple[list[AnyProblem], PyTree]:
    """Unless x0 is given, one example brings its source's starts, and each in a list its own start."""
    members = list(given) if isinstance(given, Sequence) else [given]
    family, starts = list(map(as_problem, members)), [getattr(member, "x0", None) for member in members]
    if len(members) == 1 and (by_label := getattr(members[0], "starts", None)):
        starts = list(by_label.values())
    if x0 is not None or all(start is None for start in starts):
        return family, x0
    return family, stack([filled_start(family[0], start) for start in starts])


def _residual_tol(request: Request) -> PyTree:
    """The user's tolerance as a residual, or None for the default where it is not one."""
    if request.tol is None or request.tol == 0 or request.stop not in ("residual", "proximity"):
        return None
    return np.asarray(request.tol if request.stop == "residual" else (2 * request.tol) ** 0.5, request.tol.dtype)

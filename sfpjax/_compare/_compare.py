"""`compare`: several methods on one problem or many, from one start or many."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, PyTree

from sfpjax._compare._cases import Case, is_recipe, labelled_cases, labelled_methods
from sfpjax._compare._comparison import Comparison, Row
from sfpjax._compare._measure import Measurement, measure
from sfpjax._core import as_count, is_traced, standard_promotion
from sfpjax._host import warn
from sfpjax._problem import AnyProblem, as_instances, is_suite
from sfpjax._run import History, Measures, Status, Stop, as_monitor, make_request
from sfpjax.methods._form import warn_about_parameters


@standard_promotion
def compare(
    problems: Any = None,
    methods: Iterable[PyTree] | Mapping[str, PyTree] | None = None,
    x0: PyTree = None,
    *,
    tol: ArrayLike | None = None,
    max_steps: int = 10_000,
    stop: Stop = "residual",
    history: History = True,
    measures: Measures | None = None,
    truth: PyTree = None,
    repeats: int = 1,
    problem: AnyProblem | None = None,
) -> Comparison:
    """Run each method on each problem from each start, one run at a time, and tabulate what the runs cost.

    Applications are the products with A or A* (and B or B*) that the steps performed, inner searches included.
    The time covers a method's set-up, its steps and the stopping tests; compilation is given apart, and problems of
    one shape share it. A run that raises gets a row that says why, and the others go on.

    Args:
        problems: a `Problem`, a `SplitEquality` or an example, which brings its start and its truth; a list or a dict
            of them, of any sizes; or a dict from the names of groups to such lists. `problem` is another name for it.
        methods: a list of methods, or a dict from labels to methods. A function from a problem to a method counts.
        x0: one start, several along a first axis, or a dict from labels to starts; zero by default.
        tol, max_steps, stop, truth: as in `solve`.
        history: as in `solve`, but one number a step. False records nothing.
        measures: a dict from names to functions of x like those of `history`. Each gives a column, at the answer.
        repeats: report the best time of this many runs.
    """
    if problem is not None and problems is not None:
        raise TypeError("compare takes problems or problem, not both.")
    problems = problem if problems is None else problems
    instances, compared = as_instances(problems, truth), labelled_methods(methods)
    if is_traced([one[2:] for one in instances], list(compared.values()), _values(x0), tol, max_steps):
        raise TypeError("compare times its runs, so it cannot be used under jit, vmap or grad. Use solve there.")
    monitor, repeats = as_monitor(history, measures), as_count(repeats, "repeats", least=1)
    if monitor.kind == "x":
        raise ValueError('compare records one number a step. For the iterates, use solve(history="x").')
    cases = labelled_cases(instances, x0, monitor, tol=tol, max_steps=max_steps, stop=stop)

    rows, tol_in_force = {}, None
    for label, method in compared.items():
        for name, start, outcome in _runs(method, cases, repeats):
            row = _row(label, start, outcome, monitor.names)
            rows[name, start, label] = row._replace(problem=name, group=cases[name].instance.group)
            if (
                isinstance(outcome, Measurement)
                and isinstance(stop, str)
                and (tol is not None or not is_suite(problems))
            ):
                tol_in_force = float(outcome.solution.tol)
    in_order = (rows[name, start, label] for name in cases for start in cases[name].starts for label in compared)
    rule = stop if isinstance(stop, str) else getattr(stop, "__name__", type(stop).__name__)
    return Comparison(tuple(in_order), monitor.recorded, rule, tol_in_force)


def _values(x0: PyTree) -> PyTree:
    """Labels need not be comparable, as a pytree's keys must."""
    return list(x0.values()) if isinstance(x0, Mapping) else x0


def _runs(method: PyTree, cases: dict[str, Case], repeats: int) -> Iterator[tuple[str, str, Measurement | Exception]]:
    """What becomes of one method on each problem and from each start."""
    warned = False
    for name, case in cases.items():
        problem = case.instance.problem
        for index, (start, x0) in enumerate(case.starts.items()):
            try:
                if case.error:
                    raise case.error
                request = make_request(problem, method(problem) if is_recipe(method) else method, x0, **case.options)
                warned = warned or (index == 0 and _warns(request.method, problem))
                outcome: Measurement | Exception = measure(request, repeats, warm_up=index == 0)
            except Warning:
                raise
            except Exception as error:
                outcome = error
            yield name, start, outcome


def _warns(method: PyTree, problem: AnyProblem) -> bool:
    """Warn about the parameters, and say whether that happened: each problem of a suite would word it anew."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_about_parameters(method, problem)
    for warning in caught:
        warn(str(warning.message))
    return bool(caught)


def _row(method: str, start: str, outcome: Measurement | Exception, names: tuple[str, ...]) -> Row:
    if isinstance(outcome, Exception):
        reason = str(outcome).strip().partition("\n")[0]
        return Row(method, start, error=f"{type(outcome).__name__}: {reason}")._replace(measures=dict.fromkeys(names))
    solution = outcome.solution
    measured = {name: float(value) for name, value in (solution._measured or {}).items()}
    return Row(
        method,
        start,
        steps=int(solution.steps),
        applications=outcome.applications,
        seconds=outcome.seconds,
        compile_seconds=outcome.compile_seconds,
        residual=float(solution.residual),
        status=Status(int(solution.status)),
        bound_hits=None if solution.bound_hits is None else int(solution.bound_hits),
        x=solution.x,
        history=None if solution.history is None else np.array(solution.history[: solution.steps + 1]),
    )._replace(measures=dict.fromkeys(names) | measured)

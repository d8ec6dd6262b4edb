"""`sweep`: every combination of a grid's values."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PyTree

from sfpjax._core import standard_promotion
from sfpjax._problem import AnyProblem, Instance, as_instances, is_suite
from sfpjax._run import as_measure, as_watch, wanting
from sfpjax._sweep._axes import Axis, Grid, read_grid
from sfpjax._sweep._execute import Folder, execute
from sfpjax._sweep._instances import PROBLEMS, alike, instance_axis, joined
from sfpjax._sweep._ranking import ROW_NUMBERS, WHOLE_VALUES, method_attrs
from sfpjax._sweep._results import TAKEN, as_dataset, refuse_taken_names
from sfpjax._sweep._runs import Runs, admitted, make_runs

if TYPE_CHECKING:
    import xarray


@standard_promotion
def sweep(
    problem: Any,
    method: PyTree,
    grid: Grid,
    x0: PyTree = None,
    *,
    keep_x: bool = False,
    progress: bool | None = None,
    checkpoint: Folder | None = None,
    executor: Any = None,
    lanes: int | None = None,
    **solve_options: Any,
) -> "xarray.Dataset":
    """Solve the problem for every combination of the grid's values, on all local cores and devices.

    Args:
        problem: a `Problem`, a `SplitEquality` or an example, which brings its start and its truth. A list or a dict
            of them adds a first dimension, "problem".
        method: one of `sfpjax.methods`, or your own; None for the default.
        grid: values by key, along their first axis. A key is a method's parameter ("theta"), "x0", or a path
            into the problem ("Q.upper", "C.0.radius", "A"). A tuple of keys, with a tuple of arrays, moves
            them together.
        x0: the start of every run, unless the grid holds "x0"; zero by default.
        keep_x: keep each run's answer.
        progress: show a progress bar. By default it shows on long work, at a terminal or in a notebook.
        checkpoint: a folder for finished runs. The same call then resumes where it was stopped.
        executor: a Dask `distributed.Client`, to run on its cluster.
        lanes: how many runs each core or device advances at once; chosen from the problem by default.
        **solve_options: `tol`, `max_steps`, `stop`, `history` and `truth`, as in `solve`; and `measures`, a dict
            from names to functions of x like those of `history`.

    Returns:
        `steps`, `status`, `residual`, each measure of the answer and, if kept, `x`, with a dimension for each key.
    """
    instances = as_instances(problem, solve_options.get("truth"))
    work = functools.partial(execute, progress=progress, executor=executor, lanes=lanes)
    if not is_suite(problem):
        runs, dims, coords = _plan(instances, method, grid, x0, keep_x, solve_options, suite=False)
        return as_dataset(runs, work(runs, checkpoint=checkpoint), dims, coords)

    places = alike(instances)
    plans = [
        _plan([instances[i] for i in same], method, grid, x0, keep_x, solve_options, suite=True) for same in places
    ]
    if (keep_x or solve_options.get("history") == "x") and len({_shape_of_x(one.problem) for one in instances}) > 1:
        raise ValueError("The problems' x differ in shape, so one array cannot keep them. Use measures=, or compare.")
    parts = []
    for number, (runs, dims, coords) in enumerate(plans):
        folder = Path(checkpoint, f"shape-{number}") if number and checkpoint is not None else checkpoint
        parts.append(as_dataset(runs, work(runs, checkpoint=folder), dims, coords))
    return joined(parts, places, instances)


def _plan(
    instances: list[Instance],
    method: PyTree,
    grid: Grid,
    x0: PyTree,
    keep_x: bool,
    options: dict[str, Any],
    *,
    suite: bool,
) -> tuple[Runs, list[str], dict[str, Any]]:
    """The runs on instances that are alike, with the names of their dimensions and their coordinates."""
    first = instances[0]
    options = options | {"truth": first.truth}
    problem, method, start = admitted(first.problem, method, first.x0 if x0 is None else x0, options)
    axes = read_grid(grid, problem, method, may_be_empty=suite)
    dims = [",".join(track.key for track in axis) for axis in axes]
    keys = [track.key for axis in axes for track in axis]
    for key in set(keys).intersection([*TAKEN, *[PROBLEMS] * suite]):
        raise ValueError(f"The results have a variable named {key!r}, so rename that parameter to sweep it.")
    coords = {name: value for dim, axis in zip(dims, axes, strict=True) for name, value in _labels(dim, axis).items()}
    if suite:
        own = ["x0"] * (x0 is None and "x0" not in keys and any(one.x0 is not None for one in instances))
        own += ["truth"] * ("truth" not in keys and _needs_truth(instances, options))
        axes, dims = [instance_axis(instances, own), *axes], [PROBLEMS, *dims]
    runs = make_runs(problem, method, start, axes, keep_x, options)
    refuse_taken_names(runs, [*dims, *keys])
    return runs, dims, coords


def _needs_truth(instances: list[Instance], options: dict[str, Any]) -> bool:
    stop = as_measure(options["stop"], "stop") if callable(options.get("stop")) else None
    asking = wanting("truth", stop, as_watch(options.get("history"), options.get("measures")))
    for instance in instances:
        if asking and instance.truth is None:
            raise ValueError(f"{asking[0].role} asks for the truth, but problem {instance.label!r} has none.")
    return bool(asking)


def _shape_of_x(problem: AnyProblem) -> PyTree:
    return problem._standard().A.in_shape


def _labels(dim: str, axis: Axis) -> dict[str, tuple[str, np.ndarray, dict[str, str]]]:
    """Each key's values where they are real numbers. The dimension is otherwise labelled 0, 1, …."""
    plain = (t for t in axis if isinstance(t.values, np.ndarray) and t.values.ndim == 1 and np.isrealobj(t.values))
    values = {t.key: (dim, t.values, WHOLE_VALUES if t.values.dtype.kind == "i" else {}) for t in plain}
    labels = {dim: (dim, np.arange(len(axis[0])), ROW_NUMBERS)} | values
    role = method_attrs(dim) if all(track.path[0] == "method" for track in axis) else {}
    return {key: (dim, entries, attrs | role) for key, (_, entries, attrs) in labels.items()}

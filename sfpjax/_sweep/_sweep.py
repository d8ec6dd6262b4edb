"""`sweep`: every combination of a grid's values.

The problems of a suite are one more dimension. Those of one shape run together, and share what is equal.
"""

import functools
import numbers
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PyTree

from sfpjax._core import signature, stack, standard_promotion
from sfpjax._problem import Instance, as_instances, differing_leaves, filled_start, is_suite, standard_form
from sfpjax._run import as_measure, as_monitor, wanting
from sfpjax._sweep._axes import Axis, Grid, Track, read_grid
from sfpjax._sweep._execute import Folder, execute
from sfpjax._sweep._paths import Changes
from sfpjax._sweep._ranking import OF_PROBLEMS, OF_THE_METHOD, ROW_NUMBERS, WHOLE_VALUES, names_part_of_problem
from sfpjax._sweep._results import TAKEN, as_dataset, refuse_taken_names
from sfpjax._sweep._runs import Options, Runs, checked_inputs, make_runs

if TYPE_CHECKING:
    import xarray

PROBLEMS = "problem"  # the dimension's name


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
    places = _alike(instances)
    plan = functools.partial(_plan, method, grid, x0, keep_x, solve_options, is_suite(problem))
    plans = [plan([instances[i] for i in same]) for same in places]
    keeps_x = keep_x or solve_options.get("history") == "x"
    if keeps_x and len({standard_form(instances[same[0]].problem).A.in_shape for same in places}) > 1:
        raise ValueError("The problems' x differ in shape, so one array cannot keep them. Use measures=, or compare.")
    parts = []
    for number, (runs, dims, coords) in enumerate(plans):
        folder = Path(checkpoint, f"shape-{number}") if number and checkpoint is not None else checkpoint
        parts.append(as_dataset(runs, execute(runs, progress, folder, executor, lanes), dims, coords))
    return _joined(parts, places, instances) if is_suite(problem) else parts[0]


def _plan(
    method: PyTree, grid: Grid, x0: PyTree, keep_x: bool, options: Options, suite: bool, instances: list[Instance]
) -> tuple[Runs, list[str], dict[str, Any]]:
    """The runs on instances that are alike, with the names of their dimensions and their coordinates."""
    first = instances[0]
    options = options | {"truth": first.truth}
    problem, method, start = checked_inputs(first.problem, method, first.x0 if x0 is None else x0, options)
    axes = read_grid(grid, problem, method, may_be_empty=suite)
    dims = [",".join(track.key for track in axis) for axis in axes]
    keys = [track.key for axis in axes for track in axis]
    for key in set(keys).intersection([*TAKEN, *[PROBLEMS] * suite]):
        raise ValueError(f"The results have a variable named {key!r}, so rename that parameter to sweep it.")
    coords = {name: value for dim, axis in zip(dims, axes, strict=True) for name, value in _labels(dim, axis).items()}
    if suite:
        own = ["x0"] * (x0 is None and "x0" not in keys and any(one.x0 is not None for one in instances))
        own += ["truth"] * ("truth" not in keys and _needs_truth(instances, options))
        axes, dims = [_instance_axis(instances, own), *axes], [PROBLEMS, *dims]
    runs = make_runs(problem, method, start, axes, keep_x, options)
    refuse_taken_names(runs, [*dims, *keys])
    return runs, dims, coords


def _needs_truth(instances: list[Instance], options: Options) -> bool:
    stop = as_measure(options["stop"], "stop") if callable(options.get("stop")) else None
    asking = wanting("truth", stop, as_monitor(options.get("history"), options.get("measures")))
    for instance in instances:
        if asking and instance.truth is None:
            raise ValueError(f"{asking[0].role} asks for the truth, but problem {instance.label!r} has none.")
    return bool(asking)


def _labels(dim: str, axis: Axis) -> dict[str, tuple[str, np.ndarray, dict[str, str]]]:
    """Each key's values where they are real numbers. The dimension is otherwise labelled 0, 1, …."""
    plain = (t for t in axis if isinstance(t.values, np.ndarray) and t.values.ndim == 1 and np.isrealobj(t.values))
    values = {t.key: (dim, t.values, WHOLE_VALUES if t.values.dtype.kind == "i" else {}) for t in plain}
    labels = {dim: (dim, np.arange(len(axis[0])), ROW_NUMBERS)} | values
    role = OF_THE_METHOD if names_part_of_problem(dim) and all(track.path[0] == "method" for track in axis) else {}
    return {key: (dim, entries, attrs | role) for key, (_, entries, attrs) in labels.items()}


def _alike(instances: Sequence[Instance]) -> list[list[int]]:
    """The places of the instances, in sets that differ in their numbers alone."""
    kinds: list[object] = []
    places: list[list[int]] = []
    for place, instance in enumerate(instances):
        types = [getattr(leaf, "dtype", type(leaf)) for leaf in jax.tree.leaves(instance.problem)]
        if (kind := (signature(instance.problem), types)) not in kinds:
            kinds.append(kind)
            places.append([])
        places[kinds.index(kind)].append(place)
    return places


def _instance_axis(instances: Sequence[Instance], parts: Collection[str]) -> Axis:
    """The axis of instances that are alike. It moves the problem, and those of "x0" and "truth" that are in `parts`."""
    changes = Changes(np.arange(len(instances)), differing_leaves([instance.problem for instance in instances]))
    points = (
        Track(part, (part,), stack([filled_start(i.problem, getattr(i, part), part) for i in instances]))
        for part in parts
    )
    return (Track(PROBLEMS, ("problem",), changes), *points)


def _joined(parts: list["xarray.Dataset"], places: list[list[int]], instances: Sequence[Instance]) -> "xarray.Dataset":
    """The results of each set of instances as one, in the suite's order and under its labels."""
    import xarray

    if len({part.attrs.get("tol") for part in parts}) > 1:
        parts = [part if "tol" in part else part.assign(tol=0 * part.steps + part.attrs.pop("tol")) for part in parts]
    if any("bound_hits" in part for part in parts):  # `Auto` may choose a method that counts them for some sizes alone
        parts = [part if "bound_hits" in part else part.assign(bound_hits=0 * part.steps) for part in parts]
    runs = parts[0]
    if len(parts) > 1:
        runs = xarray.concat(parts, PROBLEMS, data_vars="all", coords="minimal", compat="override", join="exact")
        runs = runs.isel({PROBLEMS: np.argsort(np.concatenate(places))})
    if starts := [part.attrs["start_residual"] for part in parts if "start_residual" in part.attrs]:
        runs = runs.assign_attrs(start_residual=max(starts))
    labels = [instance.label for instance in instances]
    plain = all(isinstance(label, numbers.Real) for label in labels)
    return runs.assign_coords({PROBLEMS: (PROBLEMS, labels if plain else list(map(str, labels)), OF_PROBLEMS)})


def spread_out(runs: "xarray.Dataset", axes: dict[str, list[Any]]) -> "xarray.Dataset":
    """The runs of a suite that was built from a grid, in row-major order, with a dimension for each of its keys."""
    import xarray

    places = np.arange(runs.sizes[PROBLEMS]).reshape([len(values) for values in axes.values()])
    runs = runs.drop_vars(PROBLEMS).isel({PROBLEMS: xarray.DataArray(places, dims=list(axes))})
    # As floats, numbers make an axis of a heat map. Seeds only count samples.
    labels = {key: np.array(v, None if key == "seed" or isinstance(v[0], str) else float) for key, v in axes.items()}
    return runs.assign_coords({key: (key, values, OF_PROBLEMS) for key, values in labels.items()})

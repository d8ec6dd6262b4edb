"""The histories of solutions, comparisons and sweeps, in one form."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray
from jaxtyping import PyTree

from sfpjax._compare import Comparison
from sfpjax._run import Solution
from sfpjax._sweep import case_dims, require_runs, setting_text
from sfpjax.plot._axis import Scale, is_numeric, scale_of
from sfpjax.plot._labels import symbol

Result = Comparison | Solution | Mapping[str, Solution] | xarray.Dataset

_MOST_SETTINGS = 400
_NO_NUMBERS = (
    'To draw convergence, run with history=True, "proximity", "step" or a function that gives one real number.'
)


class Curve(NamedTuple):
    """One run's history. Those with one label in one panel are drawn together."""

    label: str
    panel: str
    values: np.ndarray


class ColorAxis(NamedTuple):
    """The first dimension of a sweep that tells its curves apart."""

    name: str
    scale: Scale
    places: dict[str, float]  # of each label, along the scale


class Histories(NamedTuple):
    """Curves, and the name of what they hold."""

    curves: list[Curve]
    quantity: str
    color_axis: ColorAxis | None = None  # of a sweep


def histories_of(result: Result) -> Histories:
    """Every run's history."""
    if isinstance(result, xarray.Dataset):
        return _of_sweep(result)
    if isinstance(result, Comparison):
        curves = [Curve(r.method, r.group or r.start, r.history) for r in result.rows if r.history is not None]
        if not curves:
            raise ValueError("The comparison has no history to draw: no method ran, or it was made with history=False.")
        return Histories(curves, str(result.quantity))
    solutions = {"": result} if isinstance(result, Solution) else result
    if not (isinstance(solutions, Mapping) and solutions and all(isinstance(s, Solution) for s in solutions.values())):
        raise TypeError(
            f"Expected a Comparison, a Solution, a dict of solutions or a sweep's runs, not {result!r:.60}."
        )
    curves = [curve for label, one in solutions.items() for curve in _curves(str(label), one.history, one.steps)]
    return Histories(curves, " or ".join(dict.fromkeys(str(one.recorded) for one in solutions.values())))


def _curves(label: str, history: PyTree, steps: PyTree) -> list[Curve]:
    if history is None or isinstance(history, tuple) or history.ndim != steps.ndim + 1 or np.iscomplexobj(history):
        raise ValueError(_NO_NUMBERS)
    rows = np.reshape(history, (steps.size, -1))
    return [Curve(label, "", row[: count + 1]) for row, count in zip(rows, np.ravel(steps), strict=True)]


def _of_sweep(runs: xarray.Dataset) -> Histories:
    """A label for each setting of the method, over its starts and problems; failing that, for each of a few runs."""
    require_runs(runs, "sweep")
    if "history" not in runs or runs.history.ndim != runs.status.ndim + 1:
        raise ValueError(_NO_NUMBERS)
    if not runs.status.size:
        raise ValueError("runs is empty: the selection holds no run.")
    varied = [str(dim) for dim in runs.status.dims if runs.sizes[dim] > 1]
    dims = [dim for dim in varied if dim not in case_dims(runs)] or varied * (runs.status.size <= 7)
    shape = tuple(runs.sizes[dim] for dim in dims)
    if np.prod(shape) > _MOST_SETTINGS:
        raise ValueError(
            f"The sweep has {np.prod(shape):,} settings, and at most {_MOST_SETTINGS} can be drawn. "
            f"Choose some, as in runs.isel({{{dims[-1]!r}: 0}})."
        )
    history, steps = runs.history.transpose(*dims, ..., "step").values, runs.steps.transpose(*dims, ...).values
    labels = {index: setting_text(runs, dict(zip(dims, index, strict=True)), symbol) for index in np.ndindex(shape)}
    curves = [curve for index, label in labels.items() for curve in _curves(label, history[index], steps[index])]
    quantity = runs.history.attrs.get("long_name", "history")
    if not dims:
        return Histories(curves, quantity)
    scale = scale_of(runs, dims[0])
    if scale.kind == "index" and is_numeric(runs, dims[0]):  # a colour bar has room for uneven values
        scale = scale._replace(kind="linear", centers=scale.values)
    places = {label: float(scale.centers[index[0]]) for index, label in labels.items()}
    return Histories(curves, quantity, ColorAxis(symbol(dims[0]), scale, places))

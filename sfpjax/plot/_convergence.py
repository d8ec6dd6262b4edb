"""Convergence curves: the histories of solutions, comparisons and sweeps, against the step."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import xarray
from jaxtyping import PyTree
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sfpjax._compare import Comparison
from sfpjax._run import Solution
from sfpjax._sweep import DECIBELS, case_dims, require_runs, setting_text
from sfpjax.plot._labels import quantity_name, symbol
from sfpjax.plot._style import (
    COLORMAP,
    PLAIN,
    Scale,
    figure_of,
    is_numeric,
    legend,
    legend_beside,
    line_style,
    panel,
    plain_log_ticks,
    scale_of,
)

Result = Comparison | Solution | Mapping[str, Solution] | xarray.Dataset

_MOST_SETTINGS = 400
_NO_NUMBERS = (
    'To draw convergence, run with history=True, "proximity", "step" or a function that gives one real number.'
)
_SIZE, _SIZE_WITH_LEGEND = (5.8, 4.0), (7.4, 4.2)  # in inches
_MAX_PANELS = 4
_MAX_LABELS_INSIDE = 6
_MAX_NAMED_SETTINGS = 12
_MEDIAN_AND_RANGE = "median and range"
_DIVERGENCE_DECADES = 6  # decades above every start at which a curve has diverged

Styles = dict[str, dict[str, Any]]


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


def convergence(result: Result, *, ax: Axes | None = None) -> Figure:
    """Draw histories, on a logarithmic scale unless they are decibels or go below 0. A dot ends each curve.

    Args:
        result: a `Comparison`, a sweep's runs, a `Solution` or a dict of solutions by label, with one number a step
            for history. Up to four starts or groups of a comparison get a panel each. Otherwise several runs of a
            method, or of a sweep's setting, are drawn as their median, inside the band of their range.
        ax: axes to draw one panel in.
    """
    curves, quantity, color_axis = histories_of(result)
    styles = {label: line_style(number) for number, label in enumerate(dict.fromkeys(one.label for one in curves))}
    panels = list(dict.fromkeys(curve.panel for curve in curves))
    floor, name = None if quantity in DECIBELS else _zero_level(curves), quantity_name(quantity)
    y_limits = _y_limits(curves, floor) if floor or quantity in DECIBELS else None
    if ax is None and 1 < len(panels) <= _MAX_PANELS:
        size = (3.2 * len(panels) + 0.8, 3.6 + 0.2 * -(-len(styles) // 3))
        figure, axes = plt.subplots(1, len(panels), figsize=size, sharey=True, layout="constrained")
        lines: dict[str, Artist] = {}
        for one, title in zip(axes, panels, strict=True):
            lines |= _draw(one, [curve for curve in curves if curve.panel == title], styles, floor)
            one.set_title(title, fontsize="medium", **PLAIN)
        _label_y_axis(axes[0], y_limits, name, _MEDIAN_AND_RANGE * (len(curves) > len({curve[:2] for curve in curves})))
        named = [(line, label) for label, line in lines.items()]
        legend(figure, named, loc="outside lower center", ncols=min(len(styles), 3), frameon=False)
        return figure

    if color_axis is not None and len(styles) > _MAX_NAMED_SETTINGS:
        ax = panel(ax, _SIZE)
        _draw(ax, curves, _colored_by(ax, color_axis), floor, bands=False)
        _label_y_axis(ax, y_limits, name, "median" * (len(curves) > len(styles)))
    else:
        crowded = len(styles) > _MAX_LABELS_INSIDE
        ax = panel(ax, _SIZE_WITH_LEGEND if crowded else _SIZE)
        lines = _draw(ax, curves, styles, floor)
        if named := [(line, label) for label, line in lines.items() if label]:
            (legend_beside if crowded else legend)(ax, named)
        _label_y_axis(ax, y_limits, name, _MEDIAN_AND_RANGE * (len(curves) > len(styles)))
    return figure_of(ax)


def _colored_by(ax: Axes, axis: ColorAxis) -> Styles:
    """Colours for more settings than a legend can name, with their bar."""
    name, scale, places = axis
    norm = (LogNorm if scale.kind == "log" else Normalize)(scale.centers.min(), scale.centers.max())
    colors = ScalarMappable(norm, COLORMAP)
    bar = ax.figure.colorbar(colors, ax=ax)
    bar.set_label(name, **PLAIN)
    if scale.kind == "index":
        scale.apply(bar.ax.yaxis)
    return {label: {"color": colors.cmap(norm(place))} for label, place in places.items()}


def _label_y_axis(ax: Axes, y_limits: tuple[float, float] | None, name: str, pooling: str) -> None:
    if y_limits:
        ax.set_ylim(y_limits)
    if pooling:
        name = f"{name}, {pooling}" if name.endswith(")") else f"{name} ({pooling})"
    ax.set_ylabel(name, **PLAIN)
    low, high = ax.get_ylim()
    if ax.get_yscale() == "log" and high < 100 * low:
        plain_log_ticks(ax.yaxis, high / low)


def _zero_level(curves: list[Curve]) -> float | None:
    """Where a logarithmic scale draws zero: a decade below the least positive value. None if some are negative."""
    values = np.concatenate([curve.values for curve in curves]).astype(float)
    if (values < 0).any():
        return None
    positive = values[np.isfinite(values) & (values > 0)]
    return float(positive.min()) / 10 if positive.size else 1e-16


def _y_limits(curves: list[Curve], floor: float | None) -> tuple[float, float] | None:
    """Limits that let diverging curves leave the picture; None unless some diverge and some do not.

    Without a floor the values are decibels, which fall as a run diverges.
    """
    arrays = [np.asarray(curve.values, float) for curve in curves]
    decades = [-values / 20 if floor is None else np.log10(np.maximum(values, floor)) for values in arrays]
    lowest = -np.inf if floor is None else np.log10(floor)
    starts = np.concatenate([run[np.isfinite(run) & (run > lowest)][:1] for run in decades])
    bound = starts.max(initial=-np.inf) + _DIVERGENCE_DECADES
    bounded = [run for run in decades if run[-1] <= bound]
    if not bounded or not any((run[np.isfinite(run)] > bound).any() for run in decades if not run[-1] <= bound):
        return None
    shown = np.concatenate([starts, *bounded])
    low, high = shown[np.isfinite(shown)].min(), min(shown[np.isfinite(shown)].max(), 100)
    low, high = low - 0.05 * (high - low + 1), high + 0.15 * (high - low + 1)
    return (-20 * high, -20 * low) if floor is None else (10**low, 10**high)


def _draw(
    ax: Axes, curves: list[Curve], styles: Styles, floor: float | None, *, bands: bool = True
) -> dict[str, Artist]:
    lines: dict[str, Artist] = {}
    for label, style in styles.items():
        runs = [np.asarray(curve.values, float) for curve in curves if curve.label == label]
        if not runs:
            continue
        lengths, color = sorted(map(len, runs)), style["color"]
        # A finished run keeps its last value, and one that overflowed counts as the highest.
        table = np.stack([np.pad(run, (0, lengths[-1] - len(run)), mode="edge") for run in runs])
        # Beyond 1e100 a run has diverged, and the axis' margins would overflow.
        table = np.sort(np.where(np.abs(table) < 1e100, np.maximum(table, floor or -np.inf), np.nan), axis=0)
        median = table[len(runs) // 2, : lengths[len(runs) // 2]]
        (lines[label],) = ax.plot(median, linewidth=1.5 if bands else 1, **style)
        ax.plot(median.size - 1, median[-1], color=color, marker="v" if median[-1] == floor else "o", markersize=4)
        if bands and len(runs) > 1:
            ax.fill_between(range(lengths[-1]), table[0], np.fmax.reduce(table), color=color, alpha=0.15, linewidth=0)
    if floor is not None:
        if not np.isfinite(ax.dataLim.y1):
            ax.set_ylim(floor, 1 + 10 * floor)
        ax.set_yscale("log")
    ax.set_xlabel("step")
    ax.set_xlim(left=0)
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.grid(alpha=0.25)
    return lines

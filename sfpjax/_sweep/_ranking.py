"""Which runs of a sweep succeeded, and how they are ordered and named. Plots and summaries share these rules."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

import numpy as np

from sfpjax._run import Status

if TYPE_CHECKING:
    import xarray

_MET_THE_RULE = (Status.FEASIBLE, Status.SMALL_STEP, Status.STOPPED)
_COLUMNS = ("steps", "status", "residual")
_PARTS_OF_A_PROBLEM = ("A", "B", "C", "Q", "truth")
STARTS = "x0"
DECIBELS = ("psnr", "snr")  # the measures of which more is better
OF_PROBLEMS = {"sfpjax_role": "problem"}  # the attribute of a coordinate that tells problems apart, whatever its name
_OF_THE_METHOD = {"sfpjax_role": "method"}
ROW_NUMBERS = {"sfpjax_role": "row"}  # of one that only counts the grid's entries, such as schedules or starts
WHOLE_VALUES = {"sfpjax_role": "value"}  # of one whose whole numbers are the values swept

Index = dict[str, int]


def require_runs(runs: object, maker: str) -> None:
    """Refuse what is not a table of runs."""
    import xarray

    if not isinstance(runs, xarray.Dataset) or not set(_COLUMNS) <= runs.keys():
        raise TypeError(
            f"Expected the Dataset that {maker} returns, with steps, status and residual; got {runs!r:.60}."
        )


def succeeded(status: np.ndarray) -> np.ndarray:
    """Whether each run met its stopping rule."""
    return np.isin(status, _MET_THE_RULE)


def case_dims(runs: xarray.Dataset) -> list[str]:
    """The dimensions of starts, of problems and of chance. All others are the method's."""
    starts = _start_dims(runs)
    return [
        dim
        for dim in map(str, runs.status.dims)
        if dim in starts
        or dim.rpartition(".")[2] in ("seed", "key")
        or OF_PROBLEMS.items() <= runs[dim].attrs.items()
        or (_looks_like_a_problems(dim) and not _OF_THE_METHOD.items() <= runs[dim].attrs.items())
    ]


def method_attrs(dim: str) -> dict[str, str]:
    """The attributes for a dimension of the method's parameters, of which one may be called B, as an operator is."""
    return dict(_OF_THE_METHOD) if _looks_like_a_problems(dim) else {}


def _looks_like_a_problems(dim: str) -> bool:
    return any(key.partition(".")[0] in _PARTS_OF_A_PROBLEM for key in dim.split(","))


def _start_dims(runs: xarray.Dataset) -> set[str]:
    return {STARTS, "x1", "x2"} if "feasible_start" in runs else {STARTS}


def costs(runs: xarray.Dataset, variable: str) -> tuple[np.ndarray, np.ndarray]:
    """What runs are ordered by: the variable, and among equals the residual. Failures come last."""
    status = runs.status.values
    residual = np.where((status == Status.NONFINITE) | np.isnan(runs.residual.values), np.inf, runs.residual.values)
    if variable == "steps":
        return np.where(succeeded(status), runs.steps.values, np.inf), residual
    values = runs[variable].values * (-1 if variable in DECIBELS else 1)
    return np.where(np.isinf(residual) | np.isnan(values), np.inf, values), residual


def median_runs(runs: xarray.Dataset, variable: str, over: Collection[str]) -> xarray.Dataset:
    """Steps, status, residual and the variable of the median run across the dimensions `over`; of two, the worse."""
    kept = [dim for dim in runs.status.dims if dim not in over]
    names = list(dict.fromkeys([*_COLUMNS, variable]))
    runs = runs[names].transpose(*kept, ...)
    shape = runs.status.shape[: len(kept)]
    if len(kept) == runs.status.ndim:
        return runs
    order = np.lexsort([key.reshape(*shape, -1) for key in costs(runs, variable)[::-1]])
    median = order[..., [order.shape[-1] // 2]]
    picked = {name: np.take_along_axis(runs[name].values.reshape(*shape, -1), median, -1)[..., 0] for name in names}
    return runs.isel({dim: 0 for dim in runs.status.dims if dim in over}, drop=True).copy(data=picked)


def least(runs: xarray.Dataset, variable: str) -> Index | None:
    """The index of the run with the fewest steps or the least residual; None if no run qualifies."""
    first, second = (key.ravel() for key in costs(runs, variable))
    if not np.isfinite(first.min()):
        return None
    tied = np.flatnonzero(first == first.min())
    return index_of(runs, tied[second[tied].argmin()])


def index_of(runs: xarray.Dataset, number: int) -> Index:
    """The index of a run from its place in row-major order."""
    index = np.unravel_index(number, runs.status.shape)
    return {str(dim): int(i) for dim, i in zip(runs.status.dims, index, strict=True)}


def values_at(runs: xarray.Dataset, index: Index) -> dict[str, np.generic]:
    """The value of each key at an index. Where a sweep keeps no values, as of schedules, it is their number."""
    return {
        key: runs[key if key in runs.coords else dim].values[i] for dim, i in index.items() for key in dim.split(",")
    }


def outcome(variable: str, value: float) -> str:
    """A value of the variable in words, such as "26 steps"."""
    return f"{value:,.0f} step{'s' * bool(value != 1)}" if variable == "steps" else f"residual {value:.3g}"


def setting(runs: xarray.Dataset, index: Index, spell: Callable[[str], str] = str) -> str:
    """An index in words, such as "theta = 1.2, rho = 1.8"."""
    return ", ".join(f"{spell(key)} = {text}" for key, text in texts_at(runs, index).items())


def median_text(runs: xarray.Dataset, over: Collection[str]) -> str:
    """What a median across these dimensions is of, such as "median of 8 starts"; nothing for one run."""
    over = [dim for dim in over if runs.sizes[dim] > 1]
    starts = [dim in _start_dims(runs) for dim in over]
    kind = "starts" if all(starts) else "runs" if any(starts) else "problems"
    return f"median of {math.prod(runs.sizes[dim] for dim in over):,} {kind}" if over else ""


def has_values(runs: xarray.Dataset, key: str) -> bool:
    """Whether a key's coordinate holds its values, and not the numbers of its rows in the grid."""
    if key not in runs.coords:
        return False
    if "sfpjax_role" in runs[key].attrs:
        return not ROW_NUMBERS.items() <= runs[key].attrs.items()
    # Results that older versions saved do not say, but there only row numbers and seeds are likely to count from 0.
    counts = runs[key].dtype.kind == "i" and np.array_equal(runs[key], np.arange(runs[key].size))
    return not (counts and "sfpjax_format" in runs.attrs) or key.endswith("seed")


def texts_at(runs: xarray.Dataset, index: Index) -> dict[str, str]:
    """The value of each key at an index in a few characters, or else its row in the grid, as in "row 2"."""
    return {
        key: f"{value:.4g}" if isinstance(value, np.inexact) else f"{'' if has_values(runs, key) else 'row '}{value}"
        for key, value in values_at(runs, index).items()
    }

"""A sweep's runs and settings in words, as plots and the command's summaries give them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING

import numpy as np

from sfpjax._sweep._ranking import ROW_NUMBERS, Choice, Index, start_dims, values_at

if TYPE_CHECKING:
    import xarray


def value_text(variable: str, value: float) -> str:
    """A value of the variable in words, such as "26 steps"."""
    return f"{value:,.0f} step{'s' * bool(value != 1)}" if variable == "steps" else f"residual {value:.3g}"


def setting_text(runs: xarray.Dataset, index: Index, spell: Callable[[str], str] = str) -> str:
    """An index in words, such as "theta = 1.2, rho = 1.8"."""
    return ", ".join(f"{spell(key)} = {text}" for key, text in texts_at(runs, index).items())


def median_text(runs: xarray.Dataset, over: Collection[str]) -> str:
    """What a median across these dimensions is of, such as "median of 8 starts"; nothing for one run."""
    over = [dim for dim in over if runs.sizes[dim] > 1]
    starts = [dim in start_dims(runs) for dim in over]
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


def nearby_text(choice: Choice, variable: str) -> str:
    """How a setting's neighbours do, in words; nothing if no worse than it."""
    if choice.nearby == choice.run[variable].item():
        return ""
    return f"{value_text(variable, choice.nearby) if np.isfinite(choice.nearby) else 'failures'} nearby"

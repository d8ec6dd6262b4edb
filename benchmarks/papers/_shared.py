"""What the papers' scripts share."""

from pathlib import Path

import matplotlib.pyplot as plt
import xarray
from matplotlib.figure import Figure

import sfpjax as sfp
from sfpjax._compare._comparison import Row


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110)
    plt.close(figure)


def compare(*arguments: object, **options: object) -> sfp.Comparison:
    """`sfp.compare`, except that a method's error ends the script."""
    comparison = sfp.compare(*arguments, **options)
    for row in comparison.rows:
        if row.error:
            raise RuntimeError(f"{row.method}: {row.error}")
    return comparison


def steps(row: Row) -> str:
    """The steps of a run, marked if it did not meet its rule."""
    return {sfp.Status.MAX_STEPS: f"> {row.steps:,}", sfp.Status.NONFINITE: "diverged"}.get(
        row.status, f"{row.steps:,}"
    )


def finished(runs: xarray.Dataset) -> xarray.DataArray:
    """The steps of a sweep's runs, with infinity for those that did not meet their rule."""
    return runs.steps.where(~runs.status.isin([sfp.Status.MAX_STEPS, sfp.Status.NONFINITE]), float("inf"))


def best(steps: xarray.DataArray) -> dict[str, float]:
    """The setting with the fewest steps."""
    place = steps.isel(steps.argmin(...))
    return {str(name): float(place[name]) for name in steps.dims}


def describe(setting: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in setting.items())

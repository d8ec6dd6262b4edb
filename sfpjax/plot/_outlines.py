"""The outlines of a problem's sets in the plane of a basin map."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import xarray
from jaxtyping import Array, ArrayLike
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from sfpjax._core import standard_promotion
from sfpjax._problem import AnyProblem, Problem, prepare
from sfpjax._tracing import compiled
from sfpjax.plot._plane import plane_of
from sfpjax.sets import count

_RESOLUTION = 400
_CHEAP_SIZE = 100  # a larger x is sampled no more finely than the map was
_STYLES: dict[str, Literal["-", "--"]] = {"x in C": "-", "Ax in Q": "--"}
_HALO = [withStroke(linewidth=2.4, foreground="white")]


def draw_outlines(ax: Axes, runs: xarray.Dataset, problem: AnyProblem) -> list[tuple[Artist, str]]:
    """Outline C and the x with Ax in Q, where they cross the map, and return their legend's entries."""
    if not isinstance(problem, Problem):
        raise TypeError(f"basins outlines the sets of a Problem, not of a {type(problem).__name__}; leave it out.")
    plane = plane_of(runs)
    if plane[0].size != np.prod(problem.A.in_shape):
        raise ValueError(f"The map's starts have {plane[0].size} entries, but x has shape {problem.A.in_shape}.")
    resolution = _RESOLUTION if plane[0].size <= _CHEAP_SIZE else np.clip(min(runs.status.shape), 2, _RESOLUTION)
    x1, x2 = (np.linspace(runs[name].values[0], runs[name].values[-1], resolution) for name in ("x1", "x2"))
    entries: list[tuple[Artist, str]] = []
    sides = np.moveaxis(np.asarray(_violations(problem, plane, x1, x2)), -1, 0)
    for violation, (label, style) in zip(sides, _STYLES.items(), strict=True):
        if (level := _contour_level(violation)) is not None:
            lines = ax.contour(x1, x2, violation, [level], colors="black", linestyles=style, linewidths=1)
            lines.set_path_effects(_HALO)  # type: ignore[arg-type]
            entries.append((Line2D([], [], color="black", linestyle=style, linewidth=1), label))
    return entries


@compiled
@standard_promotion
def _violations(problem: Problem, plane: tuple[np.ndarray, ...], x1: np.ndarray, x2: np.ndarray) -> Array:
    """The largest violation among the sets of C, and among those of Q, over (x2, x1)."""
    problem = prepare(problem)
    origin, u, v = (part.reshape(problem.A.in_shape) for part in plane)

    def at(a: ArrayLike, b: ArrayLike) -> Array:
        each = problem._violations((origin + a * u + b * v).astype(problem._dtype))
        return jnp.stack([side.max() for side in jnp.split(each, [count(problem.C)])])

    return jax.lax.map(lambda b: jax.vmap(at, (0, None))(x1, b), x2)


def _contour_level(violation: np.ndarray) -> float | None:
    """The violation about one grid cell from the set; None if the set misses the map or covers it.

    The contour at 0 would be a staircase, and would miss a set without interior, such as a line.
    """
    violation = np.where(np.isfinite(violation), violation, np.nan)
    change = np.hypot(_largest_difference(violation), _largest_difference(violation.T).T)
    near = (violation > 0) & (violation <= 2 * change)
    return 0.75 * float(np.median(change[near])) if near.any() else None


def _largest_difference(values: np.ndarray) -> np.ndarray:
    """The larger change to the next row, up or down. A central difference would cancel across a thin set."""
    changes = np.pad(np.abs(np.diff(values, axis=0)), [(1, 1), (0, 0)], mode="edge")
    return np.maximum(changes[:-1], changes[1:])

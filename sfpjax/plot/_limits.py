"""A basin map's colours by the point that each start reaches, and their key."""

from typing import Any

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from sfpjax._run import Status
from sfpjax._sweep import succeeded
from sfpjax.plot._plane import as_real, as_rows, axis_labels, in_plane

_DOT: dict[str, Any] = {"markersize": 7, "markeredgecolor": "black", "linestyle": ""}
_HATCH = "////"
_ENTRIES_SHOWN = 3
_KEY_POINTS = 20_000
# Okabe and Ito's hues first, all light enough to be shaded, and none a failure's grey or red.
_HUES = (
    *("#56b4e9", "#f5a623", "#2ecc9a", "#e890c0", "#f0e442", "#9d8cff", "#a5d84f", "#4fe3e3"),
    *("#d9a679", "#4d7dff", "#e45cf0", "#3fd43f", "#ff7a45", "#b8d8ff", "#ff5c9e", "#c2b52e"),
)
_CORNERS = to_rgba_array(["#3d7bff", "#ff5fc8", "#12e0a0", "#ffe135"])[:, :3]
_MAX_SPREAD = 0.1  # the most that an attractor's limits spread, as a share of the gap to the next
_RARE_SHARE = 0.01  # an attractor with a smaller share of the limits is numbered last
_LINE_WIDTH = 0.02  # the width of a continuum that counts as a line, as a share of its length


class Limits:
    """The runs that converged, with the point and the colour of each. `runs` is over (x2, x1)."""

    def __init__(self, runs: xarray.Dataset) -> None:
        if "x" not in runs:
            raise ValueError('color="limit" needs the point that each run reached: give basin_map keep_x=True.')
        self.runs = runs
        self.clusters: np.ndarray | None  # each limit's attractor; None for a continuum
        self.reached = succeeded(runs.status.values)
        if "period" in runs:
            self.reached |= runs.period.values == 1
        if not self.reached.any():
            self.colors, self.clusters = np.zeros((0, 3)), np.zeros(0, int)
            return
        self.points = as_rows([runs[name].values[self.reached] for name in ("x", "y") if name in runs])
        real = as_real(self.points).astype(float)
        tol = runs.attrs.get("tol", 0)
        tol = (2 * tol) ** 0.5 if runs.attrs.get("stop") == "proximity" else tol
        window = max(np.ptp(runs.x1.values), np.ptp(runs.x2.values))
        # Runs stop short of their limit: by some tolerances, and where sets only touch, by much more.
        self.noise = max(min(20 * tol, 0.05 * max(window, np.ptp(real))), 2e-3 * min(window, np.abs(real).max()))
        self.clusters = _cluster(real, self.noise)
        self.colors = _continuous_colors(real) if self.clusters is None else to_rgba_array(_HUES)[self.clusters, :3]
        status, residual = runs.status.values[self.reached], runs.residual.values[self.reached]
        self.misses = (status == Status.MAX_STEPS) & (residual > tol)
        self.misses |= (status != Status.FEASIBLE) & (residual > max(self.noise, tol))

    def draw_key(self, ax: Axes) -> list[tuple[Artist, str]]:
        """Mark the limits, hatch the starts whose limit is no solution, and return the legend's entries."""
        if not self.reached.any():
            return []
        if self.clusters is None:
            self._draw_continuum(ax)
        count = 0 if self.clusters is None else self.clusters.max() + 1
        entries = [self._mark(ax, number) for number in range(count)]
        if self.misses.any() and min(self.reached.shape) > 1:
            missed = np.zeros(self.reached.shape)
            missed[self.reached] = self.misses
            lines = ax.contourf(self.runs.x1, self.runs.x2, missed, [0.5, 1.5], colors="none", hatches=[_HATCH])
            lines.set(edgecolor="white", linewidth=0)
            entries.append((Patch(facecolor="0.45", edgecolor="white", hatch=_HATCH), "limit not feasible"))
        return entries

    def _mark(self, ax: Axes, number: int) -> tuple[Artist, str]:
        members = np.flatnonzero(self.clusters == number)
        points = self.points[members]
        point = np.median(points.real, axis=0)
        point = point + 1j * np.median(points.imag, axis=0) if np.iscomplexobj(points) else point
        marker = "X" if self.misses[members].mean() > 0.5 else "o"
        look: dict[str, Any] = {**_DOT, "marker": marker, "color": self.colors[members[0]]}
        ax.plot(*in_plane(self.runs, point[None]).T, zorder=4, **look)
        place = _point_text(point, self.noise) if point.size <= _ENTRIES_SHOWN else f"limit {number + 1}"
        share = members.size / self.reached.size
        return Line2D([], [], **look), f"{place}: {'<1%' if share < 0.005 else f'{share:.0%}'}"

    def _draw_continuum(self, ax: Axes) -> None:
        """A small picture of the limits, each in its colour."""
        real = as_real(self.points)
        flat = real.shape[1] == 2
        places = in_plane(self.runs, self.points) if flat else _principal_components(real)
        shown = np.random.default_rng(0).permutation(len(places))[:_KEY_POINTS]
        key = ax.inset_axes((1.12, 0.7, 0.28, 0.28))
        key.scatter(places[shown, 0], places[shown, 1], c=self.colors[shown], s=6, linewidths=0, rasterized=True)
        key.set_aspect("equal", adjustable="datalim")
        key.tick_params(labelsize="x-small", length=2, pad=1)
        key.locator_params(nbins=3)
        key.set_title(f"limit ({', '.join(axis_labels(self.runs))})" if flat else "limit, main axes", fontsize="small")


def _point_text(point: np.ndarray, noise: float) -> str:
    """The point's entries, rounded to the digits that are larger than the noise."""
    digits = int(np.ceil(-np.log10(noise))) - 1 if noise else 6
    return f"({', '.join(f'{entry + 0:g}' for entry in np.round(point.astype(np.result_type(point, float)), digits))})"


def _cluster(limits: np.ndarray, noise: float) -> np.ndarray | None:
    """The number of each limit's attractor, if they are a few points; limits within `noise` are one point.

    This is Gonzalez's farthest-point clustering: each new centre is the limit furthest from the centres so far. That
    distance drops sharply once every attractor has a centre. In a continuum it falls slowly, and the result is None.
    """
    clusters, found = np.zeros(len(limits), int), None
    distances = np.linalg.norm(limits - limits[0], axis=1)
    for number in range(1, len(_HUES)):
        if (gap := distances.max()) <= noise:
            return _renumbered(limits, clusters, noise)
        to_new = np.linalg.norm(limits - limits[distances.argmax()], axis=1)
        clusters, distances = np.where(to_new < distances, number, clusters), np.minimum(distances, to_new)
        if distances.max() <= max(_MAX_SPREAD * gap, noise) and distances.max() <= gap / 2:
            found = clusters
    return None if found is None else _renumbered(limits, found, noise)


def _renumbered(limits: np.ndarray, clusters: np.ndarray, noise: float) -> np.ndarray:
    """Numbered by their coordinates, the rare ones last, so that maps of one problem agree in their colours."""
    centers = np.stack([np.median(limits[clusters == number], axis=0) for number in range(clusters.max() + 1)])
    rare = np.bincount(clusters) < _RARE_SHARE * len(clusters)
    return np.argsort(np.lexsort([*np.round(centers / (noise or 1)).T[::-1], rare]))[clusters]


def _principal_components(limits: np.ndarray) -> np.ndarray:
    """The limits' coordinates along the two directions in which they spread most."""
    centered = limits - limits.mean(0)
    directions = np.linalg.svd(centered[:: -(-len(limits) // 2000)], full_matrices=False)[2][:2]
    directions *= np.sign(np.take_along_axis(directions, np.abs(directions).argmax(1)[:, None], 1))
    return np.pad(centered @ directions.T, [(0, 0), (0, 2 - len(directions))])


def _continuous_colors(limits: np.ndarray) -> np.ndarray:
    """Colours that vary continuously with the limit."""
    places = _principal_components(limits)
    length, width = np.ptp(places, axis=0)
    if width <= _LINE_WIDTH * length:
        return colormaps["turbo"](0.15 + 0.6 * (places[:, 0] - places[:, 0].min()) / (length or 1))[:, :3]
    places = limits if limits.shape[1] == 2 else places
    a, b = ((places - places.min(0)) / np.ptp(places, axis=0)).T
    return np.stack([(1 - a) * (1 - b), a * (1 - b), (1 - a) * b, a * b], axis=1) @ _CORNERS

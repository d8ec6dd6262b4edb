"""The answers of a comparison as pictures, beside the truth."""

from __future__ import annotations

import math

import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import PyTree
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sfpjax._compare import Comparison
from sfpjax._core import require_truth_shape
from sfpjax.plot._labels import quantity_name
from sfpjax.plot._style import PLAIN, figure_of

_TRUTH = "Truth"
_MOST_CASES, _MOST_COLUMNS = 6, 4


def images(comparison: Comparison, *, shape: tuple[int, ...] | None = None) -> Figure:
    """Draw the truth and each method's answer on the truth's scale, titled with the measures.

    A matrix is drawn in grey, a last axis of 3 or 4 entries as colours, and a vector as a signal. Of complex entries
    the magnitude is drawn, and of a pair its x.

    Args:
        comparison: what `compare` returned. Each problem and start, up to the first six, begins a new row.
        shape: that of the image, if x holds its pixels as a vector.

    Returns:
        The figure.
    """
    if not isinstance(comparison, Comparison):
        raise TypeError(f"Expected the Comparison that compare returns, not {comparison!r:.60}.")
    titles = {key: "MSE" if key == "mse" else quantity_name(key) for row in comparison.rows for key in row.measures}
    cases: dict[str, list[tuple[str, np.ndarray | None]]] = {}
    for row in comparison.rows:
        name = ", ".join(filter(None, [row.problem, row.start]))
        x, truth = (row.x[0], row.truth and row.truth[0]) if isinstance(row.x, tuple) else (row.x, row.truth)
        panels = cases.setdefault(name, [])
        if x is not None and truth is not None and not (panels and panels[0][0] is _TRUTH):
            require_truth_shape(np.shape(truth), x.shape)
            panels.insert(0, (_TRUTH, _picture(np.broadcast_to(truth, x.shape), shape)))
        figures = (f"{titles[key]}: {value:.4g}" for key, value in row.measures.items() if value is not None)
        picture = _picture(x, shape)
        panels.append(("\n".join([row.method, *(figures if picture is not None else ["failed"])]), picture))
    shown = list(cases.items())[:_MOST_CASES]
    most = max(len(panels) for _, panels in shown)
    lines = math.ceil(most / _MOST_COLUMNS)
    rows, columns = lines * len(shown), math.ceil(most / lines)
    size = 1.9 * columns, (2.2 + 0.18 * len(comparison.measures)) * rows
    grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="compressed")[1].reshape(len(shown), -1)
    for (name, panels), axes in zip(shown, grid, strict=True):
        axes[0].set_ylabel(name, **PLAIN)
        _draw_case(list(axes), panels)
    return figure_of(grid[0, 0])


def _picture(point: PyTree, shape: tuple[int, ...] | None) -> np.ndarray | None:
    """The point as real numbers; None if there is none, or if it is not finite."""
    if point is None or not np.isfinite(array := np.asarray(point)).all():
        return None
    if shape is not None and array.size != np.prod(shape):
        raise ValueError(f"x has {array.size} entries, which do not fill an image of shape {shape}.")
    array = array if shape is None else array.reshape(shape)
    if array.shape[2:] not in ((), (1,), (3,), (4,)):
        raise ValueError(f"images draws vectors, matrices and colour images, but x has shape {array.shape}.")
    return np.abs(array) if np.iscomplexobj(array) else array.astype(float)


def _draw_case(axes: list[Axes], panels: list[tuple[str, np.ndarray | None]]) -> None:
    """All on the scale of the first picture, which is the truth if there is one."""
    first = next((picture for _, picture in panels if picture is not None), np.zeros(1))
    low, span = first.min(), np.ptp(first) or 1
    for ax, (title, picture) in zip(axes, panels, strict=False):
        ax.set_title(title, fontsize="small", **PLAIN)
        if picture is not None and picture.ndim == 1:
            ax.plot(picture, linewidth=0.8)
            ax.set_ylim(low - 0.1 * span, low + 1.1 * span)
            continue
        ax.set(xticks=[], yticks=[], box_aspect=first.shape[0] / first.shape[min(first.ndim - 1, 1)])
        if picture is not None:
            ax.imshow(np.clip((picture - low) / span, 0, 1), cmap="gray", vmin=0, vmax=1, interpolation="none")
    for ax in axes[len(panels) :]:
        ax.remove()

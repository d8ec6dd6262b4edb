"""The projector of `sfpjax.examples.tomography` as a SciPy matrix, for peers and for checking answers."""

import numpy as np
import scipy.sparse


def matrix(size: int, degrees: np.ndarray, axis: float | None = None) -> scipy.sparse.csr_array:
    """Joseph's weights: a row for each angle and bin, a column for each pixel. `axis` is in bins."""
    centred = np.arange(size) - (size - 1) / 2
    pixels = np.tile(np.arange(size**2, dtype=np.int32), (2, 1))
    views = []
    for angle in np.radians(degrees):
        cos, sin = np.cos(angle), np.sin(angle)
        lands = ((size - 1) / 2 if axis is None else axis) + (centred * cos - centred[:, None] * sin).ravel()
        bins = (np.floor(lands) + np.array([[0], [1]])).astype(np.int32)
        width = max(abs(cos), abs(sin))
        weights = (1 - np.abs(bins - lands) / width) / width
        kept = (weights > 0) & (bins >= 0) & (bins < size)
        views.append(scipy.sparse.csr_array((weights[kept], (bins[kept], pixels[kept])), shape=(size, size**2)))
    return scipy.sparse.vstack(views, format="csr")

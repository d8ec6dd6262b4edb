"""Computed tomography."""

import numpy as np
from jaxtyping import ArrayLike

from sfpjax._core import as_count, as_data, require_finite, require_real, require_size
from sfpjax._problem import Problem
from sfpjax.examples._example import Example
from sfpjax.examples._projector import back_project, project
from sfpjax.operators import Linear
from sfpjax.sets import Ball, Box

# Shepp and Logan's head, with Toft's contrast: density, half-axes, centre, and tilt in degrees.
_ELLIPSES = [
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
]


def tomography(
    size: int = 128,
    angles: ArrayLike | None = None,
    *,
    sinogram: ArrayLike | None = None,
    axis: float | None = None,
    noise: float = 0.01,
    seed: int = 0,
) -> Example:
    """Parallel-beam tomography: a non-negative image whose projections lie within the noise of a sinogram.

    The image is as wide as the detector, is centred on the rotation axis, and holds attenuation per pixel.

    Args:
        size: the image's side in pixels. A measured sinogram is averaged into this many bins.
        angles: in degrees, or how many to spread over half a turn: by default 90, or the sinogram's rows.
        sinogram: measured line integrals, a row for each angle. By default, those of a phantom, with noise.
        axis: the sinogram's column, counted from 0, through which the rotation axis passes; by default the middle.
        noise: the radius of the data ball, as a fraction of the sinogram's norm.
        seed: draws the phantom's noise.
    """
    size = as_count(size, "size", 1)
    require_size(noise, "noise")
    measured = None if sinogram is None else _as_sinogram(sinogram)
    radians = _as_radians(angles, None if measured is None else len(measured))
    width = size if measured is None else measured.shape[1]
    if axis is not None and not (np.ndim(axis) == 0 and 0 <= axis <= width - 1):
        raise ValueError(f"axis must be a column of the sinogram, from 0 to {width - 1}, not {axis}.")
    centre = (size - 1) / 2 if axis is None else (axis + 0.5) * size / width - 0.5

    if measured is not None:
        radians = radians.astype(measured.dtype)
    A = Linear(project, (size, size), adjoint=back_project, args=(radians, centre), check=False)
    if measured is None:
        truth = _phantom(size)
        clean = np.asarray(A @ truth)
        error = np.random.default_rng(as_count(seed, "seed")).normal(size=clean.shape)
        radius = noise * np.linalg.norm(clean)
        data = clean + radius * error / np.linalg.norm(error)
    else:
        truth, data = None, _rebin(measured, size)
        radius = noise * np.linalg.norm(data)
    return Example(Problem(A, Box(0, np.inf), Ball(data, radius)), truth=truth)


def _as_sinogram(sinogram: ArrayLike) -> np.ndarray:
    rows = np.asarray(as_data(sinogram, "sinogram"))
    if rows.ndim != 2 or not rows.size:
        raise ValueError(f"sinogram must have a row for each angle and a column for each bin, not shape {rows.shape}.")
    require_real(rows, "sinogram")
    require_finite(rows, "sinogram")
    return rows


def _as_radians(angles: ArrayLike | None, rows: int | None) -> np.ndarray:
    angles = (rows or 90) if angles is None else angles
    if np.ndim(angles) == 0:
        angles = np.linspace(0, 180, as_count(angles, "A count of angles", 1), endpoint=False)
    degrees = np.ravel(as_data(angles, "angles"))
    require_finite(degrees, "angles")
    if not len(degrees) or rows not in (None, len(degrees)):
        raise ValueError(f"There must be an angle for each of the sinogram's {rows or 'n'} rows, not {len(degrees)}.")
    return np.radians(degrees)


def _rebin(sinogram: np.ndarray, bins: int) -> np.ndarray:
    """The mean of each row over each of `bins` equal intervals."""
    width = sinogram.shape[1]
    edges = np.linspace(0, width, bins + 1)
    covered = np.clip(edges - np.arange(width)[:, None], 0, 1)  # each column's share left of each edge
    return (sinogram @ np.diff(covered) * bins / width).astype(sinogram.dtype)


def _phantom(size: int) -> np.ndarray:
    ticks = (2 * np.arange(size) + 1) / size - 1
    plane, image = ticks - 1j * ticks[:, None], np.zeros((size, size))
    for density, a, b, u, v, tilt in _ELLIPSES:
        z = (plane - complex(u, v)) * np.exp(-1j * np.radians(tilt))
        image += density * ((z.real / a) ** 2 + (z.imag / b) ** 2 <= 1)
    return np.maximum(image, 0)

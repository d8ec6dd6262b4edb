"""Joseph's parallel-beam projector, with no matrix. It and its adjoint use only gathers, since scatters are slow.

The pixel at (u, v) from the image's centre, with v upwards, meets the detector at axis + u cos θ + v sin θ.
Pixels and detector bins have unit width.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def project(image: Array, angles: Array, axis: Array) -> Array:
    """The line integrals of a square image: a row for each angle (in radians), and as many bins as columns."""
    size = len(image)
    centred = jnp.arange(size, dtype=image.dtype) - (size - 1) / 2
    bins = jnp.arange(size, dtype=image.dtype) - jnp.asarray(axis, image.dtype)
    cos, sin = (fn(jnp.asarray(angles, image.dtype))[:, None] for fn in (jnp.cos, jnp.sin))
    # A ray is sampled where it crosses each row or, if it is nearer to horizontal, each column.
    by_columns = abs(sin) > abs(cos)
    along, across = jnp.where(by_columns, sin, cos), jnp.where(by_columns, cos, sin)
    central, slope = bins / along + (size - 1) / 2, across / along
    start = by_columns.astype(jnp.int32) * (size + 3)

    def add(sinogram: Array, line: tuple[Array, Array]) -> tuple[Array, None]:
        row_and_column, offset = line
        left, right, fraction = _neighbours(row_and_column.ravel(), start, central - offset * slope, size)
        return sinogram + left + fraction * (right - left), None

    lines = jnp.pad(jnp.stack([image[::-1], image[::-1].T], axis=1), [(0, 0), (0, 0), (1, 2)])
    return lax.scan(add, jnp.zeros(central.shape, image.dtype), (lines, centred))[0] / abs(along)


def back_project(sinogram: Array, angles: Array, axis: Array) -> Array:
    """The adjoint of `project`."""
    size = sinogram.shape[1]
    centred = jnp.arange(size, dtype=sinogram.dtype) - (size - 1) / 2

    def add(image: Array, view: tuple[Array, Array]) -> tuple[Array, None]:
        row, angle = view
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        step = 1 / jnp.maximum(abs(cos), abs(sin))  # a ray's length from one line to the next
        left, right, fraction = _neighbours(row, 0, axis + centred * cos - centred[:, None] * sin, size)
        shares = left * jnp.maximum(1 - fraction * step, 0) + right * jnp.maximum(1 - (1 - fraction) * step, 0)
        return image + step * shares, None

    views = jnp.pad(sinogram, [(0, 0), (1, 2)]), jnp.asarray(angles, sinogram.dtype)
    return lax.scan(add, jnp.zeros((size, size), sinogram.dtype), views)[0]


def _neighbours(padded: Array, start: Array | int, position: Array, size: int) -> tuple[Array, Array, Array]:
    """The samples on either side of a position on a line padded with zeros, and how far it is from the left."""
    position = jnp.clip(position, -1, size).astype(padded.dtype) + 1
    whole = position.astype(jnp.int32)
    left, right = (
        padded.at[start + whole + side].get(mode="promise_in_bounds", wrap_negative_indices=False) for side in (0, 1)
    )
    return left, right, position - whole

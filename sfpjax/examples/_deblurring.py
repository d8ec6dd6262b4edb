"""Image deblurring."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from sfpjax._core import as_count, as_data, require, require_finite, require_real, require_size
from sfpjax._problem import Problem
from sfpjax.examples._example import Example
from sfpjax.examples._sensing import within_noise
from sfpjax.operators import Linear
from sfpjax.sets import Box


def deblurring(
    image: ArrayLike | None = None,
    *,
    size: int = 128,
    blur: float = 1.5,
    kernel: ArrayLike | None = None,
    noise: float = 0.01,
    seed: int = 0,
) -> Example:
    """An image, within the truth's range of values, whose blur lies within the noise of a blurred and noisy one.

    The start `x0` is that observed image. The blur wraps round the edges.

    Args:
        image: the truth, grey or with a last axis of colours. By default, the portrait that comes with matplotlib.
        size: the side of the default image, in pixels.
        blur: the standard deviation of a Gaussian blur, in pixels.
        kernel: a matrix to convolve with instead, centred on its middle entry and scaled to sum to 1.
        noise: the norm of the noise, as a fraction of that of the blurred image.
        seed: draws the noise.
    """
    truth = _portrait(as_count(size, "size", 1)) if image is None else np.asarray(as_data(image, "image"))
    if truth.ndim not in (2, 3) or not truth.size:
        raise ValueError(f"image must have rows, columns and at most an axis of colours, not shape {truth.shape}.")
    require_real(truth, "image")
    require_finite(truth, "image")
    point_spread = _gaussian(blur, truth.shape[:2]) if kernel is None else _centred(kernel, truth.shape[:2])
    transfer = np.fft.rfft2(point_spread / point_spread.sum()).astype(np.result_type(truth, np.complex64))
    transfer = transfer[..., None] if truth.ndim == 3 else transfer
    clean = np.fft.irfft2(transfer * np.fft.rfft2(truth, axes=(0, 1)), truth.shape[:2], (0, 1)).astype(truth.dtype)
    data = within_noise(clean, np.random.default_rng(as_count(seed, "seed")).normal(size=truth.shape), noise)
    A = Linear(convolve, truth.shape, adjoint=correlate, args=transfer, check=False)
    return Example(Problem(A, Box(truth.min(), truth.max()), data), data.center, truth=truth)


def convolve(x: Array, transfer: Array) -> Array:
    """The periodic convolution with the kernel whose Fourier transform is `transfer`."""
    return jnp.fft.irfft2(transfer * jnp.fft.rfft2(x, axes=(0, 1)), x.shape[:2], (0, 1))


def correlate(y: Array, transfer: Array) -> Array:
    """The adjoint of `convolve`."""
    return convolve(y, transfer.conj())


def _gaussian(deviation: float, shape: tuple[int, ...]) -> np.ndarray:
    require_size(deviation, "blur")
    require(lambda v: (v > 0) & (v < np.inf), "blur must be above 0 and finite", deviation)
    rows, columns = (np.exp(-((np.fft.fftfreq(n, 1 / n) / deviation) ** 2) / 2) for n in shape)
    return np.outer(rows, columns)


def _centred(kernel: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """The kernel in an array of the image's shape, with its middle at the origin."""
    entries = np.atleast_2d(as_data(kernel, "kernel"))
    require_real(entries, "kernel")
    require_finite(entries, "kernel")
    if entries.ndim != 2 or np.greater(entries.shape, shape).any() or not entries.sum():
        raise ValueError(f"kernel must be a matrix of at most {shape} whose sum is not 0; got shape {entries.shape}.")
    padded = np.pad(entries, [(0, whole - part) for whole, part in zip(shape, entries.shape, strict=True)])
    return np.roll(padded, [-(length // 2) for length in entries.shape], (0, 1))


def _portrait(size: int) -> np.ndarray:
    from matplotlib.cbook import get_sample_data
    from PIL import Image

    with Image.open(str(get_sample_data("grace_hopper.jpg", asfileobj=False))) as photo:
        square = photo.convert("F").resize((size, size), Image.Resampling.BOX, (0, 0, photo.width, photo.width))
    return np.asarray(square, float) / 255

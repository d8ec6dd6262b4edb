"""How near an answer is to the truth. Give these as `measures=` or `history=`, or call them on any two points."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import as_vector, norm, require_truth_shape, standard_promotion
from sfpjax._run import Vector

__all__ = ["mse", "psnr", "snr", "ssim"]

_WINDOW = np.exp(-(np.arange(-5, 6) ** 2) / (2 * 1.5**2))


@standard_promotion
def mse(x: Vector, truth: Vector) -> Array:
    """The mean squared error.

    Args:
        x: the answer.
        truth: the point to compare it with.

    Returns:
        ‖x − truth‖²/n, for n entries.
    """
    x, truth = _entries(x, truth)
    return norm(x - truth) ** 2 / x.size


@standard_promotion
def snr(x: Vector, truth: Vector) -> Array:
    """The signal-to-noise ratio.

    Args:
        x: the answer.
        truth: the point to compare it with.

    Returns:
        20 log₁₀(‖truth‖/‖x − truth‖), in decibels.
    """
    x, truth = _entries(x, truth)
    return 20 * jnp.log10(norm(truth) / norm(x - truth))


@standard_promotion
def psnr(x: Vector, truth: Vector, peak: ArrayLike | None = None) -> Array:
    """The peak signal-to-noise ratio.

    Args:
        x: the answer.
        truth: the point to compare it with.
        peak: the range of the values, such as 255; by default the largest |truth|.

    Returns:
        10 log₁₀(peak²/mse), in decibels.
    """
    x, truth = _entries(x, truth)
    return 20 * jnp.log10((jnp.abs(truth).max() if peak is None else peak) * x.size**0.5 / norm(x - truth))


@standard_promotion
def ssim(x: ArrayLike, truth: ArrayLike, peak: ArrayLike | None = None) -> Array:
    """The structural similarity index, with a Gaussian window of 11 × 11 pixels and σ = 1.5.

    Z. Wang, A. C. Bovik, H. R. Sheikh and E. P. Simoncelli, "Image quality assessment: from error visibility to
    structural similarity", IEEE Transactions on Image Processing 13 (2004), 600–612, doi:10.1109/TIP.2003.819861.

    Args:
        x: an image of at least 11 × 11 pixels, which may have a last axis of colours. If it or the truth is complex,
            their magnitudes are compared.
        truth: the image to compare it with.
        peak: the range of the values, such as 255; by default the largest |truth|.

    Returns:
        The mean over the colours and over all windows that fit in the image. It is 1 for equal images.
    """
    shape = () if isinstance(x, tuple) else as_vector(x).shape
    if len(shape) not in (2, 3) or min(shape[:2]) < _WINDOW.size:
        raise ValueError(f"ssim needs an image of at least 11 × 11 pixels, not {shape or 'a pair or a number'}.")
    images = jnp.stack(_entries(x, truth)).reshape(2, *shape)
    images = jnp.abs(images) if jnp.iscomplexobj(images) else images
    a, b = images / (jnp.abs(images[1]).max() if peak is None else peak)
    means = jnp.stack([a, b, a * b, (a - b) ** 2], axis=-1)
    for _ in range(2):  # the window is separable
        weights, rows = (_WINDOW / _WINDOW.sum()).tolist(), len(means) - _WINDOW.size + 1
        means = jnp.swapaxes(sum(weight * means[i : i + rows] for i, weight in enumerate(weights)), 0, 1)
    mean_a, mean_b, product, squared_error = jnp.moveaxis(means, -1, 0)
    luminance = (2 * mean_a * mean_b + 0.01**2) / (mean_a**2 + mean_b**2 + 0.01**2)
    # The two variances add up to twice the covariance plus the variance of a − b, which does not cancel in float32.
    shared = 2 * (product - mean_a * mean_b) + 0.03**2
    return jnp.mean(luminance * shared / (shared + squared_error - (mean_a - mean_b) ** 2))


def _entries(x: PyTree, truth: PyTree) -> tuple[Array, Array]:
    """Two points as flat vectors. The pair of a split equality counts as one, and one number fills the truth."""
    if isinstance(x, tuple) and any(map(jnp.ndim, jax.tree.leaves(x))):
        if not isinstance(truth, tuple | list) or len(truth) != len(x):
            raise ValueError("x is a pair, so the truth must be a pair too.")
        xs, truths = zip(*map(_entries, x, truth), strict=True)
        return jnp.concatenate(xs), jnp.concatenate(truths)
    x, truth = as_vector(x), as_vector(truth)
    require_truth_shape(truth.shape, x.shape)
    return x.ravel(), jnp.broadcast_to(truth, x.shape).ravel()

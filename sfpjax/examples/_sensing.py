"""Recovery from too few measurements: of an image from part of its spectrum, and of a sparse vector."""

import gzip

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from sfpjax._core import as_count, as_data, require, require_finite, require_size
from sfpjax._problem import Problem
from sfpjax.examples._example import Example
from sfpjax.operators import Linear, Stack
from sfpjax.sets import Ball, L1Ball, Product, Space


def fourier_imaging(
    image: ArrayLike | None = None, *, fraction: float = 0.25, noise: float = 0.01, seed: int = 0
) -> Example:
    """A complex image that fits some of its Fourier coefficients, and has no more total variation than the truth.

    Args:
        image: the truth, real or complex. By default, the MRI slice that comes with matplotlib, scaled to [0, 1].
        fraction: how much of the spectrum is measured, at random and most densely at low frequencies.
        noise: the norm of the noise, as a fraction of that of the measurements.
        seed: draws the frequencies and the noise.
    """
    truth = _mri_slice() if image is None else np.asarray(as_data(image, "image"))
    if truth.ndim != 2 or not truth.size:
        raise ValueError(f"image must have rows and columns, and no colour axis, not shape {truth.shape}.")
    require_finite(truth, "image")
    require(lambda f: (f > 0) & (f <= 1), "fraction must be above 0 and at most 1", fraction)
    rng = np.random.default_rng(as_count(seed, "seed"))
    mask = _frequencies(truth.shape, fraction, rng)
    error = mask * (rng.normal(size=(*mask.shape, 2)) @ [1, 1j])
    data = within_noise(mask * np.fft.fft2(truth, norm="ortho"), error, noise)
    variation = sum(np.abs(truth - np.roll(truth, 1, axis)).sum() for axis in (0, 1))

    A = Stack(
        Linear(sampled_spectrum, truth.shape, complex, args=mask, check=False),
        Linear(differences, truth.shape, complex, check=False),
    )
    return Example(Problem(A, Space(), Product([data, L1Ball(0, variation)], A.sizes)), truth=truth)


def sparse_recovery(m: int = 128, n: int = 512, nonzeros: int = 16, *, noise: float = 0.0, seed: int = 0) -> Example:
    """Compressed sensing: a vector that fits m Gaussian measurements, in the l1 ball of the sparse truth.

    `noise` is the norm of the noise, as a fraction of that of the measurements.
    """
    m, n, nonzeros = as_count(m, "m", 1), as_count(n, "n", 1), as_count(nonzeros, "nonzeros")
    if nonzeros > n:
        raise ValueError(f"nonzeros must be at most n = {n}, not {nonzeros}.")
    rng = np.random.default_rng(as_count(seed, "seed"))
    A = rng.normal(size=(m, n)) / np.sqrt(m)
    truth = rng.permutation(np.r_[rng.normal(size=nonzeros), np.zeros(n - nonzeros)])
    data = within_noise(A @ truth, rng.normal(size=m), noise)
    return Example(Problem(A, L1Ball(0, np.abs(truth).sum()), data), truth=truth)


def sampled_spectrum(x: Array, mask: Array) -> Array:
    """The unitary Fourier transform, with zeros where it is not measured."""
    return jnp.where(mask, jnp.fft.fft2(x, norm="ortho"), 0)


def differences(x: Array) -> Array:
    """Each pixel less its neighbour above, and less its neighbour to the left, wrapping round."""
    return jnp.stack([x - jnp.roll(x, 1, axis) for axis in (0, 1)])


def within_noise(clean: np.ndarray, error: np.ndarray, noise: float) -> Ball:
    """The ball about the noisy data whose radius is the noise's norm, so that the clean data lies on its boundary."""
    require_size(noise, "noise")
    radius = noise * np.linalg.norm(clean)
    return Ball((clean + radius * error / np.linalg.norm(error)).astype(clean.dtype), radius)


def _frequencies(shape: tuple[int, ...], fraction: float, rng: np.random.Generator) -> np.ndarray:
    """A mask that always holds the mean, and picks the rest with weights that fall like 1/frequency²."""
    rows, columns = map(np.fft.fftfreq, shape)
    priority = rng.exponential(size=shape) * (rows[:, None] ** 2 + columns**2)
    return priority <= np.quantile(priority, fraction)


def _mri_slice() -> np.ndarray:
    from matplotlib.cbook import get_sample_data

    with gzip.open(str(get_sample_data("s1045.ima.gz", asfileobj=False))) as file:
        image = np.frombuffer(file.read(), ">u2").reshape(256, 256)
    return image / image.max()

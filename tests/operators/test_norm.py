"""The norm: exact for small operators, and for large ones never below the truth nor far above it."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from sfpjax.operators import Dense, Linear, Sparse

SIZE = 5000


def assert_safe(estimate, truth, slack=0.01):
    assert truth * (1 - 100 * np.finfo(estimate.dtype).eps) <= estimate <= truth * (1 + slack)


@pytest.mark.parametrize("scale", [1, 0, 1e-200, 1e200])
def test_a_row_that_annihilates_the_vector_of_ones(scale):
    assert Dense([[scale, -scale]]).norm() == pytest.approx(scale * np.sqrt(2), rel=1e-15, abs=0)


SPECTRA = {
    "zero": np.zeros(SIZE),
    "flat": np.full(SIZE, 3.0),
    "mask": np.arange(SIZE) % 2.0,
    "rank one": np.eye(1, SIZE, 77)[0],
    "even": np.linspace(0, 1, SIZE),
    "crowded at the top": 1 - np.linspace(0, 1, SIZE) ** 4,
    "one just above the rest": np.r_[np.linspace(0, 1, SIZE - 1), 1.01],
    "one just above a plateau": np.r_[np.ones(SIZE - 1), 1.0001],
    "huge": np.geomspace(1, 1e30, SIZE),
    "tiny": np.geomspace(1e-30, 1e-25, SIZE),
}


@pytest.mark.sample("*-float64", "crowded*")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SPECTRA)
def test_estimates_are_safe_whatever_the_spectrum(name, dtype, rng):
    for _ in range(5):
        values = rng.permutation(SPECTRA[name]).astype(dtype)
        estimate = Linear(jnp.multiply, SIZE, args=values, check=False).norm()
        assert estimate.dtype == dtype
        assert_safe(estimate, values.max())


def test_finite_differences():
    assert_safe(Linear(jnp.diff, SIZE, check=False).norm(), 2 * np.cos(np.pi / (2 * SIZE)))


def test_a_masked_fourier_transform(rng):
    mask = rng.random((32, 32)) < 0.3
    assert_safe(Linear(lambda x: mask * jnp.fft.fft2(x), mask.shape, complex, check=False).norm(), 32, slack=1e-12)


def test_a_short_convolution():
    gains = np.arange(1, 5) + 1j
    A = Linear(lambda x: jnp.fft.ifft(gains * jnp.fft.fft(x)), 4, complex, check=False)
    assert A.norm() == pytest.approx(abs(gains).max())


def test_a_sparse_matrix(rng):
    matrix = scipy.sparse.random_array((300, 200), density=0.02, rng=rng, data_sampler=rng.standard_normal)
    assert_safe(Sparse(matrix).norm(), np.linalg.norm(matrix.toarray(), 2))


def test_a_surveying_matrix(data):
    matrix = scipy.io.mmread(next((data / "least-squares").glob("illc1033.mtx*")))
    assert_safe(Sparse(matrix).norm(), np.linalg.norm(matrix.toarray(), 2))

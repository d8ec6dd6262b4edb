"""Every kind of operator, against its matrix written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse as jax_sparse

from sfpjax import Problem
from sfpjax.operators import Compose, Dense, Diagonal, Identity, Linear, Sparse, Stack, check_adjoint
from sfpjax.sets import Space

_rng = np.random.default_rng(0)
M, N = _rng.normal(size=(4, 6)), _rng.normal(size=(5, 4))
Z = M + 1j * _rng.normal(size=M.shape)
FOURIER = np.kron(np.fft.fft(np.eye(2)), np.fft.fft(np.eye(3)))
DIFFERENCE = np.kron(np.eye(2), np.diff(np.eye(3), axis=0))

# Each entry: a way to build the operator, and its matrix.
CASES = {
    "dense": (lambda: Dense(M), M),
    "dense float32": (lambda: Dense(M.astype(np.float32)), M.astype(np.float32)),
    "dense complex": (lambda: Dense(Z), Z),
    "adjoint": (lambda: Dense(Z).H, Z.conj().T),
    "sparse complex": (lambda: Sparse(scipy.sparse.csc_array(Z)), Z),
    "diagonal": (lambda: Diagonal(Z), np.diag(Z.ravel())),
    "identity": (lambda: Identity((2, 3)), np.eye(6)),
    "function": (lambda: Linear(jnp.diff, (2, 3)), DIFFERENCE),
    "complex function": (lambda: Linear(jnp.fft.fft2, (2, 3), complex), FOURIER),
    "given adjoint": (lambda: Linear(lambda x, m: m @ x, 6, adjoint=lambda y, m: m.T @ y, args=M), M),
    "compose": (lambda: Compose(N, scipy.sparse.csr_array(M), Identity((2, 3))), N @ M),
    "compose complex": (lambda: Compose(Z, Linear(jnp.fft.fft2, (2, 3), complex)), Z @ FOURIER),
    "stack": (lambda: Stack(M, Linear(jnp.diff, (2, 3)), Identity(6)), np.vstack([M, DIFFERENCE, np.eye(6)])),
    "nested": (lambda: Compose(Stack(Z, M).H, Stack(M, Z)), Z.conj().T @ M + M.T @ Z),
}


@jax.jit
def products(A, xs, ys):
    return A @ xs[0], A.H @ ys[0], jax.vmap(lambda x: A @ x)(xs), jax.vmap(lambda y: A.H @ y)(ys), A.to_dense()


def assert_acts_as(A, matrix, rng):
    def draw(shape):
        x = rng.normal(size=(3, *shape, 2)) @ [1, 1j]
        return (x if np.iscomplexobj(matrix) else x.real).astype(matrix.dtype)

    xs, ys = draw(A.in_shape), draw(A.out_shape)
    images = (xs.reshape(3, -1) @ matrix.T).reshape(ys.shape)
    backs = (ys.reshape(3, -1) @ matrix.conj()).reshape(xs.shape)
    assert A.shape == matrix.shape
    for found, expected in zip(products(A, xs, ys), (images[0], backs[0], images, backs, matrix), strict=True):
        np.testing.assert_allclose(found, expected, atol=300 * np.finfo(matrix.dtype).eps, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_products_and_adjoints_match_the_matrix(name, rng):
    build, matrix = CASES[name]
    assert_acts_as(build(), matrix, rng)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dense float32", "sparse complex", "diagonal", "identity", "stack", "nested"])
def test_small_norms_are_exact(name):
    build, matrix = CASES[name]
    assert build().norm() == pytest.approx(np.linalg.norm(matrix, 2), rel=20 * float(np.finfo(matrix.dtype).eps))


def test_a_function_from_real_to_complex_has_a_real_adjoint(rng):
    A, y = Linear(jnp.fft.fft2, (2, 3)), rng.normal(size=(2, 3, 2)) @ [1, 1j]
    np.testing.assert_allclose((A.H @ y).ravel(), (FOURIER.conj().T @ y.ravel()).real, strict=True)
    stacked = Stack(A, Z)
    assert check_adjoint(stacked) < 1e-14
    matrix = np.vstack([FOURIER, Z])
    assert stacked.norm() == pytest.approx(np.linalg.norm(np.vstack([matrix.real, matrix.imag]), 2))


def ragged():
    """Empty rows and columns, one long row, repeated entries and a stored zero."""
    rows, columns = np.r_[[1] * 38, 3, 3, 3, 4], np.r_[1:39, 5, 5, 7, 2]
    return scipy.sparse.coo_array((np.r_[1.0:42, 0], (rows, columns)), shape=(6, 40))


def as_bcoo(coo, padding=0):
    indices = np.vstack([np.column_stack(coo.coords), np.tile(coo.shape, (padding, 1))])
    return jax_sparse.BCOO((jnp.asarray(np.r_[coo.data, np.zeros(padding)]), jnp.asarray(indices)), shape=coo.shape)


@pytest.mark.parametrize(
    "convert",
    [
        *(scipy.sparse.coo_matrix, scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.lil_array),
        lambda coo: coo.astype(int),
        as_bcoo,
        lambda coo: as_bcoo(coo, padding=3),
        lambda coo: jax_sparse.BCSR.from_scipy_sparse(coo.tocsr()),
    ],
)
def test_sparse_formats(convert, rng):
    assert_acts_as(Problem(convert(ragged()), Space(), Space()).A, ragged().toarray(), rng)


def test_a_sparse_matrix_without_entries(rng):
    assert_acts_as(Sparse(scipy.sparse.csr_array((3, 2))), np.zeros((3, 2)), rng)


def test_a_traced_sparse_matrix(rng):
    x, y, dense = rng.normal(size=40), rng.normal(size=6), ragged().toarray()
    image, back = jax.jit(lambda m: (Sparse(m) @ x, Sparse(m).H @ y))(as_bcoo(ragged(), padding=3))
    np.testing.assert_allclose(image, dense @ x)
    np.testing.assert_allclose(back, dense.T @ y)


def test_sparse_values_and_points_can_be_mapped_together(rng):
    pattern = ragged().tocsr()
    values, xs = rng.normal(size=(2, pattern.nnz)), rng.normal(size=(3, 40))
    found = jax.jit(jax.vmap(lambda v: jax.vmap(lambda x: Sparse(pattern, v) @ x)(xs)))(values)
    for v, images in zip(values, found, strict=True):
        matrix = scipy.sparse.csr_array((v, pattern.indices, pattern.indptr), pattern.shape)
        np.testing.assert_allclose(images, xs @ matrix.T, atol=1e-14)


def test_a_right_adjoint_passes_the_check():
    assert check_adjoint(Z) < 1e-14
    assert check_adjoint(Linear(lambda x: 0 * x, 3)) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fn", "adjoint", "dtype"),
    [
        (lambda x: x + 1, None, float),
        (jnp.abs, None, float),
        (jnp.cumsum, jnp.cumsum, float),
        (lambda x: 2 * x, lambda y: 2.01 * y, float),
        (jnp.fft.fft, jnp.fft.ifft, complex),
        (lambda x: 1j * x, lambda y: 1j * y, complex),
    ],
)
def test_a_wrong_adjoint_or_a_nonlinear_function_is_caught(fn, adjoint, dtype):
    with pytest.raises(ValueError, match="either the function is not linear, or the adjoint is wrong"):
        Linear(fn, 1000, dtype, adjoint=adjoint)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Stack(scipy.sparse.linalg.aslinearoperator(M)), TypeError, r"cannot be traced.*Linear\(fn, shape\)"),
        (lambda: Stack(jnp.cumsum), TypeError, r"needs the shape of x.*Linear\(fn, shape\)"),
        (lambda: Linear(np.fft.fft, 3), TypeError, "Linear's fn must use jax.numpy"),
        (lambda: Linear(jnp.fft.fft, 3, adjoint=np.fft.ifft), TypeError, "Linear's adjoint must use jax.numpy"),
        (lambda: Linear(lambda x: (x, x), 3), TypeError, "must return one array"),
        (lambda: Linear(jnp.diff, 3, adjoint=jnp.diff), ValueError, r"adjoint must return shape \(3,\)"),
        (lambda: Linear(jnp.diff, 2.5), ValueError, "Linear's shape must be a positive integer"),
        (lambda: Linear(jnp.diff, 6, check=False) @ Z[0], TypeError, "dtype=complex"),
        (lambda: Dense([1, 2]), ValueError, "A must be a matrix"),
        (lambda: Dense([[1, np.nan]]), ValueError, "A must be finite; got nan at index 0, 1"),
        (lambda: Dense(M) @ np.ones(4), ValueError, r"takes arrays of shape \(6,\), not \(4,\)"),
        (lambda: Dense(N) @ Dense(M), TypeError, "use Compose"),
        (lambda: Dense(Z).T, TypeError, "its adjoint is A.H"),
        (lambda: Sparse(scipy.sparse.csr_array([[np.inf]])), ValueError, "must be finite"),
        (lambda: Diagonal(2), ValueError, "Diagonal's values must be an array"),
        (lambda: Identity(0), ValueError, "Identity's shape"),
        (lambda: Compose(M, N), ValueError, r"takes shape \(6,\), but .* gives \(5,\)"),
        (lambda: Stack(M, N), ValueError, r"must all take the same x, but they take shapes \(6,\), \(4,\)"),
        (lambda: Stack([M, Identity(6)]), TypeError, r"one by one: Stack\(A, B\)"),
        (lambda: Stack(), ValueError, "at least one operator"),
    ],
)
def test_nonsense_is_refused_with_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_operators_print_on_one_line():
    assert repr(Identity(4)) == "Identity(4)"
    assert repr(Compose(N, Dense(M.T).H, Identity((2, 3)))) == (
        "Compose(Dense(float64[5, 4]), Dense(float64[6, 4]).H, Identity((2, 3)))"
    )
    assert repr(Stack(Diagonal([1, 2]), Linear(jnp.fft.fft, 2, check=False))) == (
        "Stack(Diagonal([1, 2]), Linear(fft, real[2] → complex[2]))"
    )

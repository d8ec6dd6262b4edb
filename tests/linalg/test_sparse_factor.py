import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sparse
from jax.experimental.sparse import BCOO

from sfpjax._linalg import Gram, NormalEquations, ShiftedFactors, SparseCholesky, sparse_analysis, sparse_fill
from sfpjax._linalg._ordering import widest_cut
from sfpjax.operators import Diagonal, Sparse, Stack, as_matrix


def mesh(side):
    """The five-point Laplacian at the inner points of a square."""
    second = sparse.diags_array([-1.0, 2, -1], offsets=[0, 1, 2], shape=(side - 2, side))
    inner = sparse.eye_array(side - 2, side, k=1)
    return sparse.csr_array(sparse.kron(second, inner, "coo") + sparse.kron(inner, second, "coo"))


def chain(length):
    return sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(length - 1, length)).tocsr()


def matrix_of(A, below=None):
    operator = Sparse(A) if sparse.issparse(A) else A
    return as_matrix(operator, np.zeros((0, A.shape[1])) if below is None else below)


def with_repeats(A):
    """Each entry stored as two halves, and some padding."""
    A = A.tocoo()
    indices = np.vstack([np.c_[A.row, A.col]] * 2 + [[A.shape]])
    return Sparse(BCOO((jnp.asarray(np.r_[A.data, A.data, 14] / 2), jnp.asarray(indices)), shape=A.shape))


@pytest.mark.sample("mesh", "stack*")
@pytest.mark.parametrize("kind", ["mesh", "repeats", "stack with long rows"])
def test_the_factor_alone_solves_a_batch_of_weighted_systems(kind, rng):
    if kind == "stack with long rows":
        A, below = Stack(chain(1100), Diagonal(rng.normal(size=1100))), rng.normal(size=(2, 1100))
        lines = np.vstack([chain(1100).toarray(), np.diag(A.parts[1].values), below])
    else:
        A, below, lines = with_repeats(mesh(20)) if kind == "repeats" else mesh(20), None, mesh(20).T.toarray()
    weights, (diagonal, v) = 10 ** rng.uniform(-2, 2, (2, len(lines))), rng.uniform(0.1, 1, (2, lines.shape[1]))

    def solve(weights):
        solver = SparseCholesky(matrix_of(A, below))
        assert solver.plan.long_lines == (0 if below is None else 2)
        return solver.solve(solver.factor(diagonal, weights), v)

    for found, own in zip(jax.jit(jax.vmap(solve))(weights), weights, strict=True):
        expected = np.linalg.solve(np.diag(diagonal) + lines.T * own @ lines, v)
        np.testing.assert_allclose(found, expected, atol=1e-9 * abs(expected).max())


def test_a_singular_matrix_is_regularized(rng):
    A = sparse.vstack([mesh(14), mesh(14)[:40] / 3, mesh(14)[:9] + mesh(14)[1:10]]).tocsr()
    image = A @ rng.normal(size=A.shape[1])

    @jax.jit
    def multipliers(image):
        solver = SparseCholesky(matrix_of(A))
        return solver.solve(solver.factor(1e-300, None), image)

    np.testing.assert_allclose(A.T @ multipliers(image), np.linalg.lstsq(A.toarray(), image)[0], atol=1e-8)


def test_refinement_removes_the_error_of_an_inexact_factor(rng):
    A, v = chain(200), rng.normal(size=199)

    @jax.jit
    def solve(shift):
        M = matrix_of(A)
        return ShiftedFactors(SparseCholesky(M), jnp.array([1.0, 9])).factorize(Gram(M._apply, M._adjoint, shift))(v)

    np.testing.assert_allclose(solve(1.01), np.linalg.solve(1.01 * np.eye(199) + A @ A.T, v), atol=1e-9)


def test_the_derivative_in_the_values_is_that_of_the_solution(rng):
    A = chain(200)
    g, weights, direction = rng.normal(size=399), rng.uniform(1, 2, 399), rng.normal(size=A.nnz)

    def found(values):
        M = matrix_of(Sparse(A, values))
        return NormalEquations(M, jnp.ones(200)).factorize(M, weights)(g, 0.0)[:200].sum()

    def expected(values):
        graph = np.vstack([np.eye(200), sparse.csr_array((values, A.indices, A.indptr)).toarray()])
        return np.linalg.solve(graph.T * weights @ graph, -graph.T @ g).sum()

    difference = (expected(A.data + 1e-5 * direction) - expected(A.data - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.grad(found))(A.data) @ direction, difference, rtol=1e-6)


def test_a_chain_is_eliminated_in_few_steps_and_its_analysis_is_kept():
    analysis = sparse_analysis(matrix_of(chain(4000)))
    assert len(analysis.plan.substitution[0]) < 50
    assert sparse_analysis(matrix_of(3 * chain(4000))) is analysis


def test_a_matrix_that_fills_in_gets_no_sparse_factor(rng):
    assert sparse_analysis(matrix_of(sparse.random_array((300, 600), density=0.1, rng=rng))) is None
    slightly_sparse = sparse.random_array((600, 1200), density=0.008, rng=rng)
    assert sparse_analysis(matrix_of(slightly_sparse))
    assert sparse_fill(Sparse(slightly_sparse)) is None
    assert sparse_fill(Sparse(chain(301))).numbers < 300**2 / 3


def test_a_random_matrix_has_a_wide_cut_but_a_mesh_with_hubs_and_a_tree_have_none(rng):
    tree = sparse.csr_array((np.ones(7200), (np.r_[:3600, :3600], np.r_[1:3601, np.arange(3600) // 3])))
    hubs = sparse.vstack([mesh(60), sparse.random_array((5, 3600), density=0.2, rng=rng)], "csr")
    assert widest_cut(sparse.random_array((3600, 7200), density=0.001, format="csr", rng=rng)) > 1800
    assert max(widest_cut(tree), widest_cut(hubs)) < 4 * 60

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from sfpjax._core import Pair
from sfpjax._linalg import Cholesky, Inverse, NormalEquations, ScaledOperator, Spectral, conjugate_gradients
from sfpjax.operators import Dense, Sparse, as_matrix

SHAPES = [(4, 7), (7, 4)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("solver_of", "shift"), [(Spectral, 0.3), (Inverse.of, 1.0)])
def test_each_solver_projects_onto_a_complex_graph(solver_of, shift, shape, rng):
    A, x, y = (rng.normal(size=(*size, 2)) @ [1, 1j] for size in (shape, shape[1:], shape[:1]))
    units = Pair(*(rng.uniform(0.1, 10, size) for size in shape[::-1]))

    @jax.jit
    def project(operator):
        scaled = ScaledOperator(operator, units, A.dtype)
        return scaled.project(solver_of(scaled), Pair(x, y), A @ x - y, shift)

    of_x = shift**0.5 / units.x
    expected = np.linalg.lstsq(np.vstack([np.diag(of_x), A / units.y[:, None]]), np.r_[of_x * x, y / units.y])[0]
    for found, wanted in zip(project(Dense(A)), (expected, A @ expected, A @ expected - y), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_normal_equations_minimize_over_the_graph(shape, rng):
    M, g, weights = rng.normal(size=shape), rng.normal(size=sum(shape)), 10 ** rng.uniform(-2, 2, sum(shape))
    found = jax.jit(lambda M: NormalEquations(M, jnp.ones(shape[1])).factorize(M, weights)(g, 0.0))(Dense(M))
    graph = np.vstack([np.eye(shape[1]), M])
    np.testing.assert_allclose(found, graph @ np.linalg.solve(graph.T * weights @ graph, -graph.T @ g), rtol=1e-8)


def test_conjugate_gradients_solve_a_singular_system_and_skip_a_run_that_is_not_due(rng):
    B = rng.normal(size=(6, 3))
    G, b = jnp.asarray(B @ B.T), B @ rng.normal(size=3)

    def solve(due):
        return conjugate_gradients(lambda v: G @ v, jnp.asarray(b), lambda v: v, lambda r: r @ r < 1e-24, 20, due)

    solved, skipped = jax.jit(jax.vmap(solve))(jnp.array([True, False]))
    np.testing.assert_allclose(solved, np.linalg.pinv(G, rcond=1e-10) @ b, atol=1e-10)
    assert not skipped.any()


@pytest.mark.parametrize(
    ("shape", "density", "way"), [((90, 700), 0.03, "pairs"), ((60, 9), 0.5, "blocks"), ((90_000, 128), 0.1, "sample")]
)
def test_each_way_to_a_weighted_gram_matrix(shape, density, way, rng):
    A = scipy.sparse.random_array(shape, density=density, rng=rng)
    lines, weights = A if shape[0] > shape[1] else A.T, 10 ** rng.uniform(-3, 3, max(shape))

    @jax.jit
    def found(A):
        gram = Cholesky(as_matrix(A, jnp.zeros((0, shape[1]))))
        assert gram.way == way
        shares = gram.sample(jnp.asarray(weights))
        return jnp.triu(gram.upper(weights if shares is None else weights * shares))

    exact = np.triu((lines.T @ (lines * weights[:, None])).toarray())
    assert np.linalg.norm(found(Sparse(A)) - exact) <= (0.05 if way == "sample" else 1e-14) * np.linalg.norm(exact)

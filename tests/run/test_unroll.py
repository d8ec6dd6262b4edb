import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from derivatives import Derivatives, arrays

import sfpjax as sfp
from sfpjax.methods import CQ, AdaptiveCQ, LinearizedDR
from sfpjax.operators import Compose, Diagonal, Linear, Sparse, Stack
from sfpjax.sets import Ball, Box, Point, Space

SCALAR = sfp.Problem([[1.0]], Space(), Point(0.0))


def three_steps(problem, method, x0):
    solution = sfp.unroll(problem, method, x0, 3, history=True)
    return solution.x, solution.residual, solution.history


def test_the_value_and_two_derivatives_of_three_steps():
    def x(gamma):  # (1 − γ)³
        return sfp.unroll(SCALAR, CQ(gamma), [1.0], 3).x[0]

    found = jax.jit(lambda gamma: (x(gamma), jax.grad(x)(gamma), jax.hessian(x)(gamma)))(0.5)
    np.testing.assert_allclose(found, [0.125, -0.75, 3.0], rtol=1e-14)


@pytest.mark.sample("0", "23")
@pytest.mark.parametrize("steps", [0, 1, 12, 23])  # 23 fills no whole number of blocks
def test_exactly_so_many_steps_are_taken_and_recorded(steps):
    solution = sfp.unroll(SCALAR, CQ(0.5), [1.0], steps, tol=1e-3, history="x")
    assert solution.steps == steps and solution.x[0] == solution.residual == 0.5**steps
    assert solution.status == (sfp.Status.FEASIBLE if steps > 9 else sfp.Status.MAX_STEPS)
    np.testing.assert_array_equal(solution.history[:, 0], 0.5 ** np.arange(steps + 1))


def test_each_entry_of_a_schedule_has_its_own_derivative_and_the_last_is_held():
    gamma = np.array([0.1, 0.2, 0.3])
    gradient = jax.jit(jax.grad(lambda gamma: sfp.unroll(SCALAR, CQ(gamma), [1.0], 23).x[0]))(gamma)
    np.testing.assert_allclose(gradient, -0.9 * 0.8 * 0.7**21 * np.array([1, 1, 21]) / (1 - gamma), rtol=1e-12)


def test_a_schedule_that_closes_over_what_is_differentiated():
    gradient = jax.jit(jax.grad(lambda a: sfp.unroll(SCALAR, CQ(lambda k: a / (k + 1)), [1.0], 2).x[0]))(0.5)
    assert gradient == pytest.approx(-1.5 + 0.5)  # of (1 − a)(1 − a/2)


def blur(x, kernel):
    return jnp.fft.ifft(jnp.fft.fft(x) * kernel)


@pytest.mark.thorough
def test_the_values_of_sparse_diagonal_and_composed_operators(rng):
    sparse = Sparse(scipy.sparse.random_array((5, 4), density=0.5, rng=rng))
    problem = sfp.Problem(
        Stack(Compose(sparse, Diagonal(rng.normal(size=4))), np.eye(4)), Ball(0.0, 2.0), Box(1.0, 2.0)
    )
    gradient, _, _ = Derivatives(three_steps).check(problem, AdaptiveCQ(), rng.normal(size=4))
    assert all(leaf.any() for leaf in jax.tree.leaves(gradient.A))


@pytest.mark.slow
def test_sparse_values_shared_by_a_batch_have_the_dense_gradient(rng):
    pattern, starts = scipy.sparse.random_array((5, 4), density=0.5, rng=rng, format="csr"), rng.normal(size=(3, 4))

    def loss(A):
        problem = sfp.Problem(A, Space(), Point(1.0))
        return jax.vmap(lambda x0: sfp.unroll(problem, CQ(0.2), x0, 3).residual)(starts).sum()

    sparse = jax.jit(jax.grad(lambda values: loss(Sparse(pattern, values=values))))(pattern.data)
    np.testing.assert_allclose(sparse, jax.jit(jax.grad(loss))(pattern.toarray())[pattern.nonzero()], rtol=1e-10)


@pytest.mark.thorough
def test_a_complex_operators_own_parameters_and_the_default_step_that_follows_its_norm(rng):
    kernel, start = (rng.normal(size=(4, 2)) @ [1, 1j] for _ in range(2))
    problem = sfp.Problem(Linear(blur, 4, complex, args=kernel), Ball(0.0, 1.0), Point(start[::-1]))
    gradient, _, _ = Derivatives(three_steps).check(problem, CQ(), start)
    assert gradient.A.args[0].all()


def test_gradients_stay_finite_long_after_a_run_has_converged():
    problem = sfp.Problem(np.float32([[1, 0], [0, 2]]), Space(), Point(0.0))
    run = jax.jit(jax.value_and_grad(lambda rho, x0: sfp.unroll(problem, AdaptiveCQ(rho), x0, 400).residual, (0, 1)))
    residual, gradient = run(np.float32(0.5), np.float32([1, 0]))
    assert residual < 1e-35 and all(np.isfinite(leaf).all() and leaf.dtype == np.float32 for leaf in gradient)


@pytest.mark.slow
def test_a_bad_start_spoils_no_gradient_that_the_batch_shares(rng):
    problem = sfp.Problem(rng.normal(size=(2, 3)), Ball(0.0, 1.0), Box(1.0, 2.0))

    @eqx.filter_jit
    @eqx.filter_grad(has_aux=True)
    def first_only(shared, starts):
        runs = jax.vmap(lambda x0: sfp.unroll(*shared, x0, 3))(starts)
        return runs.residual[0], runs.status

    shared, starts = arrays((problem, LinearizedDR())), rng.normal(size=(3, 3))
    clean, _ = first_only(shared, starts)
    mixed, status = first_only(shared, starts * [[1], [np.nan], [np.inf]])
    assert list(status[1:]) == [sfp.Status.NONFINITE] * 2
    assert clean[1].rho != 0 and eqx.tree_equal(clean, mixed)


@pytest.mark.slow
def test_memory_grows_like_the_root_of_the_steps(rng):
    problem, starts = sfp.Problem(rng.normal(size=(20, 50)), Ball(0.0, 1.0), Box(1.0, 2.0)), np.ones((64, 50))

    def memory(steps):
        def loss(gamma):
            return jax.vmap(lambda x0: sfp.unroll(problem, CQ(gamma), x0, steps).residual)(starts).sum()

        return jax.jit(jax.grad(loss)).lower(0.01).compile().memory_analysis().temp_size_in_bytes

    short, long = memory(100), memory(10_007)  # a prime, which fills no whole number of blocks
    assert long < 11 * short and long < 10_007 * starts.nbytes / 10


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="static argument"):
        jax.jit(lambda steps: sfp.unroll(SCALAR, CQ(), None, steps))(3)
    with pytest.raises(ValueError, match="steps must be a whole number"):
        sfp.unroll(SCALAR, CQ(), None, -1)
    with pytest.raises(ValueError, match="Did you mean 'residual'"):
        sfp.unroll(SCALAR, CQ(), None, 3, history="residuals")

"""The derivative of `solve`: that of the steps taken, with their number held fixed."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from derivatives import Derivatives, arrays

import sfpjax as sfp
from sfpjax.methods import CQ, LinearizedDR
from sfpjax.sets import Ball, Box, LevelSet, Point, Space

SCALAR = sfp.Problem([[1.0]], Space(), Point(0.0))


def halving(gamma, x0, **options):
    """x = x0 (1 − γ)ⁿ after n steps."""
    return sfp.solve(SCALAR, CQ(gamma), x0, tol=1e-3, **options)


@pytest.mark.slow
@pytest.mark.sample("residual")
@pytest.mark.parametrize("stop", ["residual", "step"])
def test_each_run_of_a_batch_has_the_derivative_of_its_own_steps(stop):
    def x(gamma, x0):
        solution = halving(gamma, x0, stop=stop, max_steps=300)
        return solution.x[0], solution.steps

    gamma, x0 = np.array([0.5, 0.5, 0.05, 0.002]), np.array([0.0, 1.0, 1.0, 9.0])
    (by_gamma, by_start), n = jax.jit(jax.vmap(jax.grad(x, (0, 1), has_aux=True)))(gamma, x0)
    assert n[0] == (stop == "step") and n[1] == 10 and n[3] == 300
    np.testing.assert_allclose(by_gamma, -n * x0 * (1 - gamma) ** (n - 1), rtol=1e-12)
    np.testing.assert_allclose(by_start, (1 - gamma) ** n, rtol=1e-12)


@pytest.mark.slow
def test_without_jit_and_to_second_order():
    assert jax.grad(jax.grad(lambda gamma: halving(gamma, 1.0).x[0]))(0.5) == pytest.approx(90 * 0.5**8)


def test_the_history_has_derivatives_up_to_the_end_of_the_run():
    jacobian = jax.jit(jax.jacfwd(lambda gamma: halving(gamma, 1.0, max_steps=15, history=True).history))(0.5)
    k = np.arange(16)
    np.testing.assert_allclose(jacobian, np.where(k <= 10, -k * 0.5 ** (k - 1.0), 0))


@pytest.mark.slow
@pytest.mark.sample("default")
@pytest.mark.parametrize("method", [LinearizedDR(), None], ids=["LinearizedDR", "default"])
def test_both_modes_match_finite_differences(method, rng):
    problem = sfp.Problem(rng.normal(size=(3, 4)), Ball(np.zeros(4), 2.0), Box(np.full(3, 0.5), np.ones(3)))
    run = Derivatives(lambda *args: sfp.solve(*args, tol=1e-2).x)
    gradient, _, _ = run.check(problem, method, 3 * rng.normal(size=4), step=1e-7, rtol=1e-5)
    assert gradient.A.matrix.all()


@pytest.mark.slow
def test_runs_that_finish_or_fail_spoil_no_gradient_that_the_batch_shares(rng):
    problem = arrays(sfp.Problem(rng.normal(size=(2, 3)), Space(), Box(-1.0, 1.0)))

    @eqx.filter_jit
    @eqx.filter_grad(has_aux=True)
    def first_only(problem, gamma, starts):
        runs = jax.vmap(lambda gamma, x0: sfp.solve(problem, CQ(gamma), x0, tol=1e-3))(gamma, starts)
        return runs.x[0].sum(), runs.status

    starts = np.tile(10 * rng.normal(size=3), (5, 1))
    clean, _ = first_only(problem, np.full(5, 0.1), starts)
    mixed, status = first_only(problem, np.array([0.1, 0.1, 0.1, 1e3, np.nan]), starts * [[1], [0], [np.nan], [1], [1]])
    assert list(status) == [sfp.Status.FEASIBLE] * 2 + [sfp.Status.NONFINITE] * 3
    assert clean.A.matrix.any() and eqx.tree_equal(clean, mixed)


@pytest.mark.thorough
def test_an_infeasible_runs_residual_has_the_derivative_of_the_gap():
    def residual(target):
        solution = sfp.solve(sfp.Problem([[1.0]], Box(0.0, 1.0), Point(target)))
        return solution.residual, solution.status

    slope, status = jax.jit(jax.jacfwd(lambda t: residual(t)[0]))(3.0), residual(3.0)[1]
    assert status == sfp.Status.INFEASIBLE
    assert slope == pytest.approx((residual(3.0 + 1e-6)[0] - residual(3.0 - 1e-6)[0]) / 2e-6)


def test_a_users_function_may_close_over_what_is_differentiated():
    def x(bound):
        return sfp.solve(sfp.Problem([[2.0]], Space(), LevelSet(lambda y: y[0] - bound)), CQ(0.25), [5.0]).x[0]

    assert jax.jit(jax.value_and_grad(x))(3.0) == (1.5, 0.5)


def test_those_who_do_not_differentiate_compile_one_loop():
    assert jax.jit(halving).lower(0.5, 1.0).as_text().count("stablehlo.while") == 1


def test_a_shared_matrix_is_not_stored_once_for_each_run_or_step(rng):
    A, starts = rng.normal(size=(300, 400)), rng.normal(size=(8, 400))

    def loss(A):
        problem = sfp.Problem(A, Space(), Box(-1.0, 1.0))
        return jnp.sum(jax.vmap(lambda x0: sfp.solve(problem, CQ(1e-3), x0, tol=1e-3, max_steps=400).x)(starts))

    assert jax.jit(jax.grad(loss)).lower(A).compile().memory_analysis().temp_size_in_bytes < 8 * A.nbytes


def test_a_traced_max_steps_can_be_run_but_not_differentiated():
    def x(gamma, max_steps):
        return halving(gamma, 1.0, max_steps=max_steps).x[0]

    assert jax.jit(x)(0.5, 2) == 0.25
    with pytest.raises(TypeError, match="make max_steps a static argument"):
        jax.jit(jax.grad(x))(0.5, 2)

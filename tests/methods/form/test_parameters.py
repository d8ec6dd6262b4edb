"""Schedules, proven ranges, nonsense, and bounded searches."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import transcriptions as paper
from method_cases import BALL_AND_BOX, SOLUTION, STARTS, A, ball_and_box, iterates
from numpy.testing import assert_allclose

import sfpjax as sfp
from sfpjax import methods
from sfpjax.methods import CQ, AdaptiveLinearizedDR, DoubleProjection, DouglasRachford, LinearizedDR
from sfpjax.methods._form._ranges import warn_about_parameters
from sfpjax.sets import Ball, Box, HalfSpace, Point, Space

L = np.linalg.norm(A, 2) ** 2


@pytest.mark.parametrize(
    ("gamma", "values"),
    [
        (None, [1 / L] * 4),
        ([0.3, 0.1, 0.2], [0.3, 0.1, 0.2, 0.2]),
        (lambda k: 0.3 / (k + 1), [0.3, 0.15, 0.1, 0.075]),
        (optax.linear_schedule(0.3, 0.1, 2), [0.3, 0.2, 0.1, 0.1]),
    ],
    ids=["default", "array", "function", "optax"],
)
def test_a_schedule_gives_each_step_its_value(gamma, values):
    expected = [STARTS[-1]]
    for value in values:
        expected.append(paper.cq(BALL_AND_BOX, expected[-1], value))
    assert_allclose(iterates(CQ(gamma), ball_and_box(), STARTS[-1:], 4)[0], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "parameter", "low", "high"),
    [
        ("CQ", "gamma", 0, 2 / L),
        ("AdaptiveCQ", "rho", 0, 2),
        ("Polyak", "rho", 0, 2),
        ("SplitStep", "mu", 0, 1),
        ("SplitStep", "sigma", 0, 1),
        ("GeneralSplitting", "gamma", 0, 2),
        ("DouglasRachford", "alpha", 0, 2),
        ("GeneralLinearizedDR", "alpha", 0, 1),
        ("LinearizedDR", "theta", 0, 2),
        ("LinearizedDR", "beta", 0, 1),
        ("AdaptiveLinearizedDR", "rho", 0, 2),
        ("GradientProjection", "alpha", 0, 2 / (2 + L)),
        ("AdaptiveGradientProjection", "lam", 0, 2),
        ("Simultaneous", "s", 0, 2),
        ("Extrapolated", "s", 0, 1),
        ("SSPA", "gamma", 0, 1 / L),
        ("DoubleProjection", "t", 0, 2),
        ("ModifiedDoubleProjection", "shrink", 0, 1),
        ("TTP", "step_size", 0, 2 / L),
        ("PartialTTP", "gamma", 0, 1),
    ],
)
def test_the_warning_starts_at_the_ends_of_the_proven_range(name, parameter, low, high):
    for inside in (low + 1e-6, high - 1e-6):
        warn_about_parameters(getattr(methods, name)(**{parameter: inside}), ball_and_box())
    for outside in (low, high + 1e-6):
        with pytest.warns(UserWarning, match=f"{name}: {parameter} = "):
            warn_about_parameters(getattr(methods, name)(**{parameter: outside}), ball_and_box())


def test_a_range_follows_the_parameters_before_it():
    assert methods.AdaptiveGradientProjection(a=3).ranges(ball_and_box())["lam"] == (0, 6)
    assert methods.GeneralLinearizedDR(lam=2).ranges(ball_and_box())["alpha"][1] == pytest.approx(2 / (1 + 2 * L))


def test_a_method_outside_its_ranges_warns_once_and_runs():
    with pytest.warns(UserWarning, match=r"theta = 2\.5 .* \(0, 2\); beta = 1\.2") as caught:
        solution = sfp.solve(ball_and_box(), LinearizedDR(theta=2.5, beta=1.2), STARTS[0], max_steps=1)
    assert [warning.filename for warning in caught] == [__file__]
    assert_allclose(solution.x, paper.hu_10(BALL_AND_BOX, STARTS[0], 2.5, 1.0, 1.2))


def test_an_array_is_judged_by_the_value_it_holds_and_a_function_by_its_first_values():
    warn_about_parameters(CQ([5.0, 0.1]), ball_and_box())
    for gamma in ([0.1, 5.0], lambda k: k / 100 + 0.1):
        with pytest.warns(UserWarning, match="gamma"):
            warn_about_parameters(CQ(gamma), ball_and_box())


def test_checks_step_aside_for_tracers():
    def run(low, high):
        return sfp.solve(ball_and_box(), AdaptiveLinearizedDR(beta_min=low, beta_max=high)).x

    assert jax.eval_shape(run, 7.0, np.nan).shape == (5,)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: CQ(np.nan), ValueError, "CQ's gamma must not be NaN"),
        (lambda: CQ([0.1, np.inf]), ValueError, "CQ's gamma must be finite"),
        (lambda: CQ(1j), ValueError, "CQ's gamma must be real"),
        (lambda: CQ([]), ValueError, "one value per step"),
        (lambda: CQ(np.ones((2, 2))), ValueError, "one value per step"),
        (lambda: CQ("0.5"), TypeError, "CQ's gamma must be a number"),
        (lambda: LinearizedDR(rho=None), TypeError, "LinearizedDR's rho"),
        (lambda: AdaptiveLinearizedDR(beta_min=0.8, beta_max=0.2), ValueError, "beta_min must be at most"),
        (lambda: DoubleProjection(max_trials=0), ValueError, "max_trials"),
        (lambda: DouglasRachford(max_inner=2.5), ValueError, "max_inner"),
        (lambda: sfp.solve(ball_and_box(), CQ(lambda k: 1 / math.sqrt(k + 1))), TypeError, "must use jax.numpy"),
        (lambda: sfp.solve(ball_and_box(), CQ(lambda k: jnp.ones(5))), ValueError, "one real number"),
    ],
)
def test_nonsense_is_refused_by_name(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_a_search_that_runs_out_of_trials_is_reported():
    def hits(gamma):
        return sfp.solve(ball_and_box(), DoubleProjection(gamma, max_trials=2), SOLUTION + 0.3, max_steps=1).bound_hits

    assert (hits(100.0), hits(0.01)) == (1, 0)


def test_a_search_with_no_answer_ends_and_leads_towards_the_solutions():
    """Dang's Lemma 3.1 fails outside C: here F(x) = 0 and F(P_C x) is not, so no β is accepted."""
    problem = sfp.Problem(np.eye(2), HalfSpace(np.array([1.0, 0]), 0), HalfSpace(np.array([-1.0, 1]), 0))
    solution = sfp.solve(problem, DoubleProjection(t=1.9), np.array([9.0, 1.0]), max_steps=1)
    assert solution.bound_hits == 1
    assert_allclose(solution.x, [0, 1])


def test_an_inner_solve_that_runs_out_of_steps_is_reported():
    def hits(lam):
        method = DouglasRachford(lam=lam, max_inner=30)
        return sfp.solve(ball_and_box(), method, STARTS[-1], max_steps=2).bound_hits

    assert (hits(100.0), hits(0.01)) == (2, 0)


@pytest.mark.thorough
def test_the_prox_has_second_derivatives_in_reverse_mode():
    # Here a step takes x to x/(1 + 4λ).
    problem = sfp.Problem(np.array([[2.0]]), Space(), Point(0.0))

    def answer(lam):
        return sfp.unroll(problem, DouglasRachford(lam=lam), np.ones(1), 2).x[0]

    assert jax.jit(jax.grad(jax.grad(answer)))(0.3) == pytest.approx(6 * 16 / 2.2**4, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CQ", "DouglasRachford", "Extrapolated", "PartialTTP"])
def test_a_zero_operator_gives_no_infinite_step(name):
    problem = sfp.Problem(np.zeros((2, 2)), Box(0, 1), Ball(0.0, 1.0))
    assert_allclose(iterates(getattr(methods, name)(), problem, np.full((1, 2), 2.0), 20)[0, -1], [1, 1])


def test_a_schedule_that_asks_for_more_than_the_step_is_told_so():
    with pytest.raises(TypeError, match="with the step alone"):
        sfp.solve(sfp.examples.bejenaru().problem, sfp.methods.CQ(lambda k, x: 0.1))

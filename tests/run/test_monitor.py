import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sfpjax as sfp
from sfpjax._run import as_monitor, make_request, start
from sfpjax.measures import mse, psnr, snr
from sfpjax.methods import CQ
from sfpjax.sets import Box, Point, Space

# Each step of CQ multiplies x by 1 − γ.
PROBLEM, X0 = sfp.Problem(np.eye(2), Space(), Point(0.0)), np.array([3.0, 4.0])
HALVES, NAN = 0.5 ** np.arange(4), np.nan


def plain_step(x, previous):
    return jnp.linalg.norm(x - previous)  # its derivative at 0 is NaN


@pytest.mark.slow
@pytest.mark.parametrize(
    ("history", "name", "values"),
    [
        ("step", "step", [NAN, *5 * HALVES[1:]]),
        (lambda x, truth=1.0: x - truth, "history", np.outer(HALVES, X0) - 1),
        (lambda x, problem, truth: problem.residual(x) < truth[0], "history", [0, 0, 1, 1]),
        (functools.partial(psnr, peak=1), "psnr", -10 * np.log10(np.mean((np.outer(HALVES, X0) - 2) ** 2, axis=1))),
    ],
)
def test_histories(history, name, values):
    solution = sfp.solve(PROBLEM, CQ(0.5), X0, tol=1, max_steps=5, history=history, truth=[2, 2])
    assert (solution.steps, solution.recorded) == (3, name)
    assert_allclose(solution.history[:4], values)
    assert np.isnan(solution.history[4:]).all()
    assert_allclose(sfp.unroll(PROBLEM, CQ(0.5), X0, 3, history=history, truth=[2, 2]).history, values)


@pytest.mark.slow
def test_the_history_of_steps_shows_what_the_rule_step_judged():
    problem = sfp.SplitEquality(np.eye(2), np.ones((2, 1)), Box(0, 1), Space())
    options = {"x0": (X0, [5.0]), "stop": "step", "tol": 1e-3, "max_steps": 60}
    steps, points = (sfp.solve(problem, CQ(), history=kind, **options) for kind in ("step", "x"))
    assert_allclose(steps.history[1:], np.linalg.norm(np.diff(np.hstack(points.history), axis=0), axis=1))
    assert steps.history[steps.steps] < 1e-3 <= steps.history[steps.steps - 1]


def test_a_rule_that_looks_back_is_not_asked_at_the_start():
    def rule(x, previous, truth):
        return plain_step(x, previous) < jnp.linalg.norm(truth)

    solutions = jax.vmap(lambda truth: sfp.solve(PROBLEM, CQ(0.5), X0, stop=rule, truth=truth))(np.diag([9.0, 1.0]))
    assert solutions.steps.tolist() == [1, 3]
    assert (solutions.status == sfp.Status.STOPPED).all()


def test_a_decorator_may_supply_an_argument():
    def below(x, bound):
        return x[0] < bound

    assert sfp.solve(PROBLEM, CQ(0.5), X0, stop=functools.wraps(below)(lambda x: below(x, 1))).steps == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "run", [functools.partial(sfp.solve, tol=1, max_steps=7), functools.partial(sfp.unroll, steps=3)]
)
def test_derivatives_reach_the_method_the_truth_and_what_a_function_captures(run):
    def total(gamma, truth, weight):
        def record(x, previous, truth):
            return weight * plain_step(x, previous) + mse(x, truth)

        return run(PROBLEM, CQ(gamma), X0, history=record, truth=truth).history[1:4].sum()

    def by_hand(gamma, truth, weight):
        points = jnp.outer((1 - gamma) ** jnp.arange(4), X0)
        return weight * 5 * (1 - (1 - gamma) ** 3) + jnp.sum((points[1:] - truth) ** 2) / 2

    found, wanted = (jax.jit(jax.grad(f, (0, 1, 2)))(0.5, jnp.array([1.0, -2.0]), 3.0) for f in (total, by_hand))
    assert_allclose(np.hstack(found), np.hstack(wanted))


def test_a_run_carries_no_previous_iterate_and_no_truth_unless_asked():
    def carried(history):
        request = make_request(PROBLEM, CQ(0.5), X0, monitor=as_monitor(history), truth=X0)
        return request.truth is not None, eqx.filter_eval_shape(start, request)[1].previous is not None

    assert [carried(history) for history in (True, jnp.sum, mse, "step")] == [(0, 0), (0, 0), (1, 0), (0, 1)]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"history": 3}, TypeError, "history must be True, False, a function"),
        ({"history": ["x"]}, TypeError, "history must be"),
        ({"history": "steps"}, ValueError, "Did you mean 'step'"),
        ({"history": lambda x: (x, x)}, TypeError, "a number or one array"),
        ({"history": np.linalg.norm}, TypeError, "history must use jax.numpy"),
        ({"history": psnr}, ValueError, "history asks for the truth"),
        ({"history": psnr, "truth": np.ones(3)}, ValueError, r"truth must have shape \(2,\)"),
        ({"stop": lambda x, prev: x[0] < prev[0]}, TypeError, "Did you mean 'previous'"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        sfp.solve(PROBLEM, CQ(0.5), **options)


def test_the_ready_made_measures(rng):
    x, truth = rng.normal(size=(2, 3, 4, 2)) @ [1, 1j]
    error = np.mean(np.abs(x - truth) ** 2)
    assert_allclose(mse(x, truth), error)
    assert_allclose(mse((x[0], x[1:]), (truth[0], truth[1:])), error)
    assert_allclose(snr(x, truth), 10 * np.log10(np.mean(np.abs(truth) ** 2) / error))
    assert_allclose(psnr(x, truth), 10 * np.log10(np.abs(truth).max() ** 2 / error))
    assert_allclose(psnr(np.uint8([0, 10]), np.uint8([10, 0]), 255), 20 * np.log10(25.5))
    assert psnr(x, x) == np.inf
    with pytest.raises(ValueError, match="the truth must too"):
        mse(x, truth[0])

"""`tune` without `steps` or `loss`: the fewest steps to the stopping rule."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sfpjax as sfp
from sfpjax.methods import CQ, AdaptiveLinearizedDR, LinearizedDR
from sfpjax.sets import Point, Space

# A step of CQ multiplies x by 1 − γ(1, 4): the best constant is 2/5.
DIAGONAL = sfp.Problem(np.diag([1.0, 2.0]), Space(), Point(0.0))
STARTS = np.random.default_rng(0).normal(size=(8, 2))


def steps_of(gamma, starts, tol=1e-6):
    factors = (1 - gamma * np.array([1, 4])) ** np.arange(2000)[:, None, None]
    return (np.linalg.norm(factors * starts * [1, 2], axis=-1) > tol).sum(axis=0)


@pytest.mark.slow
def test_the_report_is_of_whole_runs_on_the_held_out_starts(capsys):
    tuning = sfp.tune(DIAGONAL, CQ(0.25), STARTS, tol=1e-6, progress=True)
    assert isinstance(tuning.method.gamma, float) and tuning.method.gamma == pytest.approx(0.4, abs=0.01)
    assert tuning.losses.shape == (200,) and tuning.losses[-1] < tuning.losses[0]
    assert "200/200" in capsys.readouterr().err
    before, after = (steps_of(gamma, STARTS[tuning.held_out]) for gamma in (0.25, tuning.method.gamma))
    assert (tuning.steps_before, tuning.steps_after) == (before.mean(), after.mean())
    assert (tuning.loss_before, tuning.loss_after) == pytest.approx(
        np.log10(1 + np.array([before, after])).mean(axis=1)
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"optimizer": optax.sgd(0.05), "epochs": 30}], ids=["search", "refined"])
def test_the_end_of_a_run_decides_and_not_its_first_steps(options):
    # After 20 steps the large first entry is what counts, and asks for γ near 1/2; by the end it is the second.
    starts = np.tile([1e12, 1.0], (8, 1))
    tuning = sfp.tune(DIAGONAL, CQ(0.25), starts, tol=1e-100, **options)
    fewest = min(steps_of(gamma, starts[:1], 1e-100)[0] for gamma in np.linspace(0.3, 0.49, 96))
    assert tuning.steps_after <= 1.02 * fewest


@pytest.mark.thorough
def test_a_chaotic_method_does_as_well_as_a_grid_on_fresh_starts():
    example, rng = sfp.examples.hu_1(40, 100), np.random.default_rng(1)  # seed 0 would draw the rows of A again
    starts, fresh, options = rng.uniform(-100, 100, (16, 100)), rng.uniform(-100, 100, (256, 100)), example.options
    tuned = sfp.tune(example.problem, LinearizedDR(), starts, **options).method
    shares = np.linspace(0.1, 0.9, 6)
    grid = {"theta": 2 * shares, "rho": 2 * shares, "beta": shares, "x0": starts}
    best = sfp.best(sfp.sweep(example.problem, LinearizedDR(), grid, max_steps=100, **options))
    rounded = {name: np.round([getattr(tuned, name), value], 3) for name, value in best.items()}
    runs = sfp.sweep(example.problem, LinearizedDR(), {tuple(best): tuple(rounded.values()), "x0": fresh}, **options)
    assert np.less_equal(*runs.steps.median("x0").values)


@pytest.mark.thorough
def test_a_schedule_is_repeated_over_the_whole_run():
    problem = sfp.Problem(np.diag(np.geomspace(0.1, 1, 12)), Space(), Point(0.0))
    starts = np.random.default_rng(0).normal(size=(16, 12))
    tuning = sfp.tune(problem, CQ(), starts, schedule=True, tol=1e-6)
    # No constant contracts the error by more than (κ − 1)/(κ + 1) a step, where κ = 100.
    assert tuning.steps_after < 0.5 * np.log(1e-5) / np.log(99 / 101) and 0 < tuning.method.gamma[-1] < 2
    steps = jax.vmap(lambda x0: sfp.solve(problem, tuning.method, x0, tol=1e-6).steps)(starts[tuning.held_out])
    assert steps.mean() == pytest.approx(tuning.steps_after, rel=0.02)


def test_a_stall_is_no_way_to_meet_the_rule_on_steps():
    tuning = sfp.tune(DIAGONAL, CQ(0.25), STARTS, stop="step", tol=1e-3)  # any γ below 1e-4 stops at once
    assert tuning.improved and tuning.method.gamma == pytest.approx(0.4, abs=0.05)


def test_where_no_run_ends_the_residual_decides():
    tuning = sfp.tune(DIAGONAL, CQ(0.25), STARTS, tol=0.0, max_steps=50)
    assert tuning.method.gamma == pytest.approx(0.4, abs=0.01) and tuning.steps_after == tuning.steps_before == 50


def test_starts_that_are_solved_already_leave_the_method_as_it_is():
    given = CQ(0.25)
    assert sfp.tune(DIAGONAL, given, 0 * STARTS, tol=1e-6, epochs=1).method is given


class State(NamedTuple):
    x: jax.Array


class Preconditioned(NamedTuple):
    """A user's method that has no ranges, and an array for a parameter."""

    rates: np.ndarray

    def prepare(self, problem):
        return problem

    def init(self, x0, problem):
        return State(x0)

    def step(self, state, problem):
        return State(state.x - self.rates * (problem.A.H @ problem.Q.displacement(problem.A @ state.x)))


def test_a_users_method_far_off_scale_on_a_float32_family_with_a_rule_of_its_own():
    family = [sfp.Problem(np.float32(np.diag([s, 30 * s])), Space(), Point(0.0)) for s in [0.98, 1, 1.02] * 4]
    given = Preconditioned(np.full(2, 1e-4))
    tuning = sfp.tune(family, given, np.ones(2, np.float32), stop=lambda x: jnp.abs(x).max() < 1e-12, max_steps=500)
    assert tuning.method.rates == pytest.approx([1, 1 / 900], rel=0.1) and tuning.steps_before == 500


def test_only_settings_that_the_class_accepts_are_returned():
    given = AdaptiveLinearizedDR(beta_min=0.8, beta_max=0.9)
    tuning = sfp.tune(DIAGONAL, given, STARTS, fields=["rho", "beta_max"], tol=1e-6, epochs=20)
    assert tuning.method.rho > 1.5 and tuning.steps_after < tuning.steps_before
    assert tuning.method.beta_max >= 0.8  # though a lower one would take longer steps, and end sooner


@pytest.mark.thorough
def test_hundreds_of_numbers_are_tuned(rng):
    class Preconditioned(sfp.methods.Method):
        gains: np.ndarray = sfp.methods.toolkit.constant()

        def step(self, state, params):
            return state.advance(state.x - params.at(state.k).gains * params.problem.Q.displacement(state.x))

    problem = sfp.Problem(sfp.operators.Identity(500), sfp.sets.Space(), sfp.sets.Point(np.ones(500)))
    tuning = sfp.tune(problem, Preconditioned(np.full(500, 0.05)), rng.normal(size=(8, 500)), epochs=30, tol=1e-6)
    assert tuning.steps_after < tuning.steps_before / 2

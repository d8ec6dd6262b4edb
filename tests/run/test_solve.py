"""`solve`: stopping rules, statuses, histories, transformations and hard cases."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import sfpjax as sfp
from sfpjax import Problem, Status
from sfpjax._run import make_request
from sfpjax._run._programs import _levels
from sfpjax.methods import CQ, Auto
from sfpjax.operators import Identity
from sfpjax.sets import Ball, Box, HalfSpace, Point, Space

ONE = np.ones((1, 1))
# From x = 1, CQ with γ = ½ halves x: after k steps the residual is 2⁻ᵏ.
HALVING, HALF, START = Problem(ONE, Space(), Point(0.0)), CQ(0.5), np.ones(1)


def below_a_fifth(x):
    return x[0] < 0.2


@pytest.mark.parametrize(
    ("stop", "tol", "status", "steps"),
    [
        ("residual", 1 / 8, Status.FEASIBLE, 3),
        ("residual", 0.124, Status.FEASIBLE, 4),
        ("proximity", 1 / 128, Status.FEASIBLE, 3),
        ("step", 1 / 8, Status.SMALL_STEP, 4),  # a step must be shorter than tol
        (below_a_fifth, 0.0, Status.STOPPED, 3),
    ],
)
def test_each_rule_stops_at_the_first_step_that_meets_it(stop, tol, status, steps):
    solution = sfp.solve(HALVING, HALF, START, tol=tol, stop=stop)
    assert (solution.status, solution.steps, solution.tol) == (status, steps, tol)
    assert solution.x[0] == solution.residual == 2.0**-steps
    assert solution.history is None
    assert solution.certificate is None


@pytest.mark.parametrize("stop", ["residual", "proximity", "step", below_a_fifth])
@pytest.mark.parametrize("max_steps", [0, 2])
def test_the_steps_run_out(stop, max_steps):
    solution = sfp.solve(HALVING, HALF, START, tol=0, stop=stop, max_steps=max_steps)
    assert (solution.status, solution.steps, solution.x[0]) == (Status.MAX_STEPS, max_steps, 2.0**-max_steps)


def test_the_last_step_may_still_succeed():
    assert sfp.solve(HALVING, HALF, START, tol=1 / 8, max_steps=3).status == Status.FEASIBLE


@pytest.mark.parametrize(("stop", "steps"), [("residual", 0), ("proximity", 0), ("step", 1)])
def test_a_feasible_start(stop, steps):
    assert sfp.solve(HALVING, HALF, np.zeros(1), tol=1e-9, stop=stop).steps == steps


@pytest.mark.parametrize("stop", ["residual", "step"])
def test_divergence_ends_as_nonfinite(stop):
    with pytest.warns(UserWarning, match="outside its proven range"):
        solution = sfp.solve(HALVING, CQ(1e100), START, tol=0, stop=stop)
    assert (solution.status, solution.steps) == (Status.NONFINITE, 4)


@pytest.mark.parametrize(
    ("history", "values"),
    [(True, [1, 1 / 2, 1 / 4]), ("proximity", [1 / 2, 1 / 8, 1 / 32]), ("x", [[1], [1 / 2], [1 / 4]])],
)
def test_history_holds_each_step_and_then_nan(history, values):
    recorded = sfp.solve(HALVING, HALF, START, tol=1 / 4, max_steps=5, history=history).history
    np.testing.assert_array_equal(recorded[:3], values)
    assert len(recorded) == 6
    assert np.isnan(recorded[3:]).all()


def test_jit_over_the_problem_the_method_the_start_and_the_limits():
    run = jax.jit(lambda problem, method, x0, tol, limit: sfp.solve(problem, method, x0, tol=tol, max_steps=limit))
    assert run(HALVING, HALF, START, 1 / 8, 100).steps == 3
    assert run(HALVING, HALF, START, 1 / 8, 2).status == Status.MAX_STEPS


def test_vmap_gives_each_run_its_own_steps_and_history():
    def run(gamma, x0):
        return sfp.solve(HALVING, CQ(gamma), x0, tol=1 / 16, max_steps=4, history=True)

    batch = jax.vmap(run)(np.array([0.5, 0.75, 0.5]), np.array([[1.0], [1.0], [4.0]]))
    assert batch.steps.tolist() == [4, 2, 4]
    assert batch.status.tolist() == [Status.FEASIBLE, Status.FEASIBLE, Status.MAX_STEPS]
    np.testing.assert_array_equal(batch.history[1], [1, 1 / 4, 1 / 16, np.nan, np.nan])
    assert repr(batch) == "Solution(3 runs: 2 FEASIBLE, 1 MAX_STEPS)"


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"problem": ONE}, TypeError, "Expected a Problem"),
        ({"method": CQ}, TypeError, "with parentheses"),
        ({"method": "CQ"}, TypeError, "method must be"),
        ({"x0": np.ones(2)}, ValueError, "x0 must have shape"),
        ({"tol": -1}, ValueError, "tol must be at least 0"),
        ({"tol": np.nan}, ValueError, "tol must not be NaN"),
        ({"max_steps": 2.5}, ValueError, "max_steps must be a whole number"),
        ({"stop": "residuals"}, ValueError, "stopping rule"),
        ({"stop": lambda x: x}, ValueError, "one boolean"),
        ({"history": "all"}, ValueError, "history"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        sfp.solve(**{"problem": HALVING, "method": HALF} | arguments)


def test_a_solution_prints_its_verdict():
    from IPython.lib.pretty import pretty

    solution = sfp.solve(HALVING, HALF, START, tol=1 / 8)
    lines = [
        f"FEASIBLE: {Status.FEASIBLE.message}",
        "  steps     3",
        "  residual  0.125 (tol 0.125)",
        "  x         [0.125]",
    ]
    assert str(solution) == pretty(solution) == "\n".join(lines)


def test_status_numbers_never_change():
    names = ["FEASIBLE", "SMALL_STEP", "MAX_STEPS", "NONFINITE", "INFEASIBLE", "STOPPED"]
    assert [Status(number).name for number in range(len(Status))] == names
    assert len({status.message for status in Status}) == len(names)


def between(A, C, Q, **options):
    """The default method on one unknown between bounds. All such problems share one compilation."""
    return sfp.solve(Problem(A * ONE, Box(*C), Box(*Q)), **options)


@pytest.mark.slow
def test_a_badly_scaled_operator():
    for C in (Space(), Box()):
        solution = sfp.solve(Problem(1e-6 * ONE, C, Box(1, 2)))
        assert solution.status == Status.FEASIBLE
        assert 1e6 * (1 - 1e-6) <= solution.x[0] <= 2e6 * (1 + 1e-6)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_the_default_tolerance_follows_the_units(unit):
    solution = between(1, (-np.inf, np.inf), (unit, 2 * unit))
    assert solution.status == Status.FEASIBLE
    assert solution.tol == pytest.approx(1e-6 * unit, abs=0)
    assert unit * (1 - 1e-6) <= solution.x[0] <= 2 * unit


@pytest.mark.slow
def test_barely_infeasible():
    solution = between(1, (-np.inf, 0), (3e-4, np.inf), tol=1e-6)
    assert solution.status == Status.INFEASIBLE
    assert solution.residual >= 1.5e-4


@pytest.mark.slow
def test_sets_that_only_touch():
    problem = Problem(np.eye(2), Ball(0.0, 1.0), HalfSpace(np.array([-1.0, 0]), -1.0))
    for tol in (1e-6, 0):
        solution = sfp.solve(problem, x0=np.array([0.0, 1]), tol=tol)
        assert solution.status in (Status.FEASIBLE, Status.MAX_STEPS)
        np.testing.assert_allclose(solution.x, [1, 0], atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [CQ(), Auto()])
def test_a_zero_operator(method):
    solution = sfp.solve(Problem(np.zeros((2, 2)), Box(0, 1), Ball(0.0, 1.0)), method, np.full(2, 2.0))
    assert solution.status == Status.FEASIBLE
    np.testing.assert_allclose(solution.x, [1, 1])


def test_the_default_step_uses_the_true_norm():
    solution = sfp.solve(Problem(np.array([[1.0, -1]]), Space(), Point(2.0)), CQ())
    assert solution.steps == 1
    np.testing.assert_allclose(solution.x, [1, -1])


@pytest.mark.slow
@pytest.mark.parametrize("method", [CQ(), Auto()])
def test_bad_runs_in_a_batch_spoil_no_other(method):
    def run(x0, target):
        return sfp.solve(Problem(ONE, Box(0, 1), Point(target)), method, x0, tol=1e-9, max_steps=200)

    batch = jax.vmap(run)(np.array([[0], [np.nan], [np.inf], [0]]), np.array([0.5, 0.5, 0.5, 3]))
    unsolved = Status.MAX_STEPS if isinstance(method, CQ) else Status.INFEASIBLE
    assert batch.status.tolist() == [Status.FEASIBLE, Status.NONFINITE, Status.NONFINITE, unsolved]
    assert batch.steps[1:3].tolist() == [0, 0]
    np.testing.assert_allclose([batch.x[0, 0], batch.residual[3]], [0.5, 2])


def test_a_norm_that_overflows_float32():
    problem = Problem(np.zeros((1, 2), np.float32), Ball(0.0, 1.0), Space())
    solution = sfp.solve(problem, CQ(), np.array([3e20, 4e20], np.float32))
    assert solution.status == Status.FEASIBLE
    np.testing.assert_allclose(solution.x, [0.6, 0.8], rtol=1e-6)


def test_the_data_sets_the_precision():
    solution = sfp.solve(Problem(ONE.astype(np.float32), Space(), Point(0.0)), CQ(np.float64(0.5)), START)
    assert solution.status == Status.FEASIBLE
    assert solution.x.dtype == solution.residual.dtype == solution.tol.dtype == np.float32


def test_narrowed_data_warns_only_of_a_tolerance_out_of_reach():
    problem = Problem(ONE, Space(), Point(1000.1))
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            sfp.solve(problem, HALF, tol=1e-9)
        with warnings.catch_warnings(action="error"):
            assert sfp.solve(problem, HALF, tol=0.1).status == Status.FEASIBLE


def test_new_values_compile_nothing():
    traces = []

    class Counted(CQ):
        def prepare(self, problem):
            traces.append(self)
            return super().prepare(problem)

    for gamma, upper, limit in [(1, 2, 10), (0.5, 3.0, 20), (np.float32(0.25), np.float64(4), 30)]:
        sfp.solve(Problem(ONE, Box(0, upper), Point(1.0)), Counted(gamma), tol=gamma / 100, max_steps=limit)
    assert len(traces) == 1


@pytest.mark.parametrize("method", [CQ(), Auto()])
def test_a_batch_never_copies_the_matrix(method, rng):
    problem = Problem(rng.normal(size=(5, 3)), Box(0, 1), Box(1, 2))
    program = str(
        eqx.filter_make_jaxpr(jax.vmap(lambda p, x0: sfp.solve(p, method, x0), (None, 0)))(problem, jnp.ones((7, 3)))[0]
    )
    assert "[7,3]" in program
    assert not any(shape in program for shape in ("[7,5,3]", "[7,3,5]", "[5,3,7]", "[7,3,3]", "[7,5,5]"))


@pytest.mark.slow
def test_a_large_sparse_matrix_is_never_made_dense():
    solution = sfp.solve(Problem(scipy.sparse.eye_array(100_000), Box(0, 2), Box(1, 3)))
    assert solution.status == Status.FEASIBLE
    assert 1 - 1e-3 <= solution.x.min() <= solution.x.max() <= 2


def test_a_large_operator_that_stores_nothing_gets_optimized_code():
    def level(n):
        return _levels(make_request(Problem(Identity(n), Box(0.0, 1.0), Ball(2.0, 1.0)), CQ(), None), False).first

    assert (level(100), level(100_000)) == (0, None)


def test_numpy_starts_may_be_mapped_inside_jit():
    problem, starts = Problem(np.eye(2), Box(0, 2), Box(1, 3)), np.array([[0.0, 0.0], [5.0, 1.5]])
    x = jax.jit(lambda gamma: jax.vmap(lambda x0: sfp.solve(problem, CQ(gamma), x0).x)(starts))(1.0)
    np.testing.assert_allclose(x, [[1, 1], [2, 1.5]])


def test_a_traced_bound_of_nan_does_not_pass_for_no_bound():
    def status(bound):
        return sfp.solve(sfp.Problem(np.eye(2), sfp.sets.Space(), sfp.sets.Box(bound, 9)), sfp.methods.CQ()).status

    assert jax.vmap(status)(np.array([1, np.nan])).tolist() == [sfp.Status.FEASIBLE, sfp.Status.NONFINITE]

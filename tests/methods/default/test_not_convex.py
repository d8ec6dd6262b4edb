"""The default method on sets that are not convex."""

import jax
import numpy as np
import pytest

import sfpjax as sfp
from sfpjax import Status
from sfpjax.sets import Box, DoseVolume, Point, Sparsity, Sphere


@pytest.mark.slow
def test_leaves_a_line_of_symmetry_and_proves_only_what_the_hull_does():
    def run(value):
        return sfp.solve(sfp.Problem(np.array([[1.0, 0]]), Sphere([2, 0], 1), Point(value)))

    np.testing.assert_allclose(abs(run(2.6).x), [2.6, 0.8], atol=1e-5)
    assert run(4.0).status == Status.INFEASIBLE


@pytest.mark.thorough
def test_a_sweep_of_the_count_finds_the_sparsest_solution(rng):
    A, truth = rng.normal(size=(20, 40)), np.r_[1, -2, 3, np.zeros(37)]
    problem = sfp.Problem(A, Sparsity(1), Point(A @ truth))
    runs = sfp.sweep(problem, None, {"C.count": [2, 3]}, keep_x=True, max_steps=300)
    assert runs.status.values.tolist() == [Status.MAX_STEPS, Status.FEASIBLE]
    np.testing.assert_allclose(runs.x[1], truth, atol=1e-5)


def plan(rng, scale, most=np.inf):
    """Goals that some plan meets with 2% to spare."""
    A = scale * rng.random((60, 20)) ** 3
    dose = A @ rng.random(20)
    low, high = np.sort(dose)[[6, 47]] * [0.98, 1.02]
    goals = [DoseVolume(lower=low, fraction=0.1), DoseVolume(upper=high, fraction=0.2), Box(0.8 * dose, 1.2 * dose)]
    return sfp.Problem(A, Box(0, most), goals), A


@pytest.mark.thorough
def test_dose_volume_goals_pass_a_count_without_tolerance(rng):
    for scale in np.geomspace(1e-6, 1e6, 12):
        problem, A = plan(rng, scale)
        solution, (cold, hot, box) = sfp.solve(problem), problem.Q
        dose = A @ np.asarray(solution.x)
        assert solution.status == Status.FEASIBLE and np.min(solution.x) >= 0
        assert (dose < cold.lower).sum() <= 6 and (dose > hot.upper).sum() <= 12
        assert ((box.lower <= dose) & (dose <= box.upper)).all()
    assert sfp.solve(plan(rng, 1, most=0.1)[0]).status == Status.INFEASIBLE


@pytest.mark.thorough
def test_a_plan_has_a_derivative(rng):
    problem, _ = plan(rng, 1)
    total = jax.jit(lambda x0: sfp.unroll(problem, None, x0, 5).x.sum())
    x0, step = rng.random(20), 1e-6 * rng.normal(size=20)
    np.testing.assert_allclose(2 * jax.jvp(total, (x0,), (step,))[1], total(x0 + step) - total(x0 - step), rtol=1e-5)

"""A set that is not convex hides no conflict among the polyhedral ones."""

import numpy as np
import pytest

import sfpjax as sfp
from sfpjax import Problem, Status
from sfpjax.sets import Box, DoseVolume, Product, Space, Sparsity

DOSE = np.exp(-(((np.linspace(0, 1, 60)[:, None] - np.linspace(0, 1, 24)) / 0.04) ** 2))


def hard_bounds(width):
    return Product([Box(0, 35), Space(), Box(60 - width, 60 + width), Space()], [18, 2, 20, 20])


def with_a_goal(width, upper):
    goal = Product([DoseVolume(upper=upper, fraction=0.3), Space()], [18, 42])
    return Problem(DOSE, Box(0, np.inf), [hard_bounds(width), goal])


FURTHER_GOALS = {
    "a dose-volume goal": with_a_goal(0.05, 17.5),
    "few beams": Problem(DOSE, [Box(0, np.inf), Sparsity(9)], hard_bounds(0.05)),
}


@pytest.mark.slow
@pytest.mark.sample("a dose*")
@pytest.mark.parametrize("name", FURTHER_GOALS)
def test_a_further_goal_hides_no_conflict(name):
    problem = FURTHER_GOALS[name]
    solution = sfp.solve(problem)
    assert solution.status == Status.INFEASIBLE
    assert sfp.check_certificate(problem, solution.certificate)
    assert all(one.side for one in sfp.conflict(problem, solution).constraints)


@pytest.mark.slow
def test_a_point_of_the_relaxation_is_no_solution():
    assert sfp.solve(with_a_goal(20, -1.0)).status == Status.MAX_STEPS
    assert sfp.solve(with_a_goal(20, 17.5)).status == Status.FEASIBLE

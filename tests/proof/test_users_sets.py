"""Proofs that need a level set or a user's own set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sfpjax as sfp
from sfpjax import Problem, Status
from sfpjax.sets import Ball, Custom, LevelSet, Space


def ellipsoid(x, center, root):
    return jnp.sum((root @ (x - center)) ** 2) - 1


def test_the_cuts_bound_an_ellipsoid_closely_and_never_cut_into_it(rng):
    support = jax.jit(lambda center, root, v: LevelSet(ellipsoid, args=(center, root))._support(v))
    for _ in range(20):
        center, v = rng.normal(size=(2, 6)) * 10 ** rng.uniform(-2, 2, (2, 1))
        root = (np.eye(6) + 0.2 * rng.normal(size=(6, 6))) * 10 ** rng.uniform(-2, 2)
        direction, point, offset = support(center, root, v)
        np.testing.assert_array_equal(direction, v)
        assert 1 <= v @ (point + offset - center) / np.linalg.norm(np.linalg.solve(root.T, v)) < 1.01


@pytest.mark.slow
@pytest.mark.sample("True")
@pytest.mark.parametrize("as_list", [False, True])
def test_two_discs_are_proved_apart_exactly_if_they_are(as_list):
    for center in ([3.0, 0], [-1.5, 1.4], [200.0, 70], [2.0, 0], [1.4, 1.4]):
        discs = [LevelSet(ellipsoid, args=(np.array(c), np.eye(2))) for c in ([0.0, 0], center)]
        problem = Problem(np.eye(2), *((discs, Space()) if as_list else discs))
        solution, apart = sfp.solve(problem, max_steps=1000), np.linalg.norm(center) > 2
        assert (solution.status == Status.INFEASIBLE) == apart
        assert sfp.check_certificate(problem, tuple(solution.certificate)) == apart


def test_a_function_that_shows_itself_not_convex_bounds_nothing():
    two_wells = LevelSet(lambda x: (x[0] ** 2 - 1) ** 2 * (x[0] - 5) ** 2 - 0.1)
    assert not sfp.check_certificate(Problem(np.eye(1), two_wells, Ball(5.0, 0.5)), ([1.0], [-1.0]))


@pytest.mark.thorough
def test_an_unbounded_set_with_a_support_function():
    orthant = Custom(lambda x: x.clip(0), support=lambda v: jnp.where((v <= 0).all(), 0, jnp.inf))
    problem = Problem(np.eye(3), orthant, Ball(np.array([-2.0, 5, 1]), 1.0))
    solution = sfp.solve(problem)
    assert solution.status == Status.INFEASIBLE and sfp.check_certificate(problem, solution.certificate)
    with pytest.raises(ValueError, match="one real number"):
        sfp.solve(Problem(np.eye(3), Custom(jnp.abs, support=jnp.abs), problem.Q))

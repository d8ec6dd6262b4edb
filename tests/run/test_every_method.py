"""Every method, through `unroll`, with respect to the start, its schedules, A and the sets' data."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from derivatives import Derivatives, check_second
from method_cases import STANDALONE as NAMES, fitted

import sfpjax as sfp
from sfpjax._tune._transform import with_values
from sfpjax.methods._form._base import parameter_names
from sfpjax.sets import Ball, Box, HalfSpace, LevelSet

A = np.random.default_rng(3).normal(size=(3, 4)) / 2
PROBLEM = sfp.Problem(A, Ball(np.full(4, 0.1), 1.0), Box(np.array([-0.2, -0.1, -0.3]), np.array([0.1, 0.2, 0.1])))
FAR, FEASIBLE = np.array([4.0, -3.0, 2.0, 5.0]), np.array([0.02, 0.01, -0.01, 0.03])
# One method with an adaptive step, one with a line search and one with an inner solve.
sample = pytest.mark.sample("*AdaptiveCQ", "*ModifiedDoubleProjection", "*DouglasRachford")


def four_steps(problem, method, x0):
    return sfp.unroll(problem, method, x0, 4).x


@functools.cache
def program(name):
    return Derivatives(four_steps)


def scheduled(name):
    """The method with every step parameter a short schedule, and every weight given.

    A relaxation of exactly 1 would land on a set's boundary, where there is a kink.
    """
    method = getattr(sfp.methods, name)()
    fields = enumerate(parameter_names(method))
    values = {field: (getattr(method, field) or 0.2) * (np.array([0.97, 0.95]) - i / 100) for i, field in fields}
    weights = {field.name: np.array([0.6]) for field in dataclasses.fields(method) if field.name.endswith("weights")}
    return with_values(method, values | weights | ({"weight": 0.7} if hasattr(method, "weight") else {}))


@pytest.mark.slow
@sample
@pytest.mark.parametrize("name", NAMES)
def test_both_modes_match_finite_differences(name):
    problem, method, x0 = program(name).check(fitted(PROBLEM, name), scheduled(name), FAR)
    assert problem.A.matrix.any() and problem.Q.upper.any() and x0.any()
    assert not jax.tree.leaves(method) or any(leaf.any() for leaf in jax.tree.leaves(method))


@sample
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("x0", [FEASIBLE, np.zeros(4)], ids=["inside", "zero"])
def test_a_feasible_start_has_the_identity_for_its_derivative(name, x0):
    problem, method, start = program(name).check(fitted(PROBLEM, name), scheduled(name), x0)
    np.testing.assert_allclose(start, np.cos(1.0 + np.arange(4)), atol=1e-9)
    assert all(abs(leaf).max() < 1e-9 for leaf in jax.tree.leaves((problem, method)))


@sample
@pytest.mark.parametrize("name", NAMES)
def test_gradients_are_finite_where_a_term_vanishes(name):
    at_the_centre = sfp.Problem(A, Ball(FAR, 1.0), PROBLEM.Q)
    only_c_violated = sfp.Problem(A, PROBLEM.C, Box(np.full(3, -np.inf), np.full(3, np.inf)))
    zero_operator = sfp.Problem(0 * A, PROBLEM.C, Box(np.ones(3), np.full(3, 2.0)))
    for problem in (at_the_centre, only_c_violated, zero_operator):
        program(name).finite(fitted(problem, name), scheduled(name), FAR)


def test_the_line_search_is_held_at_its_accepted_trial():
    method = with_values(scheduled("ModifiedDoubleProjection"), {"gamma": np.array([50.0, 40.0])})
    _, gradient, _ = program("ModifiedDoubleProjection").check(PROBLEM, method, FAR / 10)
    # Only a search that backtracked depends on `shrink`, and λ only decides where it stops.
    assert gradient.shrink.all() and not gradient.lam.any()


def ellipse(x, weights):
    return (weights * x * x).sum() - 1


@pytest.mark.thorough
def test_two_cuts_and_level_sets():
    problem = sfp.Problem(A, LevelSet(ellipse, args=np.arange(1.0, 5.0)), LevelSet(ellipse, 2.0, args=np.full(3, 9.0)))
    derivatives = Derivatives(four_steps)
    gradient, _, _ = derivatives.check(problem, scheduled("ModifiedDoubleProjection"), FAR)
    assert gradient.C.args[0].all() and gradient.Q.strong_convexity != 0
    derivatives.check(problem, scheduled("ModifiedDoubleProjection"), np.zeros(4))  # both subgradients are zero


@pytest.mark.thorough
def test_lists_of_sets_on_a_split_equality(rng):
    C = [Ball(rng.normal(size=4), 1.0), Ball(rng.normal(size=4), 1.5), HalfSpace(rng.normal(size=4), -1.0)]
    problem = sfp.SplitEquality(A, rng.normal(size=(3, 2)), C, Box(0.0, 1.0))
    gradient, _, _ = Derivatives(four_steps).check(problem, sfp.methods.Extrapolated(), (FAR, FAR[:2]))
    assert gradient.B.matrix.all()


@pytest.mark.thorough
@pytest.mark.sample("LinearizedDR")
@pytest.mark.parametrize("name", ["LinearizedDR", "DouglasRachford", "ModifiedDoubleProjection"])
def test_second_derivatives(name):
    """One method with a closed form, one with an inner solve and one with a line search and a root."""
    check_second(lambda method, x0: four_steps(PROBLEM, method, x0), scheduled(name), FAR)

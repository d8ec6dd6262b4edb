"""An example stands for its problem, and brings its start and its truth."""

import dataclasses

import numpy as np
import pytest

import sfpjax as sfp
from sfpjax.examples import Example
from sfpjax.methods import CQ
from sfpjax.sets import Box

PROBLEM = sfp.Problem(np.diag([1.0, 2.0]), Box(0, 1), Box(0.5, 3))
EXAMPLE = Example(PROBLEM, x0=np.array([4.0, -4.0]), truth=np.array([1.0, 0.25]))


def error(x, truth):
    return abs(x - truth).sum()


@pytest.mark.slow
def test_a_run_takes_the_start_and_the_truth_unless_they_are_given():
    assert sfp.solve(EXAMPLE, CQ(), history=error, max_steps=5).history[0] == 7.25
    assert sfp.solve(EXAMPLE, CQ(), np.zeros(2), history=error, max_steps=5, truth=np.ones(2)).history[0] == 2
    assert sfp.unroll(EXAMPLE, CQ(), None, 1, history=error).history[0] == 7.25
    runs = sfp.basin_map(EXAMPLE, CQ(), (0.6, 1), (0.25, 1), 2, measures=[error])
    np.testing.assert_allclose(runs.error, [[0.4, 0], [1.15, 0.75]])


@pytest.mark.thorough
def test_the_other_functions_take_one():
    nearest = sfp.nearest(EXAMPLE, 0, factor=sfp.factorize(EXAMPLE))
    np.testing.assert_allclose(nearest.x, [0.5, 0.25], atol=1e-6)
    assert sfp.most_violated(EXAMPLE, EXAMPLE.x0) == sfp.most_violated(PROBLEM, EXAMPLE.x0)
    apart = Example(sfp.Problem(np.diag([1.0, 2.0]), Box(0, 1), Box(1.5, 3)))
    solution = sfp.solve(apart)
    assert sfp.check_certificate(apart, solution.certificate)
    assert repr(sfp.conflict(apart, solution)) == repr(sfp.conflict(apart.problem, solution))


@pytest.mark.thorough
@pytest.mark.sample("True")
@pytest.mark.parametrize("as_list", [False, True])
def test_tune_takes_the_starts_of_examples(as_list):
    starts = np.array([[4.0, -4.0], [-3.0, 0.0], [0.0, 0.0]])
    one = dataclasses.replace(EXAMPLE, starts=dict(zip("abc", [*starts[:2], 0], strict=True)))
    given = [Example(PROBLEM, x0) for x0 in (*starts[:2], None)] if as_list else one
    found, expected = (sfp.tune(p, CQ(0.01), x0, steps=2, epochs=2) for p, x0 in ((given, None), (PROBLEM, starts)))
    np.testing.assert_array_equal(found.losses, expected.losses)

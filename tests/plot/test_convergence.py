import dataclasses

import numpy as np
import pytest
from pictures import texts

import sfpjax as sfp
from sfpjax.methods import CQ
from sfpjax.plot import convergence
from sfpjax.sets import Point, Space

# Each step of CQ multiplies x by 1 − γ.
PROBLEM = sfp.Problem(np.ones((1, 1)), Space(), Point(0.0))


def curves(ax):
    return [line.get_ydata() for line in ax.lines if line.get_marker() == "None"]


def test_a_solution_is_drawn_to_its_last_step():
    solution = sfp.solve(PROBLEM, CQ(0.5), np.ones(1), tol=1e-3, max_steps=50, history="proximity")
    ax = convergence(solution).axes[0]
    np.testing.assert_allclose(curves(ax), [0.25 ** np.arange(11) / 2])
    assert (ax.get_ylabel(), ax.get_yscale()) == ("proximity", "log")


def test_an_answer_that_is_not_the_last_point_does_not_change_the_label():
    solution = sfp.solve(PROBLEM, CQ(0.5), np.ones(1), tol=1e-3, max_steps=50, history=True)
    earlier = dataclasses.replace(solution, residual=solution.history[3])
    assert convergence({"last": solution, "earlier": earlier}).axes[0].get_ylabel() == "residual"


@pytest.mark.filterwarnings("ignore:.*gamma")
def test_a_comparison_with_an_exact_zero_an_overflow_and_awkward_labels():
    methods = {r"_half $\no$": CQ(0.5), "exact": CQ(1.0), "wild": CQ(1e60)}
    comparison = sfp.compare(PROBLEM, methods, {"$1$": np.ones(1), "_8": np.full(1, 8.0)}, tol=0.1, max_steps=50)
    figure = convergence(comparison)
    figure.canvas.draw()
    assert {*methods, "$1$", "_8", "residual"} <= texts(figure)
    half, exact, _ = curves(figure.axes[1])
    np.testing.assert_allclose(half, 8 * 0.5 ** np.arange(8))
    assert 0 < exact[-1] < half[-1]


def test_many_starts_give_the_median():
    comparison = sfp.compare(PROBLEM, [CQ(0.5)], np.array([[1.0], [64], [4], [2], [8]]), tol=0.1, max_steps=50)
    (ax,) = convergence(comparison).axes
    np.testing.assert_allclose(curves(ax), [4 * 0.5 ** np.arange(7)])


def test_errors():
    with pytest.raises(ValueError, match="history=True"):
        convergence(sfp.solve(PROBLEM, CQ(0.5)))
    with pytest.raises(TypeError, match="Expected a Comparison"):
        convergence(np.ones(3))

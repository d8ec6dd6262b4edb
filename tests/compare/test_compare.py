import jax
import numpy as np
import pytest
import transcriptions as paper
from method_cases import BALL_AND_BOX, STARTS, A, Inertial, ball_and_box
from numpy.testing import assert_allclose

import sfpjax as sfp
from sfpjax import Status
from sfpjax.methods import CQ, SSPA, Auto, DoubleProjection
from sfpjax.sets import Box, Point, Space

OPTIONS = {"tol": 1e-8, "max_steps": 2000}


def test_rows_are_those_of_the_runs():
    comparison = sfp.compare(ball_and_box(), {"short": CQ(0.1), "long": CQ(0.3)}, STARTS[-2:], **OPTIONS)
    assert [(row.start, row.method) for row in comparison.rows] == [(s, m) for s in "01" for m in ("short", "long")]
    assert (comparison.methods, comparison.starts) == (("short", "long"), ("0", "1"))
    assert (comparison.quantity, comparison.stop, comparison.tol) == ("residual", "residual", 1e-8)
    for row, x0, gamma in zip(comparison.rows, STARTS[[-2, -2, -1, -1]], [0.1, 0.3] * 2, strict=True):
        points = paper.iterates(paper.cq, BALL_AND_BOX, x0, row.steps, {"gamma": gamma})
        residuals = [max(map(np.linalg.norm, BALL_AND_BOX.terms(x)[:2])) for x in points]
        assert residuals[-1] <= 1e-8 < residuals[-2]
        assert_allclose(row.history, residuals, rtol=0, atol=1e-12)
        assert_allclose(row.x, points[-1])
        assert (row.status, row.applications, row.error) == (Status.FEASIBLE, 2 * row.steps, None)
        assert row.residual == pytest.approx(residuals[-1], abs=1e-12)
        assert row.seconds > 0


def test_labels_tell_methods_apart():
    comparison = sfp.compare(ball_and_box(), [CQ(0.1), CQ(0.3), CQ(0.3), Inertial()], STARTS[0], **OPTIONS)
    assert comparison.methods == ("CQ(gamma=0.1)", "CQ(gamma=0.3)", "CQ(gamma=0.3) (2)", "Inertial")
    assert comparison.starts == ("",)
    assert comparison.rows[-1].applications == 2 * comparison.rows[-1].steps


def test_failures_spoil_no_other_row():
    class Broken(Inertial):
        def step(self, state, params):
            raise RuntimeError("not written yet\nsecond line")

    compared = {"broken": Broken(), "misfit": SSPA(weights=[0.5, 0.5]), "sound": CQ(0.3)}
    starts = {"nan": np.full(5, np.nan), "fine": STARTS[0]}
    rows = sfp.compare(ball_and_box(), compared, starts, **OPTIONS).rows
    assert [row.status for row in rows] == [None, None, Status.NONFINITE, None, None, Status.FEASIBLE]
    assert rows[0].error == "RuntimeError: not written yet"
    assert "one weight for each" in rows[1].error
    assert (rows[2].steps, rows[2].applications) == (0, 0)


def test_a_range_warning_comes_once_for_all_starts():
    with pytest.warns(UserWarning, match="gamma = 9") as caught:
        sfp.compare(ball_and_box(), [CQ(9.0)], STARTS[:3], **OPTIONS)
    assert len(caught) == 1


def test_every_trial_of_a_line_search_is_counted():
    # On x = 0 with A = 1, a trial is accepted once β ≤ 1/λ: the fourth, at 4/2³.
    problem = sfp.Problem(np.eye(1), Space(), Point(0.0))
    compared = {"patient": DoubleProjection(4.0), "hasty": DoubleProjection(4.0, max_trials=2)}
    patient, hasty = sfp.compare(problem, compared, np.ones(1), max_steps=3, history=False).rows
    assert (patient.steps, patient.applications, patient.bound_hits) == (3, 3 * (2 + 4 * 2), 0)
    assert hasty.applications == hasty.steps * (2 + 2 * 2)
    assert hasty.bound_hits == hasty.steps > 0
    assert patient.history is None


@pytest.mark.slow
def test_the_default_method_can_prove_infeasibility_and_only_its_steps_are_counted():
    problem = sfp.Problem(np.eye(1), Box(0, 1), Point(3.0))
    auto, cq = sfp.compare(problem, [Auto(), CQ()], max_steps=500).rows
    assert (auto.status, cq.status) == (Status.INFEASIBLE, Status.MAX_STEPS)
    assert auto.applications == 2 * auto.steps > 0


def test_a_split_equality_takes_pairs_of_starts():
    problem = sfp.SplitEquality(A[:, :3], A[:, 3:], Box(-1, 1), Space())
    starts = STARTS[:2, :3], STARTS[:2, 3:]
    comparison = sfp.compare(problem, [CQ()], starts, stop="step", max_steps=4, history="proximity", repeats=2)
    for row, start in zip(comparison.rows, zip(*starts, strict=True), strict=True):
        assert (row.steps, row.applications, row.status) == (4, 16, Status.MAX_STEPS)
        assert_allclose(row.history[[0, -1]], [problem.proximity(start), problem.proximity(row.x)])


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"problem": A}, TypeError, "Expected a Problem"),
        ({"methods": CQ()}, TypeError, "must be a list of methods"),
        ({"methods": [CQ]}, TypeError, "with parentheses"),
        ({"methods": []}, ValueError, "methods is empty"),
        ({"x0": np.zeros((0, 5))}, ValueError, "x0 is empty"),
        ({"x0": np.zeros((2, 4))}, ValueError, r"shape \(starts, 5\)"),
        ({"x0": {"short": np.zeros(4)}}, ValueError, "x0 must have shape"),
        ({"tol": -1}, ValueError, "tol"),
        ({"stop": "residaul"}, ValueError, "Did you mean"),
        ({"history": "x"}, ValueError, "use solve"),
        ({"repeats": 0}, ValueError, "repeats"),
    ],
)
def test_bad_arguments_raise(arguments, error, message):
    with pytest.raises(error, match=message):
        sfp.compare(**{"problem": ball_and_box(), "methods": [CQ()], **arguments})


def test_it_refuses_to_be_traced():
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda x0: sfp.compare(ball_and_box(), [CQ()], x0))(STARTS[0])

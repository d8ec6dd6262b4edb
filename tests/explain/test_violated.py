"""`most_violated`."""

import numpy as np
import pytest

import sfpjax as sfp
from sfpjax.methods import CQ
from sfpjax.sets import Ball, Box, Point, Product, Space


def test_rows_and_entries_come_worst_first():
    problem = sfp.Problem(np.diag([1.0, 2, 3]), Box(0, 2.5), Box(np.array([2.0, 0, 0]), 5))
    found = sfp.most_violated(problem, [1, 2, 3])
    assert found == [("Q", (2,), 4, 9, 0, 5), ("Q", (0,), 1, 1, 2, 5), ("C", (2,), 0.5, 3, 0, 2.5)]
    assert str(found[0]) == "Q, entry 2: off by 4 (9 is not in [0, 5])"
    assert sfp.most_violated(problem, [1, 2, 3], count=1) == found[:1]
    assert sfp.most_violated(problem, [2, 1, 1]) == []
    assert np.isnan(sfp.most_violated(problem, [9, 1, np.nan])[0].amount)


def test_lists_and_products_are_searched_member_by_member():
    problem = sfp.Problem(np.eye(3), [Space(), Ball(0.0, 4.0)], Product([Ball(0.0, 2.0), Point(2.0)], [2, 1]))
    lines = ["Q.sets[0]: off by 3", "Q.sets[1], entry 0: off by 2 (0 is not 2)", "C[1]: off by 1"]
    assert list(map(str, sfp.most_violated(problem, [3, 4, 0]))) == lines


def test_the_solution_of_a_split_equality():
    problem = sfp.SplitEquality(np.eye(2), np.eye(2), Space(), Box(0, 1))
    solution = sfp.solve(problem, CQ(), ([0, 0], [0, 3]), max_steps=0)
    assert [v[:3] for v in sfp.most_violated(problem, solution)] == [("Ax = By", (1,), 3), ("Q", (1,), 2)]


def test_a_point_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"x must have shape \(2,\)"):
        sfp.most_violated(sfp.Problem(np.eye(2), Space(), Space()), [1, 2, 3])


def test_a_files_names_are_shown(tmp_path):
    (tmp_path / "p.lp").write_text("Minimize\n obj: x\nSubject To\n demand: x + y >= 5\nBounds\n y <= 2\nEnd\n")
    found = sfp.most_violated(sfp.load(tmp_path / "p.lp"), [0, 3])
    assert [str(one).partition(":")[0] for one in found] == ["row demand", "column y"]
    assert [one._asdict()["label"] for one in found] == [one.label for one in found] == ["demand", "y"]

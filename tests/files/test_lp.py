"""Linear programs in CPLEX's LP format."""

import gzip

import highspy
import numpy as np
import pytest
from numpy import inf

import sfpjax as sfp
from sfpjax._cli import main
from sfpjax._files._programs._linear_program import read_program
from sfpjax._files._programs._lp import parse_lp


def program(constraints, more=""):
    return f"\\ a comment\nMaximize\n gain: x + [ 2 y ^ 2 ]/2 + 7\nSubject To\n{constraints}\n{more}\nEnd\n"


@pytest.mark.parametrize(
    ("text", "row", "bounds"),
    [
        ("c: 2x+3y<=4", [2, 3], (-inf, 4)),
        (" c :\n -\n 2.5e-1\n x \\ why\n - - y\n =>\n -1E1", [-0.25, 1], (-10, inf)),
        ("y + .5 * x + y = +4", [0.5, 2], (4, 4)),
        ("x + 3 - y < 4", [1, -1], (-inf, 1)),
        ("c: -1 <= x + 1 <= 4", [1, 0], (-2, 3)),
        ("4 ≥ y > -inf", [0, 1], (-inf, 4)),
        ("4 <= y", [0, 1], (4, inf)),
        ("c: x >= -1e30", [1, 0], (-inf, inf)),
        ("c: >= 1", [0, 0], (1, inf)),
        ("c: 0 >= 1", [0, 0], (-inf, -1)),
    ],
)
def test_constraints(text, row, bounds):
    found = parse_lp(program(text))
    assert found.matrix.toarray().tolist() == [row]
    np.testing.assert_array_equal(np.ravel(found.row_bounds), bounds)


@pytest.mark.parametrize(
    ("text", "bounds"),
    [
        ("Bounds\n x <= 4", (0, 4)),
        ("bound\n 4 >= x\n x >= -2", (-2, 4)),
        ("BOUNDS\n -Infinity <= x <= -2", (-inf, -2)),
        ("Bounds\n 1 <= x <= 7\n x free", (-inf, inf)),
        ("Bounds x = -3", (-3, -3)),
        ("Bounds\n x Free\n x <= 2\n x <= 3", (-inf, 3)),
        ("Bounds\n x <= 5\nBinaries\n x y", (0, 1)),
        ("Bounds\n x = 1\nbin\n x\ngen\nsemi\nsos", (1, 1)),
        ("Generals x", (0, inf)),
        ("Bounds\n 2 <= x <= 5\nSemi-Continuous\n x", (0, 5)),
    ],
)
def test_bounds_and_types(text, bounds):
    found = parse_lp(program("x + y >= 1", text))
    assert tuple(side[0] for side in found.column_bounds) == bounds


@pytest.mark.parametrize(
    "name",
    [
        *("inflow", "e1", "end", "bin", "st", "max", "free", "scenario", "weight"),
        *("f(-1,a)", "f[a:b]", "..1", "é", "(a,b)", "((a,b),1)#0", ",x", ";y", ")q", "!#$%&"),
    ],
)
def test_unusual_names(name):
    found = parse_lp(program(f" {name} - x >= 1\n bounds: 2 {name} <= 9", f"Bounds\n {name} free\nGeneral\n {name}"))
    assert (found.column_names, found.row_names) == (["x", "y", name], ["c1", "bounds"])
    assert found.matrix.toarray().tolist() == [[-1, 0, 1], [0, 0, 2]] and found.column_bounds[0][2] == -inf
    assert found.remarks == ["1 integer or semi-continuous variable(s) were relaxed to continuous ones"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (program("x <= 2 y\n - x >= 1"), "line 5: expected the end of the line, not 'y'"),
        (program("x <= y"), "line 5: expected a number"),
        (program("x y <= 1"), "line 5"),
        (program("1,5 x <= 1"), "line 5"),
        (program("x <= 1,5"), "line 5"),
        (program("1,5x <= 1"), "line 5"),
        (program("2 (x+y) <= 1"), "line 5"),
        ("min\n total cost: x\nst\n x >= 1\nend", "line 2: .* cannot hold a space"),
        (program("c: x <= 1", "General\n x\nScenario dry\nSubject To\n c: <= 9"), "line 8: scenarios are not read"),
        (program("2 (x + y) <= 1"), "line 5"),
        (program("c: x + y\nd: x <= 1"), "line 5"),
        (program("1 <= x >= 0"), "line 5: the two relations"),
        (program("x + [ y ^ 2 ] <= 1"), "line 5: .* must be linear"),
        (program("c: y = 1 -> x <= 1"), "line 5"),
        (program("x <= 1", "SOS\n s: S1:: x:1 y:2"), "line 7: .* must be linear"),
        (program("x <= 1", "Bounds\n x <= -2"), "line 7: .* the lower bound is 0 unless"),
        (program("x <= 1", "Bounds\n 2 x <= 2"), "line 7"),
        (program("x <= 1", "Bonds\n x <= 2"), "line 7"),
        ("min\n x\n x >= 1\nend", "line 3: .* Subject To"),
        (program("x <= 1").removesuffix("End\n"), "cut short"),
        ("max: 3x + 2y;\nc1: x + y <= 4;", "line 1: .* lp_solve"),
    ],
)
def test_mistakes_are_named_by_line(text, message):
    with pytest.raises(ValueError, match=message):
        parse_lp(text)


@pytest.mark.parametrize("name", ["p.lp", "P.LP.GZ", "p.txt"])
def test_loading_and_the_command_line(tmp_path, name):
    text = program("x + y = 3", "Bounds\n x = 1").encode()
    (tmp_path / name).write_bytes(gzip.compress(text) if name.endswith("GZ") else text)
    assert sfp.load(tmp_path / name).residual([1, 4]) == 2
    assert main(["solve", str(tmp_path / name), "--method", "cq", "--out", str(tmp_path / "x.npy")]) == 0
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), [1, 2], rtol=1e-4)


def test_bounds_alone_make_a_problem(tmp_path):
    (tmp_path / "p.lp").write_text(program("", "Bounds\n x >= 2"))
    assert sfp.load(tmp_path / "p.lp").residual([0, 0]) == 2


def test_what_highs_writes(tmp_path, rng):
    matrix = rng.integers(-9, 9, (6, 40)) / 8
    columns = rng.choice([-inf, -1.5, 0], 40), rng.choice([0, 2.5, inf], 40)
    rows = [-inf, 1, 2, -3, -inf, 0], [4, inf, 2, -3, -1, inf]
    highs = highspy.Highs()
    highs.silent()
    highs.addVars(40, *columns)
    highs.changeColsCost(40, np.arange(40), np.ones(40))
    for row, lower, upper in zip(matrix, *rows, strict=True):
        highs.addRow(lower, upper, 40, np.arange(40), row)
    highs.writeModel(str(tmp_path / "p.lp"))
    found = read_program(tmp_path / "p.lp")
    np.testing.assert_array_equal(found.matrix.toarray(), matrix)
    np.testing.assert_array_equal(found.column_bounds, columns)
    np.testing.assert_array_equal(found.row_bounds, rows)


def test_free_after_an_upper_bound_is_read_as_cbc_writes_it():
    found = parse_lp(program("x + y >= 1", "Bounds\nx <= 7\n x Free\ny <= -2\n y Free"))
    np.testing.assert_array_equal(found.column_bounds, [[-inf, -inf], [7, -2]])
    assert "x (line 8), y (line 10)" in found.remarks[0]


@pytest.mark.parametrize("level", ["", " 1", " 3 \\ a comment"])
def test_the_level_of_lazy_constraints_is_no_coefficient(level):
    found = parse_lp(program("x >= 1", f"Lazy Constraints{level}\n x + y <= 4\nLazy Constraints 2\n c: 2 y <= 5"))
    assert found.matrix.toarray().tolist() == [[1, 0], [1, 1], [0, 2]]


def test_several_objectives_are_dropped():
    objectives = " OBJ0: Priority=2 Weight=-1 AbsTol=1e-06 RelTol=0\n  y\n second:\n  x + weight\n"
    found = parse_lp(f"Minimize multi-objectives\n{objectives}Subject To\n x + 2 y <= 4\n weight = 1\nEnd")
    assert found.column_names == ["y", "x", "weight"] and found.matrix.toarray().tolist() == [[2, 1, 0], [0, 0, 1]]


def test_in_a_file_by_gurobi_a_word_is_one_name():
    text = "Minimize\n [ 2 z ^2 ] / 2\nSubject To\n a-c: 2x - 1e-06 a-b >= -1\nBounds\n -infinity <= a-b <= 7\nEnd"
    found = parse_lp(f"\\ LP format - for model browsing. Use MPS format to capture full model detail.\n{text}")
    assert found.column_names == ["z", "2x", "a-b"] and found.matrix.toarray().tolist() == [[0, 1, -1e-6]]


def test_a_row_without_a_name_takes_none_that_the_file_uses():
    assert parse_lp(program("x <= 9\n c1: x + y <= 1\n y >= 0")).row_names == ["c1'", "c1", "c3"]


def test_text_after_the_end_is_remarked_on():
    assert parse_lp(program("x <= 9") + "\\ a comment\n").remarks == []
    assert parse_lp(program("x <= 9") + "d: x <= 2\nEnd\n").remarks == ["what follows End, from line 8, was not read"]

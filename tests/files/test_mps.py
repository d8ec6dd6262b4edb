"""Linear programs in MPS format."""

import gzip
import warnings

import highspy
import numpy as np
import pytest
import scipy.sparse
from numpy import inf

import sfpjax as sfp
from sfpjax._files._programs._linear_program import read_program

PROGRAM = """\
NAME small
ROWS
 N cost
 L cap
 G need
 E same
COLUMNS
 x cost 1 cap 2
 x same 1
 y cap 3 need 1.5
 z same -1
RHS
 rhs cap 10 need 1
RANGES
 range cap 4
BOUNDS
 UP bound x 5
 FR bound z
ENDATA
"""
BOTH_FORMS = pytest.mark.parametrize("fixed", [False, True], ids=["free", "fixed"])


def write(folder, text, name="p.mps"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def read(folder, *lines, fixed, kind="L", entry="2", x="X"):
    """One row R1 and two columns. Bars part the fields of further lines, and the fixed form calls X `X 1`."""

    def spelt(line):
        if "|" not in line:
            return line
        fields = ["X 1" if fixed and field == "X" else field for field in line.split("|")] + [""] * 4
        return (" {:2} {:8}  {:8}  {:>12}   {:8}  {:>12}" if fixed else " {} {} {} {} {} {}").format(*fields)

    head = ["NAME", "ROWS", "N|COST", f"{kind}|R1", "COLUMNS", f"|{x}|COST|1|R1|{entry}", "|Y|R1|3"]
    return read_program(write(folder, "\n".join(map(spelt, [*head, *lines, "ENDATA"]))))


def first(bounds):
    return bounds[0][0], bounds[1][0]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (PROGRAM, "p.mps"),
        (PROGRAM.lower(), "p.lp"),
        (PROGRAM.replace("\n ", "\n").replace(" ", "\t"), "small"),
        (PROGRAM.replace("RHS\n", "* one\n  *two words 3\nRHS\n").replace("z same -1", "z same -1 $ three"), "p.mps"),
        (PROGRAM.replace("ROWS", "OBJSENSE\n MAX\nROWS").replace("ENDATA", "QSECTION cost\n x x 1\nENDATA"), "p.mps"),
        (PROGRAM.replace(" x same 1\n", "").replace("RHS", " x same 1\nRHS"), "p.mps"),
        (PROGRAM.replace("FR bound z", "FR bound z free"), "p.mps"),
        (PROGRAM.replace(" N cost", " N cost 2 1 1e-06 0\n N other 1 -2 0 0.1"), "p.mps"),
        (PROGRAM.replace(" G need", "LAZYCONS 2\n G need\nLAZYCONS 3"), "p.mps"),
        (PROGRAM.replace(" N cost", " N cost\n N cost").replace("RHS", " x cap 0\nRHS"), "p.mps"),
        (gzip.compress(PROGRAM.replace("\n", "\r\n").encode("utf-8-sig")), "P.MPS.GZ"),
    ],
)
def test_the_constraints_without_the_objective(tmp_path, content, name):
    problem = sfp.load(write(tmp_path, content, name))
    np.testing.assert_allclose(problem.A @ np.array([1.0, 10, 100]), [32, 15, -99])
    np.testing.assert_array_equal([problem.C.lower, problem.C.upper], [[0, 0, -inf], [5, inf, inf]])
    np.testing.assert_array_equal([problem.Q.lower, problem.Q.upper], [[6, 1, 0], [10, inf, 0]])


@BOTH_FORMS
@pytest.mark.parametrize("set_name", ["B", ""])
@pytest.mark.parametrize(
    ("lines", "expected", "warning"),
    [
        ("LO -2", (-2, inf), None),
        ("UP 0", (0, 0), None),
        ("FX -2", (-2, -2), None),
        ("FR", (-inf, inf), None),
        ("MI 0", (-inf, inf), None),
        ("PL", (0, inf), None),
        ("MI, UP -2", (-inf, -2), None),
        ("UP -2, LO -3", (-3, -2), None),
        ("FR, UP 3", (-inf, 3), None),
        ("LO -1e30, UP 1D20", (-inf, inf), None),
        ("UP -2", (-inf, -2), r"negative upper bound .* \(line 9\)"),
        ("BV", (0, 1), "relaxed"),
        ("BV 1", (0, 1), "relaxed"),
        ("FX 1, BV", (1, 1), "relaxed"),
        ("LI 2, UI 7", (2, 7), "relaxed"),
        ("LO 2, SC 5", (0, 5), "relaxed"),
        ("SI 5, LO -1", (-1, 5), "relaxed"),
    ],
)
def test_every_type_of_bound(tmp_path, fixed, set_name, lines, expected, warning):
    lines = [f"{line[:2]}|{set_name}|X|{line[3:]}" for line in lines.split(", ")]
    with pytest.warns(UserWarning, match=warning) if warning else warnings.catch_warnings():
        found = read(tmp_path, "BOUNDS", *lines, fixed=fixed)
    np.testing.assert_array_equal(np.transpose(found.column_bounds), [expected, (0, inf)])


@BOTH_FORMS
@pytest.mark.parametrize("set_name", ["RHS", ""])
@pytest.mark.parametrize(
    ("kind", "span", "expected"),
    [
        *(("L", span, (3, 4)) for span in (1, -1)),
        *(("G", span, (4, 5)) for span in (1, -1)),
        ("E", 1, (4, 5)),
        ("E", -1, (3, 4)),
        ("L", 0, (4, 4)),
        ("E", -1e30, (-inf, 4)),
    ],
)
def test_ranges_even_before_the_right_hand_sides(tmp_path, fixed, set_name, kind, span, expected):
    lines = "RANGES", f"|{set_name}|R1|{span}", "RHS", f"|{set_name}|COST|9|R1|4"
    assert first(read(tmp_path, *lines, fixed=fixed, kind=kind).row_bounds) == expected


@BOTH_FORMS
def test_of_several_sets_the_first_is_used(tmp_path, fixed):
    sides = "RHS", "|A|R1|4", "|B|R1|5", "RANGES", "|A|R1|1", "|B|R1|2"
    with pytest.warns(UserWarning, match=r"several sets: 'A' .* not 'B' \(line") as caught:
        found = read(tmp_path, *sides, "BOUNDS", "UP|A|X|2", "UP|B|X|3", "FR|B|Y", "LO|A|X|1", fixed=fixed)
    assert len(caught) == 3 and first(found.row_bounds) == (3, 4)
    np.testing.assert_array_equal(found.column_bounds, [[1, 0], [2, inf]])


@BOTH_FORMS
@pytest.mark.parametrize("name", ["name", "RHS", "ENDATA", "OBJSENSE", "MARKER", "R1", "1e5", "$x", "y", "é[1]"])
def test_unusual_names(tmp_path, fixed, name):
    found = read(tmp_path, "BOUNDS", f"MI|B|{name}", f"UP|B|{name}|7", fixed=fixed, x=name, entry="1.5D+02")
    assert (found.column_names, found.row_names) == ([name, "Y"], ["R1"])
    assert found.matrix.toarray().tolist() == [[150, 3]] and first(found.column_bounds) == (-inf, 7)


def test_an_entry_that_looks_like_a_comment_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match=r"line\(s\) 6 are read as entries"):
        assert read(tmp_path, fixed=False, x="*x").column_names == ["*x", "Y"]


def test_a_name_with_a_space_is_not_another_name_and_a_value(tmp_path):
    found = read(tmp_path, "|Y 1|COST|1", "||R1|1e-15", "BOUNDS", "FR||Y 1", fixed=True)
    assert found.matrix.toarray().tolist() == [[2, 3, 1e-15]] and found.column_bounds[0].tolist() == [0, 0, -inf]


def test_integers_are_relaxed_and_binary_unless_they_have_a_bound(tmp_path):
    text = PROGRAM.replace(" x cost", " m 'MARKER' 'INTORG'\n x cost").replace(" z s", " m 'MARKER' 'INTEND'\n z s")
    with pytest.warns(UserWarning, match="2 integer .* relaxed"):
        assert sfp.load(write(tmp_path, text)).C.upper.tolist() == [5, 1, inf]


def test_a_bound_on_a_new_name_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match=r"in no constraint.*: X \(line 17\)"):
        assert sfp.load(write(tmp_path, PROGRAM.replace("x 5", "X 5"))).C.upper.tolist() == [inf, inf, inf, 5]
    with pytest.warns(UserWarning, match=r"in no constraint.*: w \(line 18\)"):
        assert sfp.load(write(tmp_path, PROGRAM.replace("bound z", "w"))).C.lower.tolist() == [0, 0, 0, -inf]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("need 1.5", "need 1,5", "line 10: .* is not an entry of COLUMNS"),
        ("need 1.5", "need NaN", "line 10"),
        ("need 1.5", "need", "line 10"),
        ("need 1.5", "need inf", "line 10: a coefficient must be finite"),
        ("need 1.5", "nede 1.5", "line 10: ROWS has no row 'nede'"),
        ("need 1.5", "cap 1.5", "line 10: .* second entry in row 'cap'"),
        ("G need", "G cap", "line 5: there is already a row"),
        ("need 1\n", "cap 1\n", "line 13: .* second, different value"),
        ("need 1\n", "need 1e30\n", "line 13: row 'need' has no finite value"),
        ("RANGES", "RANGE", "line 14"),
        ("RANGES", "OBJSENSE\n MAX\nRANGE", "line 17"),
        ("FR bound z", "UP bound x 6", "line 18: .* already has the upper bound 5"),
        ("FR bound z", "LO bound x 6", "line 18: variable 'x' has the lower bound 6 above its upper bound 5"),
        ("FR bound z", "XX bound z", "line 18"),
        ("FR bound z", "FR bound", "line 18: COLUMNS has no column 'bound'"),
        ("bound x 5", "bound 5", "line 17: COLUMNS has no column 'bound'"),
        ("ENDATA", "QSECTION cap\n x x 1\nENDATA", "line 20: .* must be linear"),
        ("ENDATA", "INDICATORS\n IF cap x 1\nENDATA", "line 20: .* must be linear"),
        ("ENDATA", "SCENARIOS 1\n NAME dry\nENDATA", "line 19: scenarios are not read"),
        ("ENDATA", "", "cut short"),
        (PROGRAM, "1,2,3", "not an MPS file"),
    ],
)
def test_nothing_is_skipped_silently(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=rf"p\.mps: .*{message}"):
        sfp.load(write(tmp_path, PROGRAM.replace(old, new)))


def test_a_mistake_in_fixed_form_is_named_on_its_own_line(tmp_path):
    with pytest.raises(ValueError, match="line 9: ROWS has no row 'R2'"):
        read(tmp_path, "RHS", "|B|R2|4", fixed=True)


@pytest.mark.slow
def test_public_programs_are_what_highs_reads(data, tmp_path):
    paths = [*data.glob("netlib/*.mps.gz"), *data.glob("infeasible/*.mps.gz")]
    assert paths
    for path in paths:
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("small_matrix_value", 1e-12)
        highs.readModel(str(write(tmp_path, gzip.decompress(path.read_bytes()))))
        lp, found = highs.getLp(), read_program(path)
        stored = lp.a_matrix_
        matrix = scipy.sparse.csc_array((stored.value_, stored.index_, stored.start_), (lp.num_row_, lp.num_col_))
        assert found.matrix.nnz == matrix.nnz and not (found.matrix != matrix).nnz, path.name
        assert (found.column_names, found.row_names) == (lp.col_names_, lp.row_names_)
        np.testing.assert_array_equal(found.column_bounds, (lp.col_lower_, lp.col_upper_))
        np.testing.assert_array_equal(found.row_bounds, (lp.row_lower_, lp.row_upper_))

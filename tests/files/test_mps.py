"""Linear programs."""

import gzip
import sys

import highspy
import numpy as np
import pytest
import scipy.sparse

import sfpjax as sfp
from sfpjax._files._mps import read_mps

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


def write(folder, text, name="p.mps"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (PROGRAM, "p.mps"),
        (PROGRAM.lower(), "p.mps"),
        (gzip.compress(PROGRAM.replace("\n", "\r\n").encode("utf-8-sig")), "P.MPS.GZ"),
    ],
)
def test_the_constraints_without_the_objective(tmp_path, content, name):
    problem = sfp.load(write(tmp_path, content, name))
    np.testing.assert_allclose(problem.A @ np.array([1.0, 10, 100]), [32, 15, -99])
    np.testing.assert_array_equal([problem.C.lower, problem.C.upper], [[0, 0, -np.inf], [5, np.inf, np.inf]])
    np.testing.assert_array_equal([problem.Q.lower, problem.Q.upper], [[6, 1, 0], [10, np.inf, 0]])


def test_integers_are_relaxed_with_a_warning(tmp_path):
    text = PROGRAM.replace(" x cost", " m 'MARKER' 'INTORG'\n x cost").replace(" y cap", " m 'MARKER' 'INTEND'\n y cap")
    with pytest.warns(UserWarning, match="1 integer .* relaxed"):
        assert sfp.load(write(tmp_path, text)).C.upper[0] == 5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("need 1.5", "need 1,5", "line 10: .* is not an entry of COLUMNS"),
        ("need 1.5", "need NaN", "line 10"),
        ("need 1.5", "nede 1.5", "nede"),
        ("ENDATA", "", "cut short"),
        ("x 5", "x -5", "'x' has the lower bound 0 above its upper bound -5"),
        (PROGRAM, "1,2,3", "not an MPS file"),
    ],
)
def test_nothing_is_skipped_silently(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=rf"p\.mps: .*{message}"):
        sfp.load(write(tmp_path, PROGRAM.replace(old, new)))


def test_the_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(ImportError, match=r"sfpjax\[mps\]"):
        sfp.load(write(tmp_path, PROGRAM))


def test_public_programs_are_what_highs_reads_from_the_untouched_file(data, tmp_path):
    paths = [*data.glob("netlib/*.mps.gz"), *data.glob("infeasible/*.mps.gz")]
    assert paths
    for path in paths:
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(write(tmp_path, gzip.decompress(path.read_bytes()))))
        lp, found = highs.getLp(), read_mps(path)
        stored = lp.a_matrix_
        matrix = scipy.sparse.csc_array((stored.value_, stored.index_, stored.start_), (lp.num_row_, lp.num_col_))
        assert abs(found.matrix - matrix).max() <= 1e-9, path.name  # HiGHS drops smaller entries by default
        np.testing.assert_array_equal(found.column_bounds, (lp.col_lower_, lp.col_upper_))
        np.testing.assert_array_equal(found.row_bounds, (lp.row_lower_, lp.row_upper_))

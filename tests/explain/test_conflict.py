"""Why there is no solution."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import sfpjax as sfp
from sfpjax._explain._conflict import Constraint
from sfpjax._proof import Certificate
from sfpjax.sets import Ball, Box, Product


@pytest.mark.slow
def test_a_conflict_is_irreducible_and_its_amounts_end_it(rng):
    A, b = rng.normal(size=(40, 5)), rng.normal(size=40)
    problem = sfp.Problem(A, Box(), Box(upper=b))
    constraints, amount = sfp.conflict(problem, sfp.solve(problem, sfp.methods.InteriorPoint()))
    rows = [one.entry[0] for one in constraints]

    def holds(give):
        return scipy.optimize.milp(
            np.zeros(5), constraints=(A[rows], -np.inf, b[rows] + give), bounds=(-np.inf, np.inf)
        ).success

    assert len(rows) <= 6 and [one.bound for one in constraints] == b[rows].tolist()
    for give in (amount, *(one.amount * unit for one, unit in zip(constraints, np.eye(len(rows)), strict=True))):
        assert holds(1.001 * give) and not holds(0.999 * give)


@pytest.mark.slow
def test_a_files_names_are_shown_and_stay_out_of_the_pytree(tmp_path):
    text = "Minimize\n obj: x\nSubject To\n demand: x + y >= 5\n spare: x - z <= 9\nBounds\n x <= 1\n y <= 2\nEnd\n"
    (tmp_path / "p.lp").write_text(text)
    problem = sfp.load(tmp_path / "p.lp")
    lines = str(sfp.conflict(problem, sfp.solve(problem))).splitlines()
    assert sorted(lines[1:]) == ["  column x ≤ 1: by 2", "  column y ≤ 2: by 2", "  row demand ≥ 5: by 2"]
    assert jax.tree.structure(problem) == jax.tree.structure(sfp.Problem(problem.A, problem.C, problem.Q))


@pytest.mark.slow
def test_other_sets_count_as_wholes_and_only_a_proof_is_explained():
    def build(lower):
        return sfp.Problem(np.eye(2), [Ball(0.0, 1.0), Ball(0.0, 9.0)], Product([Box(), Box(lower, 9)], [1, 1]))

    solution = sfp.solve(build(3.0))
    found = {one.name: one.amount for one in sfp.conflict(build(3.0), solution).constraints}
    assert found == pytest.approx({"C[0]": 2, "Q.sets[1]": 2})
    with pytest.raises(ValueError, match="another problem"):
        sfp.conflict(build(0.5), solution)
    with pytest.raises(ValueError, match="FEASIBLE"):
        sfp.conflict(build(0.5), sfp.solve(build(0.5)))


def test_printed_amounts_are_enough():
    lines = (str(Constraint("C", (), None, None, None, amount)) for amount in (50.12, 0.2 + 1e-15, 1 / 3e9, np.inf))
    assert [line.rpartition(" ")[2] for line in lines] == ["50.2", "0.2", "3.34e-10", "inf"]


@pytest.mark.sample("*-True")
@pytest.mark.parametrize("signs_as_rows", [False, True])
@pytest.mark.parametrize("M", [1e3, 1e6, 1e7])
def test_a_big_m_hides_no_constraint(M, signs_as_rows):
    # Of (y, a, b, w), in which the last row and the upper bound on w have no part.
    A = np.vstack([[[1, -M, 3, 0], [0, 0, M, 2], [1, 1, 1, 1]], np.eye(4) * signs_as_rows])
    lower, upper, inf = [-np.inf, 0, -np.inf, 0], [5, np.inf, np.inf, 9], np.full(4, np.inf)
    C, rest = (Box(-inf, inf), (lower, upper)) if signs_as_rows else (Box(lower, upper), (-inf, inf))
    problem = sfp.Problem(A, C, Box(np.r_[11, -np.inf, -np.inf, rest[0]], np.r_[np.inf, M, 99, rest[1]]))
    found = sfp.conflict(problem, sfp.solve(problem, sfp.methods.InteriorPoint())).constraints
    name, first = ("Q", 3) if signs_as_rows else ("C", 0)
    on_entries = {(name, first + entry, side) for entry, side in ((0, "upper"), (1, "lower"), (3, "lower"))}
    assert {(one.name, *one.entry, one.side) for one in found} == {("Q", 0, "lower"), ("Q", 1, "upper"), *on_entries}


def test_a_certificate_for_another_matrix_names_no_conflict():
    solution = sfp.solve(sfp.Problem(np.ones((1, 1)), Box(0, 1), Box(3, 4)), sfp.methods.InteriorPoint())
    with pytest.raises(ValueError, match="another problem"):
        sfp.conflict(sfp.Problem(np.full((1, 1), 4.0), Box(0, 1), Box(3, 4)), solution)


def test_a_small_conflict_is_found_beside_the_wide_one_of_the_certificate():
    """A walk in [0, 1] that rises by 0.1 at each of 99 steps. Any 11 steps conflict, with a bound at each end."""
    A = scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(99, 100)).tocsr()
    problem, v = sfp.Problem(A, Box(0, 1), Box(0.1, np.inf)), -np.ones(99)
    wide = sfp.Solution(
        np.zeros(100), sfp.Status.INFEASIBLE, 0, 1.0, None, 0.0, None, certificate=Certificate(-A.T @ v, v)
    )
    assert 13 <= len(sfp.conflict(problem, wide).constraints) <= 26

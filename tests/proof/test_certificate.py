"""Infeasibility is proved where it can be, and never claimed where it is false."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import sfpjax as sfp
from sfpjax import Problem, SplitEquality, Status, sets
from sfpjax.methods import AcceleratedCQ, GraphSplitting
from sfpjax.operators import Linear
from sfpjax.sets import Ball, Box, Custom, HalfSpace, LevelSet, Point, Space

both = pytest.mark.parametrize("method", [GraphSplitting(), AcceleratedCQ()], ids=["graph", "accelerated"])
ONE, SIDE = np.ones((1, 1)), 24


def padded(A, C, Q):
    """A problem between boxes, filled up with zeros so that all of them share one compilation."""
    A = np.asarray(A, float)
    C, Q = ([np.pad(np.broadcast_to(b, n), (0, SIDE - n)) for b in box] for box, n in ((C, A.shape[1]), (Q, len(A))))
    return Problem(np.pad(A, [(0, SIDE - length) for length in A.shape]), Box(*C), Box(*Q))


@pytest.mark.slow
@both
def test_verdicts_on_random_linear_programs_agree_with_highs(method, rng):
    verdicts = []
    for _ in range(40):
        A = rng.normal(size=(14, 8)) * (rng.random((14, 8)) < 0.5) * 10 ** rng.uniform(-2, 2, 8)
        C = np.where(rng.random(8) < 0.6, 0, -np.inf), np.where(rng.random(8) < 0.3, 5, np.inf)
        b = rng.normal(size=14) + 1
        Q = np.where(rng.random(14) < 0.1, b, -np.inf), b
        solution = sfp.solve(problem := padded(A, C, Q), method, tol=1e-7)
        feasible = scipy.optimize.milp(np.zeros(8), constraints=(A, *Q), bounds=C).success
        assert solution.status == (Status.FEASIBLE if feasible else Status.INFEASIBLE)
        assert sfp.check_certificate(problem, solution.certificate) == (not feasible)
        verdicts.append(feasible)
    assert 5 < sum(verdicts) < 35


CHAIN = np.eye(SIDE) - 10 * np.eye(SIDE, k=-1)
FAR_SOLUTIONS = {
    "tiny entry": padded([[1e-30]], (0, np.inf), (1, 2)),
    "tiny entry beside a bounded unknown": padded([[1, 1e-18]], (0, [1, np.inf]), (2, 3)),
    "each unknown ten times the last": padded(CHAIN, (0, np.inf), (np.eye(SIDE)[0], np.inf)),
    "nearly parallel rows": padded([[1, -1], [1, -1 - 1e-13]], (-np.inf, np.inf), ([1, -np.inf], [np.inf, 0])),
    "a corner that holds but for round-off": padded([[0.1, 0.2]], (0, 1), (0.1 + 0.2, 1)),
    "rows that depend but for round-off": padded([[0.1, -0.1], [0.2, -0.2], [0.3, -0.1 - 0.2]], (1, 2), (0, 0)),
}


@both
@pytest.mark.parametrize("name", FAR_SOLUTIONS)
def test_far_solutions_and_round_off_are_not_infeasibility(name, method):
    assert sfp.solve(FAR_SOLUTIONS[name], method, tol=0).status in (Status.FEASIBLE, Status.MAX_STEPS)


def test_a_gap_below_the_tolerance_gives_way_to_a_point_that_meets_it():
    problem = padded([[1, 1]], (0, 1), (2 + 1e-9, 3))
    assert sfp.solve(problem, GraphSplitting(), tol=1e-6).status == Status.FEASIBLE
    assert sfp.solve(problem, GraphSplitting(), tol=1e-12).status == Status.INFEASIBLE


def test_one_impossible_row_is_found_long_before_the_rest_converges(rng):
    A = np.vstack([rng.normal(size=(9, 10)), np.ones(10)])
    lower = np.r_[A[:9] @ rng.random(10), 10 + 1e-9]
    solution = sfp.solve(padded(A, (0, 1), (lower, np.inf)), GraphSplitting(), tol=0, max_steps=1)
    assert solution.status == Status.INFEASIBLE
    assert np.flatnonzero(solution.certificate.Q).tolist() == [9]


@pytest.mark.slow
def test_the_best_point_of_the_run_comes_back(rng):
    problem = Problem(rng.normal(size=(6, 3)), Ball(0.0, 1.0), Box(2, 3))
    solution = sfp.solve(problem, max_steps=1000, history=True)
    assert solution.status == Status.INFEASIBLE
    assert solution.residual == np.nanmin(solution.history) == pytest.approx(float(problem.residual(solution.x)))
    u, v = map(np.asarray, solution.certificate)
    np.testing.assert_allclose(u, -problem.A.matrix.T @ v)
    assert np.linalg.norm(u) + np.maximum(2 * v, 3 * v).sum() < 0
    assert "sfpjax.most_violated" in str(solution)


TRIANGLE = [HalfSpace(np.array(a), -1.0) for a in ([1.0, 0.3], [-0.2, 1], [-1.0, -1])]
INFEASIBLE = {
    "a list of half-spaces": Problem(np.eye(2), TRIANGLE, Space()),
    "split equality": SplitEquality(
        np.eye(2), np.array([[1.0, 1], [1, 2]]), [Box(2, 3), Ball(0.0, 9.0)], Ball(0.0, 1.0)
    ),
    "complex, matrix-free": Problem(Linear(jnp.fft.fft, 4, complex), sets.L1Ball(0.0, 1.0), Ball(np.full(4, 2j), 1.0)),
    "float32": Problem(np.float32([[1, 2], [3, -1], [-4, -1]]), Space(), Box(0.01, np.inf)),
}


@pytest.mark.thorough
@pytest.mark.sample("split equality", "complex*")
@pytest.mark.parametrize("name", INFEASIBLE)
def test_other_kinds_of_problem_are_proved_infeasible(name):
    solution = sfp.solve(INFEASIBLE[name])
    assert solution.status == Status.INFEASIBLE
    assert sfp.check_certificate(INFEASIBLE[name], solution.certificate)
    assert not sfp.check_certificate(INFEASIBLE[name], jax.tree.map(jnp.negative, solution.certificate))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "C", "Q", "u", "v", "proves"),
    [
        (1, Box(0, 1), Box(3, 4), 1, -1, True),
        (1, Box(0, 1), Box(3, 4), 1e-200, -1e-200, True),
        (1, Box(0, 1), Box(3, 4), 0, -1, False),  # u + A*v is not 0
        (1, Box(0, 1), Box(3, 4), 0, 0, False),
        (1, Box(0, 1), Box(3, 4), np.nan, np.nan, False),
        (1, Box(0, 1), Box(1, 4), 1, -1, False),  # they touch
        (1e-30, Box(0, np.inf), Box(1, 2), 1e-30, -1, False),
        (1e-30, Box(0, np.inf), Box(1, 2), 0, -1, False),
        (1, Custom(lambda x: x.clip(0, 1)), Box(3, 4), 1, -1, False),
        (1, Custom(lambda x: x.clip(0, 1), support=lambda v: v.clip(0).sum()), Box(3, 4), 1, -1, True),
        (1, Custom(lambda x: x.clip(0), support=lambda v: jnp.where(v[0] > 0, jnp.inf, 0)), Box(3, 4), 1, -1, False),
        (1, LevelSet(lambda x: x[0] - 1), Box(3, 4), 1, -1, True),
        (1, LevelSet(lambda x: x[0] - 3), Box(3, 4), 1, -1, False),
    ],
)
def test_what_the_check_accepts(A, C, Q, u, v, proves):
    assert sfp.check_certificate(Problem(A * ONE, C, Q), ([u], [v])) == proves


def test_the_check_names_a_malformed_certificate():
    problem = Problem(ONE, Box(0, 1), Box(3, 4))
    with pytest.raises(TypeError, match="Only Auto"):
        sfp.check_certificate(problem, None)
    with pytest.raises(ValueError, match=r"must have \(1,\)"):
        sfp.check_certificate(problem, ([1.0], [1.0, 2.0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("member", "shape"),
    [
        (Box(np.array([-np.inf, 0, 1]), np.array([2, np.inf, 3])), (3,)),
        (Point(np.arange(3.0)), (3,)),
        (Ball(np.arange(3.0), 2.0), (3,)),
        (sets.L1Ball(np.arange(3.0), 2.0), (3,)),
        (sets.Simplex(2.0), (3,)),
        (HalfSpace(np.arange(3.0), 2.0), (3,)),
        (sets.Slab(np.arange(3.0), -1.0, 2.0), (3,)),
        (sets.Affine(np.array([[1.0, 2, 3], [2, 4, 6], [0, 1, 0]]), np.array([1.0, 2, 3])), (3,)),
        (sets.Ellipsoid(np.arange(3.0), np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 0]])), (3,)),
        (sets.SecondOrderCone(), (3,)),
        (sets.PSDCone(), (2, 2)),
        (sets.NuclearBall(2.0), (2, 3)),
        (sets.Product([Ball(1.0, 1.0), Space()], [2, 1]), (3,)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_support_functions_agree_with_projections(member, shape, rng):
    @jax.jit
    @jax.vmap
    def compare(v):
        # No point of the set lies beyond the bound, and the bound along a normal is attained at its foot.
        direction, center, offset = member._support(v)
        point = center + offset + jnp.zeros(shape)
        moved = member.project(point + direction) - point
        foot = member.project(v)
        normal, center, offset = member._support(v - foot)
        return moved, normal - (v - foot), jnp.vdot(normal, center + offset - foot).real

    for mismatch in compare(3 * rng.normal(size=(50, *shape)) + 3j * rng.normal(size=(50, *shape))):
        np.testing.assert_allclose(mismatch, 0, atol=1e-9)

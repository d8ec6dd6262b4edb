"""Round-off in the data is no proof, and no verdict depends on the problem's scale."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import sfpjax as sfp
from sfpjax import Problem, Status
from sfpjax._problem import DefaultTolerance, prepare
from sfpjax.sets import Box, HalfSpace, Hyperplane, Point, Space

INF, NOISE = np.inf, 0.3 - 0.1 - 0.2
CHAIN = np.array([[1.0, 1, 0], [0, 1, 1]])
ROWS, COLUMNS, CASES = 9, 6, 40


@jax.jit
@jax.vmap
def by_solve(A, lower, upper, low, high):
    return sfp.solve(Problem(A, Box(lower, upper), Box(low, high)), max_steps=4300).status


@jax.jit
@jax.vmap
def by_nearest(A, lower, upper, low, high):
    return sfp.nearest(Problem(A, Box(lower, upper), Box(low, high)), 0, max_steps=1024).status


routes = pytest.mark.parametrize("statuses", [by_solve, by_nearest], ids=["solve", "nearest"])


def degenerate(rng, dtype):
    """Bounds that a sparse x meets with no room to spare, each with the round-off of the largest."""
    A = rng.uniform(0.5, 2, (CASES, ROWS, COLUMNS)) * (rng.random((CASES, ROWS, COLUMNS)) < 0.35)
    x = rng.uniform(0.5, 2, (CASES, COLUMNS)) * (rng.random((CASES, COLUMNS)) < 0.3)
    A[:, 0, 0] = x[:, 0] = 1
    A = A.astype(dtype)
    b, unit = np.einsum("cij,cj->ci", A, x), np.finfo(dtype).eps / 2
    b, lower = b + unit * rng.uniform(-1, 1, b.shape), unit * rng.uniform(-1, 1, x.shape)
    low = np.where((rng.random(b.shape) < 0.5) | (np.arange(ROWS) == 0), b, -INF)
    return A, *(bound.astype(dtype) for bound in (lower, np.full(x.shape, INF), low, b))


@pytest.mark.slow
@pytest.mark.sample("float64-*")
@routes
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_round_off_in_the_bounds_never_makes_a_problem_infeasible(statuses, dtype, rng):
    A, *bounds = degenerate(rng, dtype)
    for scale in 1e-12, 1.0, 1e9:
        found = statuses(A, *(dtype(scale) * bound for bound in bounds))
        assert not (found == Status.INFEASIBLE).any()
        if dtype is np.float64 and scale <= 1:
            assert (found == Status.FEASIBLE).all()


@routes
def test_scaling_a_whole_problem_changes_no_verdict(statuses, rng):
    A, lower, upper, low, high = degenerate(rng, np.float64)
    high[:, 1] -= rng.choice([0, 0.01, 0.5], CASES)
    low = np.minimum(low, high)
    cases = zip(A, lower, upper, low, high, strict=True)
    feasible = [
        scipy.optimize.milp(np.zeros(COLUMNS), bounds=c[1:3], constraints=(c[0], *c[3:])).success for c in cases
    ]
    assert 5 < sum(feasible) < CASES - 5
    for of_x, of_rows in (1, 1), (1e-30, 1e-30), (1e-9, 1e-9), (1e9, 1e9), (1, 1e-12), (1, 1e12):
        found = statuses(A * (of_rows / of_x), of_x * lower, of_x * upper, of_rows * low, of_rows * high)
        assert ((found == Status.INFEASIBLE) == np.logical_not(feasible)).all()


@pytest.mark.parametrize(
    ("A", "upper", "low", "high"),
    [
        *((CHAIN, INF, [scale * NOISE, scale], [scale * NOISE, scale]) for scale in (1, 1e-20, 1e15)),
        ([[1, 0, 0], [0, 0, 1]], INF, [NOISE, 1], [NOISE, 1]),  # no unknown in common
        ([[0, 0, 0], [0, 1, 1]], INF, [NOISE, 1], [NOISE, 1]),
        (CHAIN, 1, [-INF, -INF], [NOISE, 1]),  # the origin meets all other bounds
    ],
)
def test_a_bound_that_should_be_zero_is_met(A, upper, low, high):
    problem = Problem(np.array(A, float), Box(0, upper), Box(low, high))
    assert sfp.solve(problem).status == Status.FEASIBLE
    assert not sfp.check_certificate(problem, (-np.array(A[0], float), [1.0, 0]))


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [[NOISE, 0], [NOISE, -NOISE], [-1e-12, 1]])
def test_a_small_number_on_its_own_scale_is_no_round_off(bounds):
    assert sfp.solve(Problem(CHAIN, Box(0, INF), Box(bounds, bounds))).status == Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize(("large", "dtype"), [(1e14, np.float64), (1e20, np.float64), (1e8, np.float32)])
def test_a_large_bound_excuses_no_plain_conflict(large, dtype):
    A, low, high = (np.array(one, dtype) for one in ([[1, 1], [0, 1], [0, 1]], [large, 2, -INF], [INF, INF, 1]))
    assert not DefaultTolerance(prepare(Problem(A, Box(), Box(low, high)))).accepts(np.array([2 * large, 1.5], dtype))


@pytest.mark.thorough
def test_round_off_in_other_kinds_of_set():
    in_a_list = Problem(np.eye(3), [Box(0, INF), HalfSpace(CHAIN[0], NOISE), Hyperplane(CHAIN[1], 1.0)], Space())
    assert sfp.solve(in_a_list).status == Status.FEASIBLE
    assert sfp.solve(Problem(CHAIN, Box(0, INF), Point([NOISE, 1]))).status == Status.FEASIBLE


@pytest.mark.thorough
def test_a_published_problem_with_round_off(data):
    A, given = scipy.sparse.load_npz(data / "sparse/QPILOTNO.npz"), np.load(data / "sparse/QPILOTNO.npz")
    problem = Problem(A, Box(given["lower"], given["upper"]), Box(given["row_lower"], given["row_upper"]))
    assert sfp.solve(problem).status == Status.FEASIBLE

"""The default tolerance judges each constraint on its own scale."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import sfpjax as sfp
from sfpjax import Problem, SplitEquality, Status
from sfpjax.methods import CQ, Method
from sfpjax.operators import Linear
from sfpjax.sets import Affine, Ball, Box, Custom, HalfSpace, L1Ball, LevelSet, Point, Product, Space

INF = np.inf
precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])
FRACTION = {np.float64: 1e-6, np.float32: 1e-4}
ROWS, COLUMNS, CASES = 10, 8, 60


@jax.jit
@jax.vmap
def solve_all(A, lower, upper):
    return sfp.solve(Problem(A, Space(), Box(lower, upper)), max_steps=300)


def systems(rng, gap):
    """Rows 0 to 2 conflict by `gap`, in units from tiny to huge. Half the rows and columns are left empty."""
    A, lower, upper = np.zeros((CASES, ROWS, COLUMNS)), np.full((CASES, ROWS), -INF), np.full((CASES, ROWS), INF)
    A[:, :2, :4] = rng.integers(1, 9, (CASES, 2, 4)) * rng.choice([-1, 1], (CASES, 2, 4))
    A[:, 2] = A[:, 0] + A[:, 1]
    unit = 10.0 ** rng.integers(-9, 10, (CASES, 1))
    upper[:, :2] = unit * rng.integers(0, 3, (CASES, 2))
    lower[:, 2] = upper[:, :2].sum(1) + gap * unit[:, 0]
    return A, lower, upper


def as_they_are(rng, A, lower, upper):
    return A, lower, upper


def scale_a_row(rng, A, lower, upper):
    factor = np.where(np.arange(ROWS) == rng.integers(0, 3, (CASES, 1)), 10 ** rng.uniform(-7, 7, (CASES, 1)), 1)
    return A * factor[..., None], lower * factor, upper * factor


def add_loose_bounds(rng, A, lower, upper):
    A[:, 3, :4] = rng.normal(size=(CASES, 4))
    far = 10 ** rng.uniform(11, 19, (CASES, 1))
    return A, np.maximum(lower, -far), np.minimum(upper, far)


def add_unrelated_rows(rng, A, lower, upper):
    A[:, 3:5, 4:] = rng.normal(size=(CASES, 2, 4))
    lower[:, 3:5] = 10 ** rng.uniform(-9, 12, (CASES, 1))
    return A, lower, upper


changes = pytest.mark.parametrize("change", [as_they_are, scale_a_row, add_loose_bounds, add_unrelated_rows])


@pytest.mark.slow
@precisions
@changes
def test_no_change_of_scale_or_company_makes_a_conflict_feasible(change, dtype, rng):
    solutions = solve_all(*(part.astype(dtype) for part in change(rng, *systems(rng, gap=0.1))))
    assert np.isin(solutions.status, [Status.INFEASIBLE, Status.MAX_STEPS]).all()
    assert (solutions.residual > solutions.tol).all()
    assert np.mean(solutions.status == Status.INFEASIBLE) > 0.5


@precisions
@changes
def test_feasible_problems_are_solved_with_each_row_on_its_own_scale(change, dtype, rng):
    A, lower, upper = (part.astype(dtype) for part in change(rng, *systems(rng, gap=-0.5)))
    solutions = solve_all(A, lower, upper)
    assert (solutions.status == Status.FEASIBLE).all()
    assert (solutions.residual <= solutions.tol).all()
    x = np.asarray(solutions.x, float)[:, None]
    image, terms = (A * x).sum(-1), np.abs(A * x).sum(-1)
    bound = np.clip(image, lower, upper)
    scale = np.where(bound == 0, np.abs(A).sum(-1), np.abs(bound))
    assert (np.abs(image - bound) <= FRACTION[dtype] * scale + 8 * np.finfo(dtype).eps * terms).all()


@pytest.mark.parametrize(("dtype", "big"), [(np.float32, 1e7), (np.float32, 1e9), (np.float64, 1e16)])
def test_a_huge_entry_that_is_not_in_use_excuses_nothing(dtype, big):
    problem = Problem(np.array([[1, -big]], dtype), Space(), Box(-INF, 0))
    assert sfp.solve(problem, CQ(), np.array([1, 0], dtype), max_steps=0).status == Status.MAX_STEPS
    assert sfp.solve(problem, CQ(), np.array([1, 2 / big], dtype), max_steps=0).status == Status.FEASIBLE


def test_a_far_bound_does_not_excuse_a_bound_of_zero():
    solution = sfp.solve(Problem(np.float32([[1, -1]]), Box(0, 1e6), Point(0)), CQ(0.2), np.float32([1, 3]))
    assert solution.status == Status.FEASIBLE
    assert solution.residual <= solution.tol <= 2e-4
    np.testing.assert_allclose(solution.x, [2, 2], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "lower", "upper"),
    [
        ([[1, 0], [0, 1], [0, 1]], [1e6, 2, -INF], [INF, INF, 1]),
        ([[1, 0], [1, -1], [1, -1]], [1e6, 1e-3, -INF], [INF, INF, 0]),
        ([[1, 0], [0, 1], [0, 1]], [1, 1e-9, -INF], [INF, INF, 0]),
        ([[1.1, 2.3], [3.7, -1.3], [-2.92, 0.22]], [1, 1, 1], [1e20, 1e20, 1e20]),
    ],
)
def test_conflicts_beside_large_numbers_are_proved(A, lower, upper):
    problem = Problem(A, Box(-1e20, 1e20), Box(lower, upper))
    solution = sfp.solve(problem)
    assert solution.status == Status.INFEASIBLE
    assert solution.steps <= 256
    assert sfp.check_certificate(problem, solution.certificate)


TWO, WIDE = np.eye(2), np.r_[1e9, np.ones(1999)]
# A point that must be refused, and one that must be accepted though it is not exactly inside.
NEAR_MISSES = {
    "a far ball": (Problem(TWO, Ball([1e6, 0], 1.0), Space()), [1e6, 1.001], [1e6, 1 + 1e-7]),
    "a far l1 ball": (Problem(TWO, Space(), L1Ball([1e6, 0], 1.0)), [1e6, 1.001], [1e6, 1 + 1e-7]),
    "a huge ball's rim": (Problem(TWO, Ball([1e6, 0], 1e6 - 1), Space()), [0.999, 0], [1 - 1e-7, 0]),
    "a tiny box": (Problem(TWO, Box(0, 1e-9), Space()), [-1e-12, 0], [-1e-16, 0]),
    "a list": (Problem(TWO, [HalfSpace([-1, 0], -1e9), HalfSpace([0, 1], 1)], Space()), [1e9, 1.001], [1e9 - 1, 1]),
    "a product": (Problem(TWO, Product([Point(1e9), Ball(0, 1)], [1, 1]), Space()), [1e9, 1.001], [1e9 - 1, 1]),
    "equations": (Problem(TWO, Affine(TWO, [1e9, 1]), Space()), [1e9, 1.001], [1e9 - 1, 1]),
    "a projection": (Problem(TWO, Custom(lambda x: x.clip(jnp.array([1e6, 2]))), Space()), [1e6, 1.9], [1e6, 2 - 1e-7]),
    "a far level set": (
        Problem(TWO, LevelSet(lambda x: (x[0] - 1e6) ** 2 + x[1] ** 2 - 1), Space()),
        [1e6, 1.001],
        [1e6, 1 + 1e-7],
    ),
    "a faint level set": (Problem(TWO, LevelSet(lambda x: 1e-12 * (x[0] - x[1])), Space()), [1.001, 1], [1 + 1e-7, 1]),
    "a huge entry in the row": (Problem([[1e9, 1]], Box([0, 1]), Box(upper=0)), [0, 1], [-1e-9, 1 + 1e-7]),
    "complex": (Problem(TWO, Space(), Point([1e9j, 1j])), [1e9j, 1.001j], [1e9j + 1, 1j]),
    "a split equality": (
        SplitEquality(TWO, TWO, Box([1e9, 0]), Space()),
        ([1e9, 1], [1e9, 1.001]),
        ([1e9 - 1, 1], [1e9 - 1, 1 + 1e-7]),
    ),
    "sparse": (
        Problem(scipy.sparse.diags_array(WIDE), Space(), Point(WIDE)),
        np.r_[np.ones(1999), 1.001],
        np.full(2000, 1 + 1e-7),
    ),
    "matrix-free": (
        Problem(Linear(lambda x: x - jnp.roll(x, 2), 2000), Space(), Box(upper=0)),
        np.r_[np.tile([1e13, 1], 999), 1e13, 1.001],
        np.r_[np.tile([1e13, 1], 999), np.nextafter(1e13, INF), 1],
    ),
}


class Stay(Method):
    takes_lists = True

    def step(self, state, params):
        return state


@pytest.mark.slow
@pytest.mark.parametrize("name", NEAR_MISSES)
def test_every_kind_of_constraint_has_its_own_scale(name):
    problem, refused, accepted = NEAR_MISSES[name]
    for x0, feasible in ((refused, False), (accepted, True)):
        solution = sfp.solve(problem, Stay(), x0, max_steps=0)
        assert (solution.status == Status.FEASIBLE) == feasible == (solution.residual <= solution.tol)
        assert solution.residual > 0


@pytest.mark.slow
def test_every_way_to_run_gives_the_same_verdict():
    problem, x0 = Problem(TWO, Space(), Box([1e6, 2], INF)), np.array([2e6, 1.5])
    steps = 18  # each halves the miss of ½, until it is within 10⁻⁶ of 2
    for stop in ("residual", "proximity"):
        assert sfp.solve(problem, CQ(0.5), x0, stop=stop).steps == steps
    statuses = [sfp.unroll(problem, CQ(0.5), x0, count).status for count in (steps - 1, steps)]
    assert statuses == [Status.MAX_STEPS, Status.FEASIBLE]
    assert sfp.compare(problem, [CQ(0.5)], x0, repeats=1).rows[0].steps == steps
    basins = sfp.basin_map(problem, CQ(0.5), (1e6 - 0.5, 2e6), (1.5, 2), 2)
    assert basins.steps.values.tolist() == [[steps, steps], [0, 0]]
    assert basins.feasible_start.values.tolist() == [[False, False], [True, True]]
    assert (basins.residual <= basins.attrs["tol"]).all()
    stopped = sfp.solve(problem, CQ(0.5), x0, stop="step")
    assert stopped.status == Status.SMALL_STEP
    assert stopped.residual > stopped.tol


@pytest.mark.slow
def test_the_default_has_no_derivative():
    def tol(radius):
        return sfp.unroll(Problem(TWO, LevelSet(lambda x: x @ x - radius**2), Space()), CQ(), [0.0, 0.0], 1).tol

    assert tol(0.5) == pytest.approx(0.25e-6)
    assert jax.grad(tol)(0.5) == 0

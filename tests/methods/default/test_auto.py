"""Auto and the two methods it chooses from, on every kind of problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import sfpjax as sfp
from sfpjax import Problem, SplitEquality, Status
from sfpjax._core._vectors import Pair
from sfpjax._problem import prepare
from sfpjax.methods import AcceleratedCQ, Auto, GraphSplitting, InteriorPoint
from sfpjax.methods._default._scaling import balanced_units
from sfpjax.operators import Identity, Linear, Stack
from sfpjax.sets import Ball, Box, HalfSpace, L1Ball, LevelSet, Point, Product, PSDCone, Space

both = pytest.mark.parametrize("method", [GraphSplitting(), AcceleratedCQ()], ids=["graph", "accelerated"])


def badly_scaled(rng):
    """Rows and columns that span six orders of magnitude each."""
    rows, columns = 10 ** rng.uniform(-3, 3, 12), 10 ** rng.uniform(-3, 3, 20)
    A = rows[:, None] * rng.normal(size=(12, 20)) * columns
    b = A @ (rng.random(20) / columns)
    return Problem(A, Box(0, 1 / columns), Box(b, b + 1e-3 * rows))


def lists_and_level_sets(rng):
    A, x = rng.normal(size=(4, 6)), rng.normal(size=6)
    planes = [HalfSpace(a, a @ x + 0.01) for a in rng.normal(size=(5, 6))]
    near = LevelSet(lambda y: jnp.abs(y - A @ x).sum() - 0.1)
    return Problem(A, [*planes[:2], Ball(x + 0.1, 0.3), *planes[2:]], [near, Box(upper=A @ x + 0.01)])


def split_equality(rng):
    A, B, x = rng.normal(size=(3, 4)), rng.normal(size=(3, 5)), 1 + rng.random(4)
    y = np.linalg.lstsq(B, A @ x)[0]
    return SplitEquality(A, scipy.sparse.csr_array(B), [Box(1, 2), Ball(x, 0.2)], Ball(y + 0.1, 0.3))


def complex_and_matrix_free(rng):
    """A real image from a third of its Fourier coefficients."""
    image, mask = rng.random((6, 4)) * (rng.random((6, 4)) < 0.3), rng.random((6, 4)) < 0.35
    A = Linear(lambda x: mask * jnp.fft.fft2(x), (6, 4))
    return Problem(A, L1Ball(0.0, 1.01 * image.sum()), Ball(mask * np.fft.fft2(image), 0.01))


def float32_blocks(rng):
    """A tall stack whose blocks have different scales and kinds of set."""
    first, second, x = (rng.normal(size=shape).astype(np.float32) for shape in [(8, 5), (6, 5), 5])
    A = Stack(100 * first, second / 10)
    Q = Product([Box(upper=100 * first @ x + 1), Ball(second @ x / 10, 0.01)], A.sizes)
    return Problem(A, Box(-5, 5), Q)


@pytest.mark.slow
@pytest.mark.sample("badly*-graph", "lists*-accelerated", "split*-graph", "complex*-accelerated", "float32*-graph")
@both
@pytest.mark.parametrize(
    "build", [badly_scaled, lists_and_level_sets, split_equality, complex_and_matrix_free, float32_blocks]
)
def test_every_kind_of_problem_is_solved(build, method, rng):
    problem, narrow = build(rng), build is float32_blocks
    tol = 1e-3 if narrow else 1e-8
    solution = sfp.solve(problem, method, tol=tol, max_steps=3000)
    assert solution.status == Status.FEASIBLE
    assert solution.steps > 0
    assert jax.jit(type(problem).residual)(problem, solution.x) <= 1.1 * tol
    assert solution.residual.dtype == (np.float32 if narrow else np.float64)


def test_a_complex_unknown_and_a_matrix_unknown(rng):
    root = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))
    target = root @ root.conj().T
    problem = Problem(Linear(lambda x: jnp.fft.fft(x[0]), (3, 3), complex), PSDCone(), Point(np.fft.fft(target[0])))
    x = np.asarray(sfp.solve(problem, tol=1e-9).x)
    np.testing.assert_allclose(x[0], target[0], atol=1e-8)
    assert np.linalg.eigvalsh(x)[0] >= -1e-12


@pytest.mark.parametrize("shape", [(4, 7), (7, 4)])
def test_the_projection_onto_the_graph_is_a_weighted_least_squares_fit(shape, rng):
    A = rng.normal(size=shape) * 10 ** rng.uniform(-2, 2, shape[1])
    A[0] = A[1]
    x, y = rng.normal(size=shape[1]), rng.normal(size=shape[0])

    @jax.jit
    def project(problem):
        params = GraphSplitting().prepare(problem)
        return params.onto_graph(Pair(x, y), jnp.asarray(5.0)), params.units_at(5.0)

    nearest, units = project(Problem(A, Box(), Box()))
    system = np.vstack([np.diag(1 / units.x), A / units.y[:, None]])
    expected = np.linalg.lstsq(system, np.r_[x / units.x, y / units.y])[0]
    np.testing.assert_allclose(nearest.x, expected, rtol=1e-9)
    np.testing.assert_allclose(nearest.y, A @ expected, rtol=1e-9)


def test_only_sets_that_act_entry_by_entry_get_a_unit_for_each_entry(rng):
    A = 10 ** rng.uniform(-3, 3, (6, 1)) * rng.normal(size=(6, 4)) * 10 ** rng.uniform(-3, 3, 4)
    problem = Problem(A, [Box(0, 1), Ball(0.0, 1.0)], Product([Box(0, 1), Ball(0.0, 1.0)], [3, 3]))
    columns, rows = map(np.asarray, jax.jit(lambda p: balanced_units(prepare(p)))(problem))
    assert len(set(columns)) == len(set(rows[3:])) == 1
    lengths = np.linalg.norm(A * columns / rows[:, None], axis=1)
    np.testing.assert_allclose([*lengths[:3], np.sqrt(np.mean(lengths[3:] ** 2))], 1, rtol=0.2)


@pytest.mark.thorough
def test_the_weight_adapts_to_an_ill_conditioned_matrix(rng):
    left, right = (np.linalg.qr(rng.normal(size=(30, 30)))[0] for _ in range(2))
    A = left * np.logspace(0, -5, 30) @ right
    problem = Problem(A, Ball(0.0, 100.0), Ball(A @ rng.normal(size=30), 1e-7))
    assert sfp.solve(problem, tol=1e-7, max_steps=3000).status == Status.FEASIBLE
    assert sfp.solve(problem, GraphSplitting(3.0), tol=1e-7, max_steps=3000).status == Status.MAX_STEPS


@pytest.mark.slow
def test_a_batch_shares_one_factorization(rng):
    A = rng.normal(size=(5, 9))
    program = str(jax.make_jaxpr(jax.vmap(lambda b: sfp.solve(Problem(A, Box(0, 1), Box(b, b + 1)))))(jnp.ones((7, 5))))
    assert program.count(" eigh[") == 1
    assert "[7,5,5]" not in program


@pytest.mark.slow
@pytest.mark.sample("accelerated")
@both
def test_derivatives_match_finite_differences(method, rng):
    A, b, direction = rng.normal(size=(3, 4)), rng.normal(size=3), rng.normal(size=(3, 4))

    @jax.jit
    @jax.value_and_grad
    def loss(t):
        return jnp.sum(sfp.unroll(Problem(A + t * direction, Box(-1, 1), Ball(b + t, 0.1)), method, None, 9).x ** 3)

    np.testing.assert_allclose(loss(0.0)[1], (loss(1e-6)[0] - loss(-1e-6)[0]) / 2e-6, rtol=1e-5)
    assert loss(0.0)[1] != 0


@pytest.mark.parametrize(
    ("A", "chosen"),
    [
        (np.ones((20, 9000)), GraphSplitting),
        (scipy.sparse.eye_array(100), GraphSplitting),
        (scipy.sparse.eye_array(20_000), InteriorPoint),
        (scipy.sparse.random_array((5000, 6000), density=0.004, rng=0), AcceleratedCQ),
        (Identity((20, 20)), GraphSplitting),
        (Identity((40, 40)), AcceleratedCQ),
        (Linear(jnp.cumsum, 2000, check=False), AcceleratedCQ),
    ],
)
def test_auto_factorizes_where_it_pays(A, chosen):
    assert type(Auto().choose(Problem(A, Space(), Space()))) is chosen


@pytest.mark.parametrize("weight", [0, -1, np.inf, np.nan, [1, 2], 1j])
def test_a_weight_must_be_one_positive_number(weight):
    with pytest.raises(ValueError, match="GraphSplitting's weight"):
        GraphSplitting(weight)


@pytest.mark.slow
@pytest.mark.sample("netlib*")
@pytest.mark.parametrize(
    ("name", "status"), [("netlib/capri", Status.FEASIBLE), ("infeasible/refinery", Status.INFEASIBLE)]
)
def test_public_linear_programs(name, status, data):
    problem = sfp.load(data / f"{name}.mps.gz")
    solution = sfp.solve(problem, tol=1e-4)
    assert solution.status == status
    image = np.asarray(problem.A.to_dense()) @ np.asarray(solution.x)
    distance = np.linalg.norm(image - np.clip(image, problem.Q.lower, problem.Q.upper))
    assert distance == pytest.approx(float(solution.residual), abs=1e-8)
    assert np.all((problem.C.lower <= solution.x) & (solution.x <= problem.C.upper))


@pytest.mark.thorough
@pytest.mark.sample("illc1033")
@pytest.mark.parametrize("name", ["well1033", "illc1033"])
def test_a_fit_on_both_sides_of_its_least_misfit(name, data):
    A, b = (scipy.io.mmread(data / f"least-squares/{name}{part}.mtx.gz") for part in ("", "_rhs1"))
    problems = (Problem(A, Space(), Ball(b.ravel(), radius)) for radius in (0.76, 0.74))
    loose, tight = (sfp.solve(problem, tol=1e-6, max_steps=1000) for problem in problems)
    assert loose.status == Status.FEASIBLE
    assert tight.status == Status.INFEASIBLE
    assert np.linalg.norm(A @ np.asarray(loose.x) - b.ravel()) <= 0.76 + 1e-6
    assert np.linalg.norm(A @ np.asarray(tight.x) - b.ravel()) == pytest.approx(0.752158, abs=1e-5)


@pytest.mark.slow
@pytest.mark.sample("float64-graph", "float32-accelerated")
@pytest.mark.parametrize("method", [GraphSplitting(), AcceleratedCQ()], ids=["graph", "accelerated"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_column_of_round_off_is_not_scaled_up(method, dtype):
    noise = np.cos(dtype(np.pi / 2))
    for unit in (1e-6, 1, 1e6):
        for A in ([[1, noise], [0, 0]], [[1, noise], [2, -3 * noise]], [[1, noise], [0, noise]]):
            A, slack = unit * np.array(A, dtype), np.array([0, unit], dtype)
            solution = sfp.solve(Problem(A, Space(), Box(A[:, 0] - slack, A[:, 0] + slack)), method)
            assert solution.status == Status.FEASIBLE
            np.testing.assert_allclose(solution.x, [1, 0], atol=1e-2)


@pytest.mark.thorough
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_derivative_at_a_column_of_zeros_is_that_of_the_shortest_solution(unit):
    change = jax.jacfwd(lambda A: sfp.solve(Problem(A, Space(), Point(unit))).x)(np.array([[unit, 0.0]]))
    np.testing.assert_allclose(unit * change[:, 0], [[-1, 0], [0, 1]], atol=1e-5)

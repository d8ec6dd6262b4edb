"""InteriorPoint, and the handover to it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import sfpjax as sfp
from sfpjax import Problem, SplitEquality, Status
from sfpjax.methods import Auto, InteriorPoint, relay_for
from sfpjax.operators import Diagonal, Linear, Stack
from sfpjax.sets import Affine, Ball, Box, HalfSpace, Point, Product, Slab, Space


def random_bounds(A, rng):
    """Bounds of every kind around a point, some of them pushed past it."""
    (m, n), x = A.shape, rng.normal(size=A.shape[1]).clip(0)
    C = np.where(rng.random(n) < 0.9, 0, -np.inf), np.where(rng.random(n) < 0.5, x + 0.1, np.inf)
    b = A @ x - (rng.random(m) < 0.2) * abs(A).sum(1) * rng.choice([0, 0.5])
    return C, (np.where(rng.random(m) < 0.4, b, -np.inf), b)


@pytest.mark.parametrize(("shape", "kind"), [((30, 12), np.asarray), ((50, 60), scipy.sparse.csr_array)])
def test_verdicts_agree_with_highs_however_the_rows_are_scaled(shape, kind, rng):
    pattern, verdicts = rng.random(shape) < 4 / shape[1], []
    for _ in range(30):
        A = rng.normal(size=shape) * pattern
        (C, Q), rows = random_bounds(A, rng), 10 ** rng.uniform(-4, 4, shape[0])
        problem = Problem(kind(rows[:, None] * A), Box(*C), Box(*(rows * Q)))
        solution = sfp.solve(problem, InteriorPoint())
        verdicts.append(scipy.optimize.milp(np.zeros(shape[1]), constraints=(A, *Q), bounds=C).success)
        assert solution.status == (Status.FEASIBLE if verdicts[-1] else Status.INFEASIBLE)
        assert solution.steps < 40
    assert 5 < sum(verdicts) < 25


def many_kinds(level):
    """Feasible exactly if level ≤ 1."""
    ones, A = np.ones(3), Stack(scipy.sparse.eye_array(2, 3), Diagonal(np.array([1.0, 2, 3])))
    C = [Box(0, 9), HalfSpace(ones, 3.0), Box(-1, 2), Affine(np.array([[1.0, -1, 0]]), 0.0)]
    return Problem(A, C, [Product([Slab(ones[:2], 2 * level, 9.0), Box(np.array([0, 0, 3.0]))], A.sizes), Space()])


def split_equality(level):
    return SplitEquality(
        np.eye(2), Linear(lambda y: 2 * y, 2), [Box(2 * level, 9), Box(0, 5)], HalfSpace(np.ones(2), 2.0)
    )


@pytest.mark.parametrize("build", [many_kinds, split_equality])
def test_lists_products_and_pairs_on_both_sides_of_their_limit(build):
    solution = sfp.solve(build(0.999), InteriorPoint(), tol=1e-9)
    assert solution.status == Status.FEASIBLE and build(0.999).residual(solution.x) <= 1e-9
    for level in (1.001, 4.0):
        solution = sfp.solve(build(level), InteriorPoint(), tol=1e-9)
        assert solution.status == Status.INFEASIBLE and sfp.check_certificate(build(level), solution.certificate)


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (Problem(np.eye(2), [Box(), Ball(0.0, 1.0)], Space()), "Ball"),
        (Problem(1j * np.eye(2), Space(), Point(1.0)), "complex"),
        (Problem(Linear(jnp.cumsum, 2000, check=False), Space(), Point(1.0)), "no stored matrix"),
    ],
)
def test_other_problems_are_refused_with_a_method_that_takes_them(problem, reason):
    with pytest.raises(ValueError, match=f"{reason}.*Auto"):
        sfp.solve(problem, InteriorPoint())
    assert relay_for(problem).at == 0


def thin_wedge(level):
    """Rows that nearly cancel, with x₂ ≤ 2e5. Feasible exactly if level ≤ 2."""
    A = jnp.array([[1.0, -1, 0], [-1, 1 + 1e-5, -1], [0, 1e-5, 1]])
    return Problem(A, Box(0, jnp.array([np.inf, 2e5, np.inf])), Box(jnp.array([0.0, level, -np.inf]), np.inf))


def test_a_handed_over_run_is_the_same_alone_under_vmap_in_a_sweep_and_step_by_step():
    levels, at = np.array([-1.0, 1.0, 1.9, 2.1]), relay_for(thin_wedge(1.0)).at
    alone = [sfp.solve(thin_wedge(level), tol=1e-9) for level in levels]
    assert [Status(int(s.status)).name for s in alone] == ["FEASIBLE"] * 3 + ["INFEASIBLE"]
    assert alone[0].steps == 0 and at < alone[2].steps < at + 40
    mapped = jax.vmap(lambda level: sfp.solve(thin_wedge(level), tol=1e-9))(levels)
    grid = {"Q.lower": np.array([thin_wedge(level).Q.lower for level in levels])}
    swept = sfp.sweep(thin_wedge(1.0), None, grid, tol=1e-9, keep_x=True, lanes=2)
    for batch in (mapped, swept):
        np.testing.assert_array_equal(batch.status, [s.status for s in alone])
        np.testing.assert_array_equal(batch.steps[:3], [s.steps for s in alone[:3]])
        np.testing.assert_allclose(batch.x[:3], [s.x for s in alone[:3]], rtol=1e-4)
    np.testing.assert_allclose(sfp.unroll(thin_wedge(1.9), Auto(), None, int(alone[2].steps)).x, alone[2].x, rtol=1e-4)


def test_the_gradient_of_a_handed_over_run_matches_finite_differences():
    run = jax.jit(jax.value_and_grad(lambda level: sfp.solve(thin_wedge(level), tol=1e-9).x.sum()))
    np.testing.assert_allclose(run(1.9)[1], (run(1.9001)[0] - run(1.8999)[0]) / 2e-4, rtol=1e-3)
    assert run(1.9)[1] != 0


def test_a_run_that_the_second_method_leaves_open_goes_back_to_the_first():
    problem, never = Problem(np.ones((3, 1)), Space(), Box([-9, 3, 3], [0, 9, 9])), lambda x: jnp.isnan(x[0])
    at = relay_for(problem).at
    path = sfp.solve(problem, stop=never, max_steps=at + 150, history="x").history
    steps, sure = sfp.unroll(problem, Auto(), None, at + 150, history="x").history, np.r_[: at + 5, at + 102 : at + 151]
    np.testing.assert_allclose(path[sure], steps[sure], atol=1e-6)  # in between, κ grows until x is round-off
    assert not np.allclose(path[at + 1], path[at]) and np.allclose(path[-1], path[at])


@pytest.mark.parametrize(
    ("name", "status"), [("netlib/bnl1", Status.FEASIBLE), ("infeasible/klein3", Status.INFEASIBLE)]
)
def test_public_problems_that_splitting_leaves_open(name, status, data):
    assert sfp.solve(sfp.load(data / f"{name}.mps.gz")).status == status

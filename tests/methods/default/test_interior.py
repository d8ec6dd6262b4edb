"""InteriorPoint, and the handover to it."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import sfpjax as sfp
from sfpjax import Problem, SplitEquality, Status
from sfpjax._run import make_request, phases_of
from sfpjax.methods import Auto, InteriorPoint
from sfpjax.operators import Diagonal, Linear, Stack
from sfpjax.sets import Affine, Ball, Box, HalfSpace, Point, Product, Slab, Space


def random_bounds(A, rng):
    """Bounds of every kind around a point, some of them pushed past it."""
    (m, n), x = A.shape, rng.normal(size=A.shape[1]).clip(0)
    C = np.where(rng.random(n) < 0.9, 0, -np.inf), np.where(rng.random(n) < 0.5, x + 0.1, np.inf)
    b = A @ x - (rng.random(m) < 0.2) * abs(A).sum(1) * rng.choice([0, 0.5])
    return C, (np.where(rng.random(m) < 0.4, b, -np.inf), b)


@pytest.mark.sample("*csr_array")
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


@pytest.mark.thorough
@pytest.mark.sample("many_kinds")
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
    assert phases_of(make_request(problem, Auto(), None)) is None


@pytest.mark.slow
@pytest.mark.sample("infeasible*")
@pytest.mark.parametrize(
    ("name", "status"), [("netlib/bnl1", Status.FEASIBLE), ("infeasible/klein3", Status.INFEASIBLE)]
)
def test_public_problems_that_splitting_leaves_open(name, status, data):
    assert sfp.solve(sfp.load(data / f"{name}.mps.gz")).status == status

"""The implicit derivative against finite differences and the formula for a known active set; batches and factors."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from derivatives import Derivatives, arrays, check_second, random_like, summary
from nearest_cases import CASES, between, every_set, on_active_face, polyhedron

import sfpjax as sfp
from sfpjax import Status, sets
from sfpjax._nearest._factor import factor_of
from sfpjax._nearest._lifted import Lifted
from sfpjax._problem import prepare


def some_sets(rng):
    """Every kind would take a minute to compile, and each projection's own derivative has its test."""
    return every_set(rng, only=(sets.Ball, sets.Point, sets.Simplex, sets.PSDCone))


def answer(problem, point):
    return sfp.nearest(problem, point, tol=1e-12).x


@pytest.mark.sample("some_sets")
@pytest.mark.parametrize("build", [some_sets, *CASES[1:]])
def test_both_modes_agree_with_differences_in_all_the_data(build, rng):
    args = arrays(build(rng)[:2])
    # In proportion, since the rows of A differ in size.
    direction = jax.tree.map(
        lambda d, leaf: d if d is None else d * np.minimum(np.abs(leaf), 1),
        random_like(args),
        args,
        is_leaf=lambda node: node is None,
    )
    Derivatives(answer).check(*args, direction=direction, rtol=1e-5)


def test_second_derivatives_and_data_that_a_function_closes_over(rng):
    A = rng.normal(size=(2, 3))

    def in_a_ball(radius, point):
        ball = sets.Custom(lambda x: x * jnp.minimum(1, radius / jnp.linalg.norm(x)))
        return answer(sfp.Problem(A, ball, sets.Box(0.1, 0.2)), point)

    check_second(in_a_ball, 1.0, np.array([3.0, -2.0, 4.0]))


@jax.jit
def batch_gradients(A, lower, upper, points, weights):
    """For a shared A: the gradients of Σ⟨weights, x⟩ in A, the bounds and the points, then the solutions."""

    def loss(A, lower, upper, points):
        solutions = jax.vmap(lambda *own: sfp.nearest(between(A, *own[:2]), own[2]))(lower, upper, points)
        return jnp.sum(weights * solutions.x), solutions

    return jax.grad(loss, argnums=(0, 1, 2, 3), has_aux=True)(A, lower, upper, points)


def batch_of(rng, **shape):
    A, lower, upper, inside = polyhedron(rng, **shape)
    points, weights = rng.normal(size=(2, 4, 48))
    return A, np.tile(lower, (4, 1)), np.tile(upper, (4, 1)), inside + 2 * points, weights


def check_formula(A, lower, upper, points, weights, outcome, members=range(4)):
    (in_A, in_lower, in_upper, in_points), solutions = jax.device_get(outcome)
    expected_in_A = np.zeros_like(A)
    for i in members:
        x, multipliers, active = on_active_face(A, lower[i], upper[i], points[i], solutions.x[i])
        in_bounds = np.linalg.pinv(A[active]).T @ weights[i]
        in_point = weights[i] - A[active].T @ in_bounds
        expected_in_A[active] -= np.outer(multipliers, in_point) + np.outer(in_bounds, x)
        assert solutions.status[i] == Status.FEASIBLE
        np.testing.assert_allclose(solutions.x[i], x, atol=1e-6)
        np.testing.assert_allclose(in_points[i], in_point, atol=2e-5)
        np.testing.assert_allclose((in_lower + in_upper)[i, active], in_bounds, atol=1e-4)
    np.testing.assert_allclose(in_A, expected_in_A, atol=1e-3)


@pytest.mark.parametrize("equalities", [0, 10, 20, 30, 36])
def test_the_formula_for_a_known_active_set(equalities, rng):
    batch = batch_of(rng, equalities=equalities, inequalities=36 - equalities)
    check_formula(*batch, batch_gradients(*batch))


def test_infeasible_and_nonfinite_members_spoil_nothing(rng):
    A, lower, upper, points, weights = batch_of(rng)
    A[-1], lower[:, -1], upper[:, -1] = -A[0], -np.inf, 100
    upper[0, -1], points[1, 0] = -upper[0, 0] - 1, np.nan
    upper[2, 5] = np.nan
    gradients, solutions = outcome = batch_gradients(A, lower, upper, points, weights)
    assert solutions.status[:3].tolist() == [Status.INFEASIBLE, Status.NONFINITE, Status.NONFINITE]
    assert not any(gradient[:3].any() for gradient in gradients[1:])
    check_formula(A, lower, upper, points, weights, outcome, members=[3])


def test_an_equality_counts_even_at_a_point_that_meets_it_exactly(rng):
    A, lower, upper, points, weights = batch_of(rng)
    fixed = lower == upper
    batch = A, np.where(fixed, 0, lower), np.where(fixed, 0.0, 1.0), 0 * points, weights
    check_formula(*batch, batch_gradients(*batch))


def test_a_far_point_does_not_magnify_the_error_of_the_gradient_in_the_matrix(rng):
    A, lower, upper, *_ = batch_of(rng)
    x = np.linalg.pinv(A) @ upper[0]
    # These weights see only what the constraints fix, so the gradient does not grow with the distance.
    forces, in_bounds = rng.uniform(1, 2, (2, 4, 36))
    (in_A, *_), _ = batch_gradients(A, lower, upper, x + 1e6 * forces @ A, in_bounds @ A)
    np.testing.assert_allclose(in_A, -np.outer(in_bounds.sum(0), x), atol=1e-3)


@pytest.mark.parametrize("condition", [1e4, 1e6])
def test_ill_conditioned_equations_in_reverse_mode(condition, rng):
    left, _, right = np.linalg.svd(rng.normal(size=(36, 48)), full_matrices=False)
    A, (inside, points, weights) = left * np.geomspace(1, 1 / condition, 36) @ right, rng.normal(size=(3, 4, 48))
    (_, in_lower, in_upper, in_points), _ = batch_gradients(A, inside @ A.T, inside @ A.T, points, weights)
    expected = weights @ np.linalg.pinv(A)
    assert np.linalg.norm(in_lower + in_upper - expected) <= 1e-4 * np.linalg.norm(expected)
    np.testing.assert_allclose(in_points, weights - expected @ A, atol=1e-4)


derivatives = Derivatives(answer)


def test_nearly_parallel_constraints_are_not_taken_for_redundant_ones(rng):
    A, inside = rng.normal(size=(6, 5)), rng.normal(size=5)
    A[1] = A[0] + 1e-5 * A[1]
    fixed = np.arange(6) < 3
    bounds = np.where(fixed, A @ inside, -np.inf), np.where(fixed, A @ inside, np.inf)
    args = arrays((between(A, *bounds), rng.normal(size=5)))
    change = np.eye(6)[0]
    direction = eqx.tree_at(
        lambda args: (args[0].Q.lower, args[0].Q.upper),
        jax.tree.map(np.zeros_like, random_like(args)),
        (change, change),
    )
    np.testing.assert_allclose(derivatives.run(args, direction)[1], summary(np.linalg.pinv(A[:3])[:, 0]), rtol=1e-4)


def test_redundant_and_weakly_active_constraints(rng):
    A = rng.normal(size=(6, 5))
    A[1], A[3] = A[0], 2 * A[2]
    lower, point = np.array([0, 0, *[-np.inf] * 4]), A[2] + A[0] + rng.normal(size=5) / 4
    x = point - np.linalg.pinv(A[:4]) @ A[:4] @ point
    for touching in 9.0, A[4] @ x:
        problem = arrays(between(A, lower, np.array([0, 0, 0, 0, touching, 9])))
        value, forward, gradient = derivatives.run((problem, point), random_like((problem, point)))
        assert all(np.abs(leaf).max() < 1e3 for leaf in jax.tree.leaves((value, forward, gradient)))
        # In the point alone, redundancy changes nothing.
        np.testing.assert_allclose(A[:4] @ gradient[1], 0, atol=1e-8)
        assert np.linalg.norm(gradient[1]) > 0.1


def test_a_batch_shares_one_factorization_and_a_kept_factor_saves_it(rng):
    A, lower, upper, *_ = batch = batch_of(rng)
    factor = sfp.factorize(between(A, lower[0], upper[0]))

    # Besides the shared one, only the runs that need a factor of their own get one, in turn.
    assert set(re.findall(r"f64\[([\d,]+)\] = cholesky", str(jax.make_jaxpr(batch_gradients)(*batch)))) == {"36,36"}
    # A fresh factor would not have this mark.
    nudged = eqx.tree_at(lambda factor: factor.inverse, factor, factor.inverse * (1 + 1e-12))
    problem, used = (
        between(A, lower[0], upper[0]),
        jax.jit(lambda problem, kept: factor_of(Lifted(prepare(problem)), kept)),
    )
    np.testing.assert_array_equal(used(problem, nudged).inverse, nudged.inverse)
    stale = sfp.factorize(between(*polyhedron(rng)[:3]))
    np.testing.assert_allclose(used(problem, stale).inverse, factor.inverse, atol=1e-12)

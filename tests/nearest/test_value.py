"""The nearest point against CVXPY and against the formula for its active set, and the verdicts."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from nearest_cases import CASES, between, matrix_free, on_active_face, polyhedron

import sfpjax as sfp
from sfpjax import Status, sets


@pytest.mark.sample("every_set", "matrix_free")
@pytest.mark.parametrize("build", CASES)
def test_agrees_with_cvxpy(build, rng):
    problem, point, constraints = build(rng)
    points = jax.tree.leaves(point)
    variables = [cp.Variable(part.shape, complex=np.iscomplexobj(part)) for part in points]
    distance = sum(cp.sum_squares(variable - part) for variable, part in zip(variables, points, strict=True))
    cp.Problem(cp.Minimize(distance), constraints(*variables)).solve("SCS", eps=1e-9)
    solution = sfp.nearest(problem, point)
    assert solution.status == Status.FEASIBLE
    for found, variable in zip(jax.tree.leaves(solution.x), variables, strict=True):
        np.testing.assert_allclose(found, variable.value, atol=2e-6)


@pytest.mark.sample("wide-float64", "tall-float32")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(20, 16, 48), (2, 58, 12)], ids=["wide", "tall"])
def test_needs_no_tuning_for_scaled_rows_far_points_or_small_units(shape, dtype, rng):
    wide = dtype == np.float64
    for spread, far, unit in (0, 3, 1), (5, 3, 1), (0, 1e6 if wide else 1e2, 1), (0, 3, 1e-8):
        A, lower, upper, inside = polyhedron(rng, *shape)
        point, scales = inside + far * rng.normal(size=inside.shape), 10 ** rng.uniform(-spread, spread, len(A))
        data = scales[:, None] * A, unit * scales * lower, unit * scales * upper
        solution = sfp.nearest(between(*(part.astype(dtype) for part in data)), unit * point)
        x = np.asarray(solution.x, float) / unit
        exact, *_ = on_active_face(A, lower, upper, point, x, margin=1e-3)
        assert solution.status == Status.FEASIBLE and solution.x.dtype == dtype
        assert np.linalg.norm(x - exact) <= (1e-6 if wide else 1e-4) * np.linalg.norm(exact)


def test_from_zero_it_is_the_least_norm_solution_even_of_ill_conditioned_equations(rng):
    left, _, right = np.linalg.svd(rng.normal(size=(36, 48)), full_matrices=False)
    A, exact = left * np.geomspace(1, 1e-5, 36) @ right, rng.normal(size=36) @ right
    solution = sfp.nearest(between(A, A @ exact, A @ exact), np.zeros(48))
    assert solution.status == Status.FEASIBLE
    np.testing.assert_allclose(solution.x, exact, atol=1e-6)


def test_a_feasible_point_stays_where_it_is(rng):
    A, lower, upper, inside = polyhedron(rng, 0, 36)
    solution = sfp.nearest(between(A, lower, upper), inside)
    assert (solution.status, solution.steps) == (Status.FEASIBLE, 0)
    np.testing.assert_array_equal(solution.x, inside)


def test_feasible_means_optimal_to_the_tolerance(rng):
    A, lower, upper, inside = polyhedron(rng)
    point = inside + 3 * rng.normal(size=48)
    # Rows this short make every x feasible within tol.
    problem = between(1e-14 * A, 1e-14 * lower, 1e-14 * upper)
    exact, *_ = on_active_face(A, lower, upper, point, sfp.nearest(problem, point).x)
    for tol in 1e-3, 1e-11:
        solution = sfp.nearest(problem, point, tol=tol)
        assert solution.status == Status.FEASIBLE and np.linalg.norm(solution.x - exact) <= tol
    for max_steps in 0, 1, 5:
        cut_short = sfp.nearest(problem, point, tol=1e-11, max_steps=max_steps)
        assert (cut_short.status, cut_short.steps) == (Status.MAX_STEPS, max_steps) and cut_short.residual <= 1e-11


@pytest.mark.sample("wide-*")
@pytest.mark.parametrize("gap", [1, 1e-4])
@pytest.mark.parametrize("shape", [(20, 16, 48), (2, 58, 12)], ids=["wide", "tall"])
def test_an_empty_polyhedron_is_proved_so(shape, gap, rng):
    A, lower, upper, inside = polyhedron(rng, *shape)
    A[-1], lower[-1], upper[-1] = -A[:3].sum(0), -np.inf, -upper[:3].sum() - gap
    solution = sfp.nearest(problem := between(A, lower, upper), inside)
    assert solution.status == Status.INFEASIBLE and sfp.check_certificate(problem, solution.certificate)


def test_a_proof_needs_no_factor(rng):
    problem, point, _ = matrix_free(rng)
    too_steep = sfp.Problem(problem.A, problem.C, sets.Box(problem.Q.upper / 2, problem.Q.upper))
    solution = sfp.nearest(too_steep, point)
    assert solution.status == Status.INFEASIBLE and sfp.check_certificate(too_steep, solution.certificate)


def test_balls_that_do_not_meet_are_proved_so():
    problem = sfp.Problem(np.eye(3), [sets.Ball(0.0, 1.0), sets.Ball(1.0, 0.7)], sets.Space())
    solution = sfp.nearest(problem, np.arange(3.0))
    assert solution.status == Status.INFEASIBLE and sfp.check_certificate(problem, solution.certificate)


@pytest.mark.parametrize(
    ("member", "message"),
    [
        (sets.Sphere(0.0, 1.0), "Q holds Sphere, which is not convex"),
        (sets.Union([sets.Box(0, 1), sets.Box(2, 3)]), "Q holds Union"),
        (sets.DoseVolume(upper=1.0, fraction=0.5), "Q holds DoseVolume"),
        (sets.LevelSet(lambda x: x.sum()), "LevelSet.*Custom"),
    ],
)
def test_refuses_sets_by_name_wherever_they_are(member, message):
    for Q in member, [sets.Box(0, 1), member], sets.Product([sets.Box(0, 1), member], [1, 1]):
        with pytest.raises(ValueError, match=message):
            sfp.nearest(sfp.Problem(np.eye(2), sets.Space(), Q), 0.0)


def test_names_other_mistakes():
    problem = between(np.eye(2), 0.0, 1.0)
    with pytest.raises(ValueError, match="point must have shape"):
        sfp.nearest(problem, np.ones(3))
    with pytest.raises(TypeError, match="point must be a number"):
        sfp.nearest(problem, None)
    with pytest.raises(TypeError, match="factorize"):
        sfp.nearest(problem, 0.0, factor=np.eye(2))
    with pytest.raises(ValueError, match="another shape"):
        sfp.nearest(problem, 0.0, factor=sfp.factorize(between(np.eye(3), 0.0, 1.0)))

"""Extreme scales, degenerate data, and large points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from sfpjax import sets

INF = np.inf


@jax.jit
def project(convex, x):
    return convex.project(x)


@jax.jit
def contains(convex, x):
    return convex.contains(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("convex", "x", "nearest"),
    [
        (sets.HalfSpace([0, 0], 0), [3, 4], [3, 4]),
        (sets.HalfSpace([1, 0], INF), [3, 4], [3, 4]),
        (sets.HalfSpace([1e-200, 0], 1e-200), [3, 4], [1, 4]),
        (sets.HalfSpace([1e200, 0], 1e200), [3, 4], [1, 4]),
        (sets.Hyperplane([0, 0], 0), [3, 4], [3, 4]),
        (sets.Hyperplane(1, 1), [3, 4], [0, 1]),
        (sets.Slab([1, 0], -INF, INF), [3, 4], [3, 4]),
        (sets.Slab([1, 0], 5, INF), [3, 4], [5, 4]),
        (sets.Ball(1, 0), [3, 4], [1, 1]),
        (sets.Ball(1, 0), [1, 1], [1, 1]),
        (sets.Ball(1, INF), [3, 4], [3, 4]),
        (sets.Ball(0, 1), [3e300, 4e300], [0.6, 0.8]),
        (sets.Ball(0, 1e-300), [3e-300, 4e-300], [0.6e-300, 0.8e-300]),
        (sets.Box(), [3, 4], [3, 4]),
        (sets.Box(2, 2), [3, 4], [2, 2]),
        (sets.L1Ball(1, 0), [3, 4], [1, 1]),
        (sets.L1Ball(1, INF), [3, 4], [3, 4]),
        (sets.L1Ball(0, 1), [-1e300, 1e300], [-0.5, 0.5]),
        (sets.Simplex(0), [3, 4], [0, 0]),
        (sets.Simplex(1), [0, 0], [0.5, 0.5]),
        (sets.Simplex(1), [-1e300, -2e300], [1, 0]),
        (sets.Affine([[0, 0], [0, 0]], [0, 0]), [3, 4], [3, 4]),
        (sets.Affine([[1, 0], [0, 1e-30]], [0, 1e-30]), [3, 4], [0, 1]),
        (sets.Affine(scipy.sparse.csr_array([[1, 1], [2, 2]]), [1, 2]), [3, 4], [0, 1]),
        (sets.Ellipsoid(0, np.zeros((2, 2))), [3, 4], [3, 4]),
        (sets.Ellipsoid(0, np.eye(2)), [3e100, 4e100], [0.6, 0.8]),
        (sets.Ellipsoid(0, np.diag([1e16, 0])), [3, 4], [1e-8, 4]),
        (sets.Ellipsoid(0, [[1, 5], [-5, 1]]), [3, 4], [0.6, 0.8]),
        (sets.SecondOrderCone(), [0, 0], [0, 0]),
        (sets.SecondOrderCone(), [-1], [0]),
        (sets.NuclearBall(0), [[3, 4]], [[0, 0]]),
        (sets.NuclearBall(1), [[3, 4]], [[0.6, 0.8]]),
        (sets.NuclearBall(INF), [[3, 4]], [[3, 4]]),
        (sets.Box(0, 1), 3, 1),
    ],
    ids=repr,
)
def test_degenerate_and_extreme_data(convex, x, nearest):
    np.testing.assert_allclose(project(convex, np.array(x, float)), nearest, 1e-14, 1e-15 * np.abs(nearest).max())


def test_a_float32_norm_does_not_overflow():
    nearest = sets.Ball(0, 1).project(np.float32([3e20, 4e20]))
    assert nearest.dtype == np.float32
    np.testing.assert_allclose(nearest, [0.6, 0.8], rtol=1e-6)


def test_a_bound_beyond_float32_counts_as_infinite():
    with jax.enable_x64(False):
        assert sets.Box(np.array([-1e300, 0]), 1e300).contains([-3, 4])


def test_lists_of_integers_are_points():
    np.testing.assert_array_equal(sets.Box(0.5, 1.5).project([0, 1, 2]), [0.5, 1, 1.5])


def test_later_changes_to_an_array_do_not_reach_the_set():
    upper = np.ones(3)
    box = sets.Box(0, upper)
    upper[:] = 5
    np.testing.assert_array_equal(box.upper, 1)


def test_a_distant_bound_excuses_no_violation():
    box = sets.Box([0, 0], [1, 1e14])
    assert not contains(box, np.array([-1e-6, 0]))
    assert box.contains([-1e-6, 0], tol=1e-6)


def test_a_set_in_tiny_units_does_not_contain_the_origin():
    assert not contains(sets.Box(1e-20, 2e-20), np.zeros(2))


def test_an_ill_conditioned_affine_set_contains_its_projections(rng):
    left, _, right = np.linalg.svd(rng.normal(size=(6, 10)), full_matrices=False)
    matrix, x = left * np.geomspace(1, 1e-11, 6) @ right, rng.normal(size=10)
    affine = sets.Affine(matrix, matrix @ np.ones(10))
    nearest = project(affine, x)
    assert contains(affine, nearest)
    np.testing.assert_allclose(matrix @ nearest, affine.rhs, atol=1e-14)
    np.testing.assert_allclose(nearest, x - right.T @ right @ (x - 1), atol=1e-3)


@pytest.mark.parametrize(
    "build",
    [
        lambda t: sets.HalfSpace(jnp.zeros(2), -t),
        lambda t: sets.Affine(jnp.ones((2, 2)), jnp.array([t, -t])),
        lambda t: sets.Affine(jnp.zeros((1, 2)), t),
    ],
)
def test_a_set_that_traced_data_makes_empty_is_never_met(build):
    assert jax.jit(lambda t: build(t).violation(jnp.zeros(2)))(1.0) > 0.5


@pytest.mark.parametrize("floor", [0, 100])
def test_a_float32_simplex_keeps_many_small_entries_beside_a_large_one(rng, floor):
    inside = np.r_[0.5, rng.dirichlet(np.ones(100_000)) / 2]
    x = (inside + floor).astype(np.float32)
    nearest = np.asarray(project(sets.Simplex(1), x), float)
    assert nearest.min() >= 0
    assert nearest.sum() == pytest.approx(1, abs=1e-4)
    assert abs(nearest - inside).max() <= 2 * np.spacing(x.max())


@pytest.mark.parametrize("convex", [sets.Ball(1, 5), sets.Hyperplane(1, 5), sets.L1Ball(0, 1e4)], ids=repr)
def test_a_large_float32_projection_is_contained_and_a_point_nearby_is_not(rng, convex):
    x = rng.random(100_000, np.float32) + 3
    nearest = project(convex, x)
    assert contains(convex, nearest)
    assert not contains(convex, nearest + 0.01 * (x - nearest))


def test_numpy_points_and_data_may_be_mapped_inside_jit():
    X = np.array([[0.1, 0.2], [3.0, 4.0]])
    assert jax.jit(lambda: jax.vmap(sets.Ball(0, 1).contains)(X))().tolist() == [True, False]
    assert jax.jit(lambda: jax.vmap(lambda a: sets.HalfSpace(a, 1).contains(np.ones(2)))(X))().tolist() == [True, False]
    np.testing.assert_allclose(jax.jit(lambda: jax.vmap(sets.NuclearBall(1).project)(X[:, None]))()[1], [[0.6, 0.8]])

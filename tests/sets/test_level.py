"""Level sets, and the half-spaces and balls that stand in for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sfpjax.sets import Ball, Box, HalfSpace, LevelSet, Product

WEIGHTS = np.array([1.0, 2.0, 5.0])


def quadratic(x, weights):
    return (weights * abs(x) ** 2).sum() - 1


@jax.jit
def relaxed_projections(level, x, points):
    return jax.vmap(level.relax(x).project)(points)


def test_the_violation_is_the_functions_positive_part():
    level = LevelSet(quadratic, args=WEIGHTS)
    violations = jax.jit(jax.vmap(level.violation))(np.array([[1, 1, 1], [0.1, 0, 0], [np.nan, 0, 0]]))
    np.testing.assert_array_equal(violations, [7, 0, np.nan])


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize("alpha", [0, 2])
def test_the_relaxation_is_the_published_half_space_or_ball(rng, alpha, imaginary):
    x, *points = 2 * rng.normal(size=(9, 3)) + imaginary * rng.normal(size=(9, 3))
    value, slope = quadratic(x, WEIGHTS), 2 * WEIGHTS * x
    if alpha:
        expected = Ball(x - slope / alpha, np.sqrt(np.vdot(slope, slope).real / alpha**2 - 2 * value / alpha))
    else:
        expected = HalfSpace(slope, np.vdot(slope, x).real - value)
    points = np.array([x, *points])
    found = relaxed_projections(LevelSet(quadratic, alpha, args=WEIGHTS), x, points)
    np.testing.assert_allclose(found, jax.jit(jax.vmap(expected.project))(points), atol=1e-13)


def test_a_tiny_strong_convexity_loses_no_digits(rng):
    x, points = np.ones(3), rng.normal(size=(9, 3))
    flat, curved = (relaxed_projections(LevelSet(quadratic, a, args=WEIGHTS), x, points) for a in (0, 1e-14))
    np.testing.assert_allclose(curved, flat, atol=1e-12)


def cone(x):
    return jnp.linalg.norm(x) - 2 * x[0] + 1


def total_variation(x):
    return jnp.linalg.norm(jnp.diff(x)) + jnp.linalg.norm(x - jnp.array([3.0, 0, 0])) - 2.6


@pytest.mark.parametrize(("fn", "kink"), [(cone, np.zeros(3)), (total_variation, np.full(3, 2.0))])
def test_where_autodiff_gives_nan_the_relaxation_holds_the_set_and_cuts_off_the_point(rng, fn, kink):
    assert np.isnan(jax.grad(fn)(kink)).any()
    cloud = rng.normal(1, 1, size=(20_000, 3))
    members = cloud[np.asarray(jax.jit(jax.vmap(fn))(cloud)) <= 0]
    assert len(members) > 20
    moved, *others = np.asarray(relaxed_projections(LevelSet(fn), kink, np.vstack([kink, members])))
    np.testing.assert_array_equal(others, members)
    assert np.linalg.norm(moved - kink) > 0.1


def test_the_users_subgradient_replaces_autodiff():
    level = LevelSet(lambda x: abs(x).sum() - 1, subgradient=jnp.sign)
    x = np.array([3.0, 0, 0])
    np.testing.assert_allclose(relaxed_projections(level, x, x[None]), [[1, 0, 0]])


def test_a_function_with_a_minimum_above_zero_gives_no_nan_and_is_never_met():
    level, x = LevelSet(lambda x: x @ x + 1, 2), np.zeros(3)
    assert np.isfinite(relaxed_projections(level, x, np.ones((1, 3)))).all()
    assert jax.jit(level.violation)(x) == 1


def test_a_function_that_is_infinite_at_the_origin_does_not_loosen_contains():
    contains = jax.jit(LevelSet(lambda x: -jnp.log(x).sum()).contains)
    assert contains(np.full(3, 2.0))
    assert not contains(np.full(3, 0.5))


def test_float32_points_stay_float32():
    x = np.ones(3, np.float32)
    assert relaxed_projections(LevelSet(quadratic, 2, args=WEIGHTS), x, x[None]).dtype == np.float32


def test_a_product_relaxes_block_by_block():
    product, x = Product([LevelSet(quadratic, args=1.0), Box(0, 1)], [2, 1]), np.array([2.0, 0, 5])
    np.testing.assert_allclose(relaxed_projections(product, x, x[None]), [[1.25, 0, 1]])
    assert jax.jit(product.violation)(x) == 5


def test_new_arguments_compile_nothing():
    traces = []

    def fn(x, radius):
        traces.append(radius)
        return x @ x - radius**2

    violation = jax.jit(lambda level: level.violation(np.ones(3)))
    assert violation(LevelSet(fn, args=1)) == 2
    traces.clear()
    assert violation(LevelSet(fn, args=0.5)) == 2.75
    assert not traces

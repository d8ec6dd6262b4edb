import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import sfpjax as sfp
from sfpjax.methods import CQ
from sfpjax.sets import Affine, Ball, Box, Custom, HalfSpace, Hyperplane, L1Ball, LevelSet, Point, Slab, Sphere, Union

W, V = np.array([0.1, 1.0, 7.0]), np.array([2.0, 0.5])
SPACE, TARGET = sfp.Weighted(W), sfp.Weighted(V)
F, A = np.array([3.0, -2.0, 1.5]), np.array([1.0, -1.0, 2.0])
M = np.array([[1.0, 2, 0], [-1, 1, 3]])


def onto_plane(offset):
    return F - (W @ (A * F) - offset) / (W @ A**2) * A


def into_ball(f, center, radius, weights):
    return center + (f - center) * min(1, radius / np.sqrt(weights @ (f - center) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "nearest"),
    [
        (Point(A), A),
        (Box(-1, [1, np.inf, 2]), [1, -1, 1.5]),
        (Ball(A, 0.5), into_ball(F, A, 0.5, W)),
        (Union([Sphere(A, 0.5), Point(99.0)]), into_ball(F, A, 0.5, W)),
        (HalfSpace(A, 1), onto_plane(1)),
        (Hyperplane(A, 99), onto_plane(99)),
        (Slab(A, 0, 2), onto_plane(2)),
        (Affine(M, [1, 2]), F - (M / W).T @ np.linalg.solve(M / W @ M.T, M @ F - [1, 2])),
        (Custom(jnp.minimum, args=1.0), [1, -2, 1]),
        (LevelSet(lambda f: W @ (f - A) ** 2 - 0.25, strong_convexity=2), into_ball(F, A, 0.5, W)),
        (LevelSet(lambda f: W @ (A * f) - 1, subgradient=lambda f: A), onto_plane(1)),
    ],
)
def test_projections_are_those_of_the_weighted_norm(given, nearest):
    x = SPACE.coordinates(F)
    assert_allclose(SPACE.values(SPACE.set(given).relax(x).project(x)), nearest)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_cq_takes_the_steps_of_the_weighted_spaces(form):
    problem = sfp.Problem(SPACE.operator(form(M), TARGET), SPACE.set(Ball(0, 2)), TARGET.set(Ball(9, 1)))
    f = F
    for _ in range(3):
        f = into_ball(f - 0.01 * M.T @ (V * (M @ f - into_ball(M @ f, 9, 1, V))) / W, 0, 2, W)
    assert_allclose(SPACE.values(sfp.unroll(problem, CQ(0.01), SPACE.coordinates(F), 3).x), f)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sfp.Weighted([1, 0]), "weights must be positive"),
        (lambda: sfp.Weighted(2), "one entry for each value"),
        (lambda: sfp.Weighted.interval(1, 0, 4), "in order"),
        (lambda: SPACE.operator(M), "Name the space of Ax"),
        (lambda: SPACE.set(Ball([0, 0], 1)), "shape of the weights"),
        (lambda: SPACE.set(L1Ball(0, 1)), "L1Ball has no weighted form"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_function_of_values_is_an_operator_with_the_weighted_adjoint():
    operator, g = SPACE.operator(lambda f: M @ f, to=TARGET), np.array([1.0, -2])
    assert_allclose(SPACE.values(operator.H @ TARGET.coordinates(g)), M.T @ (V * g) / W)


def test_a_set_that_does_not_fit_is_named():
    with pytest.raises(ValueError, match="Ball's center must have the shape of the weights"):
        SPACE.set([Box(0, 1), Ball(V, 1)])


def test_a_custom_set_keeps_its_support():
    ball = Custom(
        lambda f, r: f * jnp.minimum(1, r / jnp.sqrt(W @ f**2)), args=2.0, support=lambda g, r: r * jnp.sqrt(W @ g**2)
    )
    v = -SPACE.coordinates(A)
    for offset, proves in (0.99, False), (1.01, True):
        beyond = SPACE.set(HalfSpace(-A, -offset * 2 * np.sqrt(W @ A**2)))
        assert sfp.check_certificate(sfp.Problem(np.eye(3), SPACE.set(ball), beyond), (-v, v)) == proves


@pytest.mark.parametrize(
    ("given", "key"),
    [
        (Box(0, 1), "C.upper"),
        ([Ball(0, 1), Ball(1, 1)], "C.1.center"),
        (Union([Point(0), Point(1)]), "C.sets.0.value"),
        (Custom(jnp.minimum, args=1.0), "C.args.0"),
    ],
)
def test_a_sweep_takes_no_values_for_coordinates(given, key):
    with pytest.raises(ValueError, match="Sweep whole sets"):
        sfp.sweep(sfp.Problem(np.eye(3), SPACE.set(given), SPACE.set(Point(3))), CQ(), {key: [1, 2]})


def test_whole_sets_and_radii_can_be_swept():
    problem = sfp.Problem(np.eye(3), SPACE.set(Box(0, 1)), SPACE.set(Ball(3, 0)))
    grid = {"C": [SPACE.set(Box(0, upper)) for upper in (2, 3)], "Q.radius": [0, np.sqrt(W.sum())]}
    solved = sfp.sweep(problem, CQ(), grid, max_steps=99).status.values == sfp.Status.FEASIBLE
    assert solved.tolist() == [[False, True], [True, True]]

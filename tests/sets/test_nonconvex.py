"""The sets that are not convex, against a search of all their convex pieces."""

from itertools import combinations

import jax
import numpy as np
import pytest

import sfpjax as sfp
from sfpjax._problem import DefaultTolerance, prepare
from sfpjax.sets import Ball, Box, Custom, DoseVolume, HalfSpace, LevelSet, Point, Product, Sparsity, Sphere, Union

N = 5
CENTERS = np.random.default_rng(1).normal(size=(3, N))


def all_but(count, bounded):
    return lambda x: [np.where(np.isin(range(N), free), x, bounded(x)) for free in combinations(range(N), count)]


def onto_sphere(x, center, radius):
    return center + radius * (x - center) / np.linalg.norm(x - center)


def onto_ball(x, center):
    return x if np.linalg.norm(x - center) <= 1 else onto_sphere(x, center, 1)


# A set, and the nearest point of each of its pieces.
CASES = {
    "Sphere": (Sphere(0.5, 2), lambda x: [onto_sphere(x, 0.5, 2)]),
    "Sparsity": (Sparsity(2), all_but(2, np.zeros_like)),
    "DoseVolume": (
        DoseVolume(lower=-0.2, upper=0.3, fraction=0.5),
        lambda x: all_but(2, lambda x: x.clip(-0.2, 0.3))(x.real),
    ),
    "Union": (
        Union([Ball(CENTERS[0], 1), Box(1, 2), Ball(CENTERS[1], 1)]),
        lambda x: [onto_ball(x, CENTERS[0]), x.real.clip(1, 2), onto_ball(x, CENTERS[1])],
    ),
}


@jax.jit
def measure(member, points):
    def one(x):
        nearest = member.project(x)
        return nearest, member.displacement(x), member.violation(x), member.contains(x), member.contains(nearest)

    return jax.vmap(one)(points)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dtype", [np.complex128, np.float32])
def test_projects_onto_the_nearest_piece(name, dtype, rng):
    member, pieces = CASES[name]
    points = rng.normal(size=(30, N, 2)) @ [1, 1j] * np.geomspace(0.1, 30, 30)[:, None]
    points = (points if dtype is np.complex128 else points.real).astype(dtype)
    wanted = np.array([min(pieces(x), key=lambda p: np.linalg.norm(x - p)) for x in points])
    points[0, 1], points[1, 2] = np.nan, np.inf
    nearest, displacement, violation, contained, lands = map(np.asarray, measure(member, points))
    close = {"atol": 500 * np.finfo(dtype).eps}
    assert nearest.dtype == dtype and lands[2:].all()
    np.testing.assert_allclose(nearest[2:], wanted[2:], **close)
    np.testing.assert_allclose(displacement[2:], (points - wanted)[2:], **close)
    np.testing.assert_allclose(violation[2:], np.linalg.norm(points[2:] - wanted[2:], axis=1), **close)
    assert not contained[:2].any() and not np.isfinite(violation[:2]).any()


@pytest.mark.parametrize("shape", [(7,), (9, 11)])
def test_of_equal_entries_the_first_are_kept(shape, rng):
    x, counts = rng.integers(-3, 4, shape).astype(float), np.arange(np.prod(shape) + 2)
    rank = np.argsort(np.argsort(-abs(x), axis=None, kind="stable")).reshape(shape)
    found = jax.jit(jax.vmap(lambda count: Sparsity(count).project(x)))(counts)
    np.testing.assert_array_equal(found, [np.where(rank < count, x, 0) for count in counts])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_fraction_counts_as_it_is_written(dtype):
    percents = np.arange(101)
    count = jax.jit(jax.vmap(lambda f, x: (DoseVolume(upper=0, fraction=f).project(x) > 0).sum(), (0, None)))
    for n in 100, 136:
        np.testing.assert_array_equal(count((percents / 100).astype(dtype), np.ones(n, dtype)), percents * n // 100)


def test_ties_have_one_answer_in_the_set():
    assert np.linalg.norm(jax.jit(Sphere(1.0, 2).project)(np.ones(3)) - 1) == pytest.approx(2)
    assert Union([Box(1, 2), Point(-1), Box(-2, -1)]).project([0]) == 1


def test_a_set_says_whether_it_is_convex():
    assert not any(member.is_convex for member, _ in CASES.values())
    assert Product([Box(), Ball(0, 1)], [1, 2]).is_convex and not Product([Box(), Sphere(0, 1)], [1, 2]).is_convex
    assert not prepare(sfp.SplitEquality(np.eye(2), np.eye(2), Box(), [Box(), Sparsity(1)])).C.is_convex


@pytest.mark.slow
@pytest.mark.parametrize(
    ("member", "bounded"),
    [
        (Sphere(CENTERS[0], 2), True),
        (Sparsity(0), True),
        (Sparsity(1), False),
        (DoseVolume(upper=1, fraction=0.19), True),
        (DoseVolume(lower=0, upper=1, fraction=0.2), False),
        (Union([Box(upper=1), Ball(CENTERS[0], 3), Box(lower=np.r_[0, -np.inf, 0, 0, 0], upper=2)]), True),
        (Union([HalfSpace(CENTERS[0], 1), HalfSpace(2 * CENTERS[0], 5), Point(CENTERS[1])]), True),
        (Union([HalfSpace(CENTERS[0], 1), HalfSpace(CENTERS[1], 1)]), False),
        (Union([Ball(0, 1), Custom(abs)]), False),
    ],
    ids=lambda value: type(value).__name__,
)
def test_no_point_lies_beyond_the_support(member, bounded, rng):
    @jax.jit
    @jax.vmap
    def draw(v):
        direction, center, offset = member._support(v)
        return direction, (direction * (center + offset)).sum(), member.project(30 * v)

    directions, bounds, points = map(np.asarray, draw(rng.normal(size=(200, N))))
    assert (points @ directions.T <= bounds + 1e-10).all()
    assert directions.any() == bounded


def test_each_constraint_is_judged_on_its_own_scale():
    goal = DoseVolume(upper=np.array([1e6, 1, 1]), fraction=0.4)
    either = Union([Box(np.array([1e6, 1]), np.inf), Ball(0, 1e-3), Point(-1e9)])
    problem = sfp.Problem(np.eye(5), Box(), Product([goal, either], [3, 2]))
    verdicts = {
        (1e6 + 0.5, 1, 1e9, 1e6 - 0.5, 1): True,
        (1e6, 1.001, 1e9, 1e6, 1): False,
        (0, 0, 0, 1e6, 0.999): False,
        (0, 0, 0, 1e-3 + 1e-10, 0): True,
        (0, 0, 0, 1e-3 + 1e-8, 0): False,
    }
    accepts = jax.jit(jax.vmap(lambda x: DefaultTolerance(prepare(problem)).accepts(x)))
    assert accepts(np.array(list(verdicts))).tolist() == list(verdicts.values())


def test_a_union_relaxes_its_level_sets():
    union = Union([LevelSet(lambda x: (x - 5) @ (x - 5) - 1), Box(-9, -8)])
    found = jax.jit(lambda x: union.relax(x).project(x))(np.array([5.0, 7]))
    np.testing.assert_allclose(found, [5, 7 - 3 / 4])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Sphere(0, np.inf), "Sphere's radius must be finite"),
        (lambda: Sphere(0, -1), "Sphere's radius must be at least 0"),
        (lambda: Sparsity(1.5), "whole number"),
        (lambda: Sparsity([1, 2]), "must be one number"),
        (lambda: DoseVolume(fraction=0.1), "needs lower or upper"),
        (lambda: DoseVolume(upper=1, fraction=5), "0.05 for 5%"),
        (lambda: DoseVolume(lower=2, upper=1, fraction=0.1), "lower ≤ upper"),
        (lambda: Union([]), "one or more sets"),
        (lambda: Union(Ball(0, 1)), "a list of"),
        (lambda: Union([Box(), Ball([1, 2], 1)]).project([1, 2, 3]), "in its set 1, its center has shape"),
    ],
)
def test_nonsense_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("fraction", "count"), [(1 - 0.9995, 5), (1 - 0.9999, 1), (1 - 0.07, 9300), (0.00049, 4)])
def test_round_off_in_a_fraction_costs_no_entry(fraction, count, dtype):
    nearest = DoseVolume(upper=dtype(1), fraction=jax.numpy.asarray(fraction, dtype)).project(np.full(10_000, 2, dtype))
    assert (nearest > 1).sum() == count

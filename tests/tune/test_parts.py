"""The coordinates that keep constants in range, the cases, and the estimate of the gradient."""

import jax
import numpy as np
import pytest

import sfpjax as sfp
from sfpjax._core._data import cast
from sfpjax._tune._cases import as_cases, split, with_more_starts
from sfpjax._tune._descent import combined_gradient
from sfpjax._tune._transform import make_transform, methods_at, starting_values, usable_settings
from sfpjax.methods import SSPA, AdaptiveGradientProjection, AdaptiveLinearizedDR, DoubleProjection, GeneralLinearizedDR
from sfpjax.sets import Point, Space

FAMILY = [sfp.Problem(np.float32([[size]]), Space(), Point(1.0)) for size in (1, 2)]


def methods_from(method, shifts, fields=None, schedule=False):
    """The methods at the points whose coordinates, in the fields' order, are the rows of `shifts`."""
    cases = as_cases(FAMILY, None).take(np.arange(2))
    working = cast(method, cases.dtype)
    transform = make_transform(working, cases, starting_values(working, cases, fields, 2, schedule), schedule)
    origin = transform.origin()
    points = [
        {name: origin[name] + np.float32(s) for name, s in zip(transform.order, row, strict=False)} for row in shifts
    ]
    settings = usable_settings(np.array([transform.flat(point) for point in points]), transform, cases)
    return list(methods_at(method, settings))


@pytest.mark.slow
@pytest.mark.parametrize("method", [GeneralLinearizedDR(), AdaptiveGradientProjection(), DoubleProjection()], ids=repr)
def test_constants_are_strictly_inside_every_problems_range_however_far_the_optimizer_goes(method):
    shifts = [[0, 0, 0, 0], [1e9] * 4, [-1e9] * 4, [9, -9, 9, -9], [-9, 9, -9, 9]]
    found = methods_from(method, shifts)
    assert len(found) == len(shifts)
    for moved in found:
        for problem in FAMILY:
            assert all(low < getattr(moved, name) < high for name, (low, high) in moved.ranges(problem).items())


def test_tuning_starts_from_the_given_values_and_the_least_default():
    (start,) = methods_from(GeneralLinearizedDR(alpha=0.3), [[0, 0]])
    assert (start.alpha, start.lam) == pytest.approx((0.3, 0.25), rel=2e-3)
    (start,) = methods_from(SSPA(lambda k: 0.2 / (k + 1), [1.0]), [[0, 0]], ["gamma", "weights"], schedule=True)
    assert [*start.gamma, *start.weights] == pytest.approx([0.2, 0.1, 0.2 / 3, 1.0])


def test_a_field_that_is_not_tuned_keeps_its_range():
    # α = 0.5 is proven while λ‖A‖² < 3.
    found = methods_from(GeneralLinearizedDR(0.5, 0.25), np.log([[2.9], [3.1]]), "lam")
    assert [method.lam for method in found] == pytest.approx([0.25 * 2.9])


def test_values_that_the_class_refuses_are_dropped():
    found = methods_from(AdaptiveLinearizedDR(), [[0, 0], [9, -9]], ["beta_min", "beta_max"])
    assert len(found) == 1


def test_a_family_holds_what_it_shares_once():
    cases = as_cases([sfp.Problem(np.ones((5, 3)), Space(), Point(b)) for b in (1.0, 2.0)], np.ones(3))
    assert [leaf.shape for leaf in jax.tree.leaves(cases.stacked)] == [(2,)]


@pytest.mark.parametrize(("count", "share", "size"), [(2, 0.01, 1), (2, 0.99, 1), (16, 0.25, 4), (7, 0.9, 6)])
def test_the_cases_are_split_in_two_parts_that_are_never_empty(count, share, size):
    trained_on, judged_by = split(count, share)
    assert len(judged_by) == size and sorted([*trained_on, *judged_by]) == list(range(count))


def test_blended_starts_keep_the_mean_and_covariance_of_the_training_starts(rng):
    starts = rng.normal(size=(40, 2)) @ [[3, 1], [0, 0.5]] + 7
    starts[30:] = 1e6  # held out
    cases, trained_on = with_more_starts(as_cases([sfp.Problem(np.eye(2), Space(), Point(0.0))], starts), np.arange(30))
    blends = np.asarray(cases.stacked[1])[trained_on]
    assert len(np.unique(blends, axis=0)) == 512
    np.testing.assert_allclose(blends.mean(axis=0), starts[:30].mean(axis=0), atol=0.2)
    np.testing.assert_allclose(np.cov(blends.T), np.cov(starts[:30].T), rtol=0.15)


def estimate(loss, slope):
    noise = np.random.default_rng(0).normal(size=(4000, 1))
    points = 0.1 * np.hstack([noise, -noise])
    return float(jax.jit(combined_gradient)(loss(points), slope(points).mean(axis=1, keepdims=True), noise, 0.1)[1][0])


def test_the_gradient_is_exact_where_the_loss_is_smooth():
    assert estimate(lambda z: 3 * z + z**2, lambda z: 3 + 2 * z) == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize(
    ("loss", "slope"),
    [
        (lambda z: 3 * z + np.sin(1e9 * z) / 100, lambda z: 3 + 1e7 * np.cos(1e9 * z)),
        (lambda z: 3 * z, lambda z: np.where(z > 0.2, np.nan, 3)),
        (lambda z: np.round(300 * z) / 100, np.zeros_like),
    ],
    ids=["jagged", "overflowing", "counting"],
)
def test_the_gradient_follows_the_trend_where_derivatives_do_not(loss, slope):
    assert estimate(loss, slope) == pytest.approx(3, rel=0.1)


def test_the_gradient_leads_away_from_runs_that_fail():
    assert estimate(lambda z: np.where(z > 0.05, np.nan, -z), lambda z: -np.ones_like(z)) > 0
    assert estimate(lambda z: z * np.nan, lambda z: z * np.nan) == 0

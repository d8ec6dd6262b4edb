"""The papers' methods against their transcriptions, and against the inequalities that the papers prove."""

from functools import cache

import numpy as np
import pytest
import transcriptions as paper
from method_cases import BALL_AND_BOX, SOLUTION, STARTS, A, ball_and_box, ellipsoid, iterates
from numpy.testing import assert_allclose

import sfpjax as sfp
from sfpjax import methods
from sfpjax.sets import Ball

STEPS = 5
WEIGHTS = {"c_weights": np.array([0.35]), "q_weights": np.array([0.65])}
SEARCH = {"gamma": 1.7, "shrink": 0.4, "lam": 1.3, "t": 1.6}
PUBLISHED = {
    "CQ": (paper.cq, {"gamma": 0.27}),
    "AdaptiveCQ": (paper.lopez, {"rho": 1.3}),
    "ArmijoCQ": (paper.qu_xiu, {"gamma": 1.7, "shrink": 0.4, "mu": 0.6}),
    "Polyak": (paper.hu_2, {"rho": 1.7}),
    "SplitStep": (paper.hu_3, {"mu": 0.7, "sigma": 0.4}),
    "GeneralSplitting": (paper.hu_6, {"alpha": 1.4, "gamma": 0.9}),
    "DouglasRachford": (paper.hu_algorithm_1, {"alpha": 1.3, "lam": 0.6}),
    "GeneralLinearizedDR": (paper.hu_algorithm_2, {"alpha": 0.7, "lam": 0.3}),
    "LinearizedDR": (paper.hu_10, {"theta": 1.6, "rho": 1.2, "beta": 0.35}),
    "AdaptiveLinearizedDR": (paper.hu_11, {"theta": 1.5, "rho": 0.8, "beta_min": 0.2, "beta_max": 0.7}),
    "GradientProjection": (paper.li_1, {"alpha": 0.21}),
    "AdaptiveGradientProjection": (paper.li_2, {"lam": 2.1, "a": 1.6}),
    "Simultaneous": (paper.censor, {"s": 1.4, **WEIGHTS}),
    "Extrapolated": (paper.dang_gao, {"s": 0.8, **WEIGHTS}),
    "SSPA": (paper.tian_1, {"gamma": 0.16, "weights": np.array([1.0])}),
    "DoubleProjection": (paper.dang_3_1, SEARCH),
    "ModifiedDoubleProjection": (paper.dang_4_1, SEARCH),
    "TTP": (paper.bejenaru_2, {"alpha": 0.3, "beta": 0.6, "gamma": 0.8, "step_size": 0.23}),
    "PartialTTP": (paper.bejenaru_3, {"alpha": 0.3, "beta": 0.6, "gamma": 0.8}),
}
# Every method meets the first three kinds of problem; those that treat C specially meet the fourth too.
KINDS = ("projections", "half-space and ball", "split equality")
CASES = [(name, kind) for name in PUBLISHED for kind in KINDS] + [
    (name, "ball and half-space")
    for name in ("CQ", "GradientProjection", "AdaptiveGradientProjection", "ModifiedDoubleProjection")
]
# Each method meets the kind that asks most of it, and a few meet the others.
sample = pytest.mark.sample("*-half-space and ball", "CQ-*", "LinearizedDR-*", "ModifiedDoubleProjection-ball*")


def split_equality():
    """The columns of A, split in two. Its transcription is Li's (45), on the joined vector."""
    B = -A[:, 3:]
    solution = np.linalg.svd(A)[2][-1]
    C, relaxed_C = ellipsoid(solution[:3], "balls")
    center = solution[3:] + 0.2

    def product(anchor):
        return lambda w: np.concatenate([relaxed_C(anchor[:3])(w[:3]), paper.onto_ball(center, 0.5)(w[3:])])

    setting = paper.Setting(A, product, paper.exact(np.zeros_like))
    return sfp.SplitEquality(A[:, :3], B, C, Ball(center, 0.5)), setting, solution


@cache
def run(name, kind):
    """The transcribed problem, one of its solutions, and the library's iterates from every start."""
    starts, solution = STARTS, SOLUTION
    if kind == "projections":
        problem, setting = ball_and_box(), BALL_AND_BOX
    elif kind == "split equality":
        problem, setting, solution = split_equality()
        starts = STARTS[:, :3], STARTS[:, 3:]
    else:
        first, second = ("half-spaces", "balls")[:: 1 if kind == "half-space and ball" else -1]
        (C, relaxed_C), (Q, relaxed_Q) = ellipsoid(SOLUTION, first), ellipsoid(A @ SOLUTION, second)
        problem, setting = sfp.Problem(A, C, Q), paper.Setting(A, relaxed_C, relaxed_Q)
    return setting, solution, iterates(getattr(methods, name)(**PUBLISHED[name][1]), problem, starts, STEPS)


def decreases(name, kind):
    """The setting, x, and ‖x − z‖² − ‖x⁺ − z‖² for a solution z, at every step of every run."""
    setting, solution, runs = run(name, kind)
    drops = -np.diff(np.sum((runs - solution) ** 2, axis=-1))
    return [(setting, x, drop) for x, drop in zip(runs[:, :-1].reshape(-1, 5), drops.ravel(), strict=True)]


def kinds_of(name):
    return pytest.mark.parametrize("kind", [kind for method, kind in CASES if method == name])


@pytest.mark.slow
@sample
@pytest.mark.parametrize(("name", "kind"), CASES)
def test_first_iterates_are_the_papers(name, kind):
    setting, _, runs = run(name, kind)
    iteration, parameters = PUBLISHED[name]
    expected = np.array([paper.iterates(iteration, setting, x0, STEPS, parameters) for x0 in STARTS])
    if name == "DouglasRachford":
        expected = np.apply_along_axis(lambda x: setting.C(x)(x), -1, expected)
    assert np.linalg.norm(expected[:, 3] - expected[:, 2]) > 1e-3, "the runs end too soon to test anything"
    assert_allclose(runs, expected, rtol=0, atol=1e-9)


# In Douglas–Rachford it is the governing sequence that is monotone, and not the answer.
@sample
@pytest.mark.parametrize(("name", "kind"), [case for case in CASES if case[0] != "DouglasRachford"])
def test_no_step_leads_away_from_a_solution(name, kind):
    drops = [drop for _, _, drop in decreases(name, kind)]
    assert min(drops) >= -1e-12 < 1 < max(drops)


@kinds_of("LinearizedDR")
def test_hu_13(kind):
    theta, rho, beta = PUBLISHED["LinearizedDR"][1].values()
    for setting, x, drop in decreases("LinearizedDR", kind):
        d, e, m = paper.hu_gains(setting, x, theta, rho)
        assert drop >= beta * d + (1 - beta) * e + beta * (1 - beta) * m - 1e-12


@pytest.mark.sample("*half-space and ball")
@kinds_of("AdaptiveLinearizedDR")
def test_hu_adaptive_beta_beats_every_allowed_one(kind):
    theta, rho, lowest, highest = PUBLISHED["AdaptiveLinearizedDR"][1].values()
    beta = np.linspace(lowest, highest, 101)
    for setting, x, drop in decreases("AdaptiveLinearizedDR", kind):
        d, e, m = paper.hu_gains(setting, x, theta, rho)
        assert drop >= np.max(beta * d + (1 - beta) * e + beta * (1 - beta) * m) - 1e-12


@pytest.mark.sample("*half-space and ball")
@kinds_of("GradientProjection")
def test_li_28(kind):
    alpha = PUBLISHED["GradientProjection"][1]["alpha"]
    for setting, x, drop in decreases("GradientProjection", kind):
        u, r, _ = setting.terms(x)
        assert drop >= alpha * (2 - alpha * (1 + setting.spectral_radius)) * (u @ u + r @ r) - 1e-12


@pytest.mark.sample("*half-space and ball")
@kinds_of("AdaptiveGradientProjection")
def test_li_39(kind):
    lam, a = PUBLISHED["AdaptiveGradientProjection"][1].values()
    for setting, x, drop in decreases("AdaptiveGradientProjection", kind):
        u, r, g = setting.terms(x)
        assert drop >= lam / a * (2 - lam / a) * paper.over((u @ u + r @ r) ** 2, (u + g) @ (u + g)) - 1e-12


@pytest.mark.sample("*half-space and ball")
@pytest.mark.parametrize(("name", "kind"), [case for case in CASES if case[0].endswith("DoubleProjection")])
def test_dang_10(name, kind):
    gamma, shrink, lam, t = SEARCH.values()
    bounds = []
    for setting, x, drop in decreases(name, kind):
        y, Fy, found = paper.dang_step_1(setting, x, gamma, shrink, lam)
        bounds.append(t * (2 - t) * paper.over((Fy @ (x - y)) ** 2, Fy @ Fy) if found else 0)
        assert drop >= bounds[-1] - 1e-12
    assert max(bounds) > 0.01


@pytest.mark.parametrize("name", ["Polyak", "SplitStep"])
def test_hu_remark_1(name):
    """With the right sequences, the general scheme is (2) or (3)."""
    setting, _, runs = run(name, "projections")
    points, parameters = runs[-1, :-1], PUBLISHED[name][1]
    if name == "Polyak":
        alpha, lam = [paper.hu_tau(setting, x, parameters["rho"]) for x in points], np.ones(STEPS)
    else:
        alpha = np.full(STEPS, parameters["mu"])
        lam = [parameters["sigma"] * paper.hu_eta(setting, x) / parameters["mu"] for x in points]
    general = iterates(methods.GeneralLinearizedDR(alpha, lam), ball_and_box(), STARTS[-1:], STEPS)
    assert_allclose(general[0], runs[-1], rtol=0, atol=1e-11)

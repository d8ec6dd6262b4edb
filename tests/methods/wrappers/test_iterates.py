"""The wrappers against NumPy transcriptions, and against what they are for."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import method_cases
import numpy as np
import pytest
import transcriptions as paper
from derivatives import Derivatives
from method_cases import BALL_AND_BOX, SOLUTION, STARTS, A, ball_and_box, ellipsoid, every_wrapper, iterates
from numpy.linalg import norm
from numpy.testing import assert_allclose

import sfpjax as sfp
from sfpjax.methods import CQ, SSPA, Anchored, Anderson, ArmijoCQ, DouglasRachford, Inertial, Method, Superiorized
from sfpjax.sets import Ball, Box, Point, Space

STEPS, GAMMA = 8, 0.27
POINT, WEIGHTS = np.arange(5.0), np.array([1, 30, 2, 9, 0.5])

# Each transcription takes a step T(x, k) and the start, and returns its own step, which is called once for each k.


def inertial(T, x0, momentum, cap=None, alternate=False, previous=None):
    points = [x0 if previous is None else previous]

    def step(x, k):
        change = x - points[-1]
        points.append(x)
        theta = min(momentum, cap(k) / norm(change)) if cap and change.any() else momentum
        return T(x + (0 if alternate and k % 2 == 0 else theta) * change, k)

    return step


def anchored(T, f, weight=lambda k: 1 / (k + 2)):
    return lambda x, k: weight(k) * f(x) + (1 - weight(k)) * T(x, k)


def anderson(T, memory, undone):
    accepted, jumped = [], [False]

    def step(x, k):
        g = T(x, k)
        if jumped[-1] and norm(g - x) > 2 * norm(accepted[-1][1]):
            del accepted[:-1]
            jumped.append(False)
            undone.append(k)
            return accepted[-1][0]
        accepted.append((g, g - x))
        jumped.append(len(accepted) > 1)
        if not jumped[-1]:
            return g
        dg, df = np.array([paper.over(d, norm(d)) + 0 * d for d in np.diff(accepted[-memory - 1 :], axis=0)]).swapaxes(
            0, 1
        )
        c = np.linalg.lstsq(np.vstack([df.T, 1e-4 * np.eye(len(df))]), np.append(g - x, np.zeros(len(df))))[0]
        return g - c @ dg

    return step


def superiorized(T, size, decay, moves):
    sizes = [size] if size else []

    def step(x, k):
        y = x
        for _ in range(moves * len(sizes)):
            gradient, beta = 2 * WEIGHTS * y, sizes[0] * decay**k
            while phi(y - beta * gradient / norm(gradient)) > phi(y) - beta * norm(gradient) / 4:
                beta /= 2
            y = y - beta * gradient / norm(gradient)
        following = T(y, k)
        sizes[:] = sizes or [max(norm(x), norm(following)) / 10]
        return following

    return step


def phi(x):
    return WEIGHTS @ x**2


def cq(x, k, setting=BALL_AND_BOX):
    return paper.cq(setting, x, GAMMA)


def summable(k):
    return 1 / (k + 1) ** 2


def transcribed(make, starts=STARTS, steps=STEPS):
    return np.array([list(itertools.accumulate(range(steps), make(x0), initial=x0)) for x0 in starts])


CASES = {
    "inertial": (Inertial(CQ(GAMMA)), lambda x0: inertial(cq, x0, 0.3)),
    "capped, from two starts": (
        Inertial(CQ(GAMMA), 0.8, cap=summable, previous=POINT),
        lambda x0: inertial(cq, x0, 0.8, summable, previous=POINT),
    ),
    "alternated": (Inertial(CQ(GAMMA), 0.9, alternate=True), lambda x0: inertial(cq, x0, 0.9, alternate=True)),
    "Halpern": (Anchored(CQ(GAMMA), summable, anchor=POINT), lambda x0: anchored(cq, lambda x: POINT, summable)),
    "viscosity": (Anchored(CQ(GAMMA), anchor=lambda x: x / 3), lambda x0: anchored(cq, lambda x: x / 3)),
    "superiorized": (Superiorized(CQ(GAMMA), phi), lambda x0: superiorized(cq, None, 0.99, 1)),
    "superiorized, with long moves": (
        Superiorized(CQ(GAMMA), phi, size=9.0, decay=0.8, moves=3),
        lambda x0: superiorized(cq, 9.0, 0.8, 3),
    ),
    "nested, with an inner schedule": (
        Inertial(Anchored(Inertial(CQ(lambda k: GAMMA / (k + 1)), 0.2)), 0.5),
        lambda x0: inertial(
            anchored(inertial(lambda x, k: paper.cq(BALL_AND_BOX, x, GAMMA / (k + 1)), x0, 0.2), lambda x: x0), x0, 0.5
        ),
    ),
    "a plain pytree that remembers an iterate": (
        Anchored(method_cases.Inertial(0.4)),
        lambda x0: anchored(inertial(lambda x, k: paper.cq(BALL_AND_BOX, x, 1 / 2.3**2), x0, 0.4), lambda x: x0),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_iterates_are_the_transcriptions(name):
    method, make = CASES[name]
    assert_allclose(iterates(method, ball_and_box(), STARTS, STEPS), transcribed(make), rtol=0, atol=1e-9)


def test_anderson_is_its_transcription_with_the_safeguard_at_work():
    undone = []
    expected = transcribed(lambda x0: anderson(cq, 2, undone), -STARTS, steps=12)
    assert undone  # far from the limit, so not by round-off
    assert_allclose(iterates(Anderson(CQ(GAMMA), 2), ball_and_box(), -STARTS, 12), expected, rtol=0, atol=1e-7)


def test_douglas_rachford_is_moved_at_its_governing_point():
    def T(w, k):
        return paper.hu_algorithm_1(BALL_AND_BOX, w, 1.3, 0.6)

    governing = transcribed(lambda x0: anchored(inertial(T, x0, 0.3), lambda x: x0), steps=4)
    ours = iterates(Anchored(Inertial(DouglasRachford(1.3, 0.6))), ball_and_box(), STARTS, 4)
    assert_allclose(ours, np.apply_along_axis(BALL_AND_BOX.C(None), -1, governing), rtol=0, atol=1e-9)


def test_lists_of_level_sets_are_relaxed_at_the_moved_point():
    Cs, Qs = ([ellipsoid(at, "half-spaces", shift) for shift in (0.4, -0.2)] for at in (SOLUTION, A @ SOLUTION))
    problem = sfp.Problem(A, [C for C, _ in Cs], [Q for Q, _ in Qs])
    setting = paper.Setting(A, [C for _, C in Cs], [Q for _, Q in Qs])
    expected = transcribed(lambda x0: inertial(lambda x, k: paper.tian_1(setting, x, 0.16, [0.5, 0.5]), x0, 0.3))
    assert_allclose(iterates(Inertial(SSPA(0.16)), problem, STARTS, STEPS), expected, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_a_split_equality_moves_as_its_joined_vector():
    def wrapped(split, objective, f):
        inner = Superiorized(Anderson(CQ(GAMMA), 2), objective)
        return Anchored(Anchored(Inertial(inner, previous=split(POINT)), anchor=f), anchor=1.0)

    pair = sfp.SplitEquality(A[:, :3], -A[:, 3:], Box(-1, 1), Box(-1, 1))
    on_pair = wrapped(lambda x: (x[:3], x[3:]), lambda x: phi(jnp.concatenate(x)), lambda x: (x[0] / 2, x[1] / 2))
    joined = iterates(wrapped(lambda x: x, phi, lambda x: x / 2), sfp.Problem(A, Box(-1, 1), Point(0)), STARTS, 4)
    assert_allclose(iterates(on_pair, pair, (STARTS[:, :3], STARTS[:, 3:]), 4), joined, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_anderson_is_far_faster_on_complex_matrices_in_single_precision(rng):
    matrix = (rng.normal(size=(6, 12, 2)) @ [1, 1j] * np.geomspace(1, 0.1, 6)[:, None]).astype(np.complex64)
    operator = sfp.operators.Compose(matrix, sfp.operators.Identity((3, 4)))
    problem = sfp.Problem(operator, Space(), Point(np.full(6, 1e20, np.float32)))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        fast, slow = (sfp.solve(problem, method, tol=1e16) for method in (Anderson(CQ()), CQ()))
    assert fast.status == slow.status == sfp.Status.FEASIBLE and fast.x.dtype == np.complex64
    assert fast.steps < slow.steps / 5


@pytest.mark.parametrize("size", [jnp.abs, lambda x: jnp.sqrt(x**2)], ids=["one-sided", "NaN"])
def test_superiorization_leaves_kinks_alone(size):
    method = Superiorized(CQ(), lambda x: size(x).sum(), size=0.5)
    moved = iterates(method, sfp.Problem(np.eye(9), Space(), Space()), 2 * np.eye(1, 9), 1)
    assert_allclose(moved[0, 1], 1.5 * np.eye(9)[0])


def test_superiorization_lowers_the_variation_of_a_feasible_point(rng):
    def variation(x):
        return jnp.abs(jnp.diff(x)).sum()

    matrix, truth = rng.normal(size=(12, 30)), np.repeat([0.0, 1, 0], 10)
    problem = sfp.Problem(matrix, Box(0, 1), Ball(matrix @ truth, 0.1))
    plain, lowered = (sfp.solve(problem, method, tol=1e-6) for method in (CQ(), Superiorized(CQ(), variation, moves=5)))
    assert plain.status == lowered.status == sfp.Status.FEASIBLE
    assert variation(lowered.x) < 0.7 * variation(plain.x)


@pytest.mark.slow
def test_derivatives_match_differences_and_stay_finite_at_rest():
    derivatives = Derivatives(lambda problem, method, x0: sfp.unroll(problem, method, x0, 4).x)
    _, gradient, _ = derivatives.check(ball_and_box(), every_wrapper(CQ(GAMMA)), STARTS[3], rtol=1e-5)
    inertia = gradient.method
    assert inertia.cap and inertia.method.decay and inertia.method.method.method.gamma
    derivatives.finite(
        sfp.Problem(A, Ball(np.zeros(5), 1.0), Box(-np.ones(4), np.ones(4))), every_wrapper(CQ(GAMMA)), np.zeros(5)
    )


class Noisy(NamedTuple):
    x: jax.Array
    key: jax.Array
    calls: int
    velocity: jax.Array


class Shaken(NamedTuple):
    """A plain pytree, whose state has a key, a counter and a velocity."""

    noise: float = 0.1

    def prepare(self, problem):
        return self.noise

    def init(self, x0, params):
        return Noisy(x0, jax.random.key(1), 0, jnp.zeros_like(x0))

    def step(self, state, params):
        key, draw = jax.random.split(state.key)
        velocity = state.velocity / 2 + params * jax.random.normal(draw, state.x.shape) / (state.calls + 1)
        return Noisy(state.x + velocity, key, state.calls + 1, velocity)


@pytest.mark.slow
def test_keys_counters_and_velocities_pass_through_a_sweep():
    plain = sfp.unroll(ball_and_box(), Shaken(), STARTS[5], 3, history="x").history
    moves = np.diff(plain, axis=0)
    grid = {"momentum": [0, 0.5], "noise": [0.1, 0.2]}
    runs = sfp.sweep(ball_and_box(), Inertial(Shaken()), grid, STARTS[5], max_steps=3, keep_x=True)
    assert_allclose(runs.x[0, 0], plain[-1])
    assert_allclose(runs.x[1, 1], STARTS[5] + 2 * np.array([1.75, 1.5, 1]) @ moves)


def test_bound_hits_come_out():
    solution = sfp.solve(ball_and_box(), Inertial(ArmijoCQ(50.0, max_trials=2)), STARTS[5], max_steps=1)
    assert solution.bound_hits == 1


class Cached(NamedTuple):
    x: jax.Array
    image: jax.Array


class Caching(Method):
    def init(self, x0, params):
        return Cached(x0, params.problem.A @ x0)

    def step(self, state, params):
        A, C, Q = params.relaxed(state.x)
        return self.init(C.project(state.x - GAMMA * (A.H @ Q.displacement(state.image))), params)


class MovableCaching(Caching):
    def with_iterate(self, state, x, params):
        return self.init(x, params)


class Governed(Method):
    def init(self, x0, params):
        return Cached(x0, jnp.zeros_like(x0))

    def step(self, state, params):
        return Cached(params.problem.C.project(state.image), state.image + 1)


class Reflected(Method):
    """It remembers the last gradient, which a move of x leaves true."""

    def init(self, x0, params):
        return Cached(x0, params.problem.A.H @ params.problem.Q.displacement(params.problem.A @ x0))

    def step(self, state, params):
        gradient = self.init(state.x, params).image
        return Cached(state.x - 0.05 * (2 * gradient - state.image), gradient)


def test_a_remembered_gradient_is_no_obstacle():
    wrapped, plain = (iterates(m, ball_and_box(), STARTS, 3) for m in (Inertial(Reflected(), 0.0), Reflected()))
    assert_allclose(wrapped, plain)


def test_a_method_can_say_how_it_is_moved():
    expected = transcribed(lambda x0: inertial(cq, x0, 0.3))
    assert_allclose(iterates(Inertial(MovableCaching()), ball_and_box(), STARTS, STEPS), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Inertial(Caching()), "Inertial cannot wrap Caching: its state holds image.*with_iterate"),
        (lambda: Anchored(Inertial(Governed())), "cannot wrap Governed: its step does not start from"),
        (lambda: Anderson(sfp.methods.Auto()), "Anderson cannot wrap Auto"),
        (lambda: Anchored(sfp.methods.AcceleratedCQ()), "cannot wrap AcceleratedCQ"),
        (lambda: Inertial(CQ), r"Inertial's method must be an instance: write CQ\(\)"),
        (lambda: Inertial(0.3), "Inertial's method must be one of"),
        (lambda: Inertial(CQ(), np.nan), "Inertial's momentum must not be NaN"),
        (lambda: Inertial(CQ(), alternate="yes"), "True or False"),
        (lambda: Inertial(CQ(), previous=[1, 2]), r"previous must have shape \(5,\)"),
        (lambda: Anchored(CQ(), anchor=np.inf), "anchor must be finite"),
        (lambda: Anchored(CQ(), anchor=1j), "anchor is complex"),
        (lambda: Anchored(CQ(), anchor=Ball(0, 1)), "anchor must be a point"),
        (lambda: Anchored(CQ(), anchor=lambda x: x[1:]), r"anchor\(x\) must have shape"),
        (lambda: Anchored(CQ(), anchor=np.sin), "anchor must use jax.numpy"),
        (lambda: Anderson(CQ(), 0), "memory must be a whole number from 1"),
        (lambda: Superiorized(CQ(), 3), "objective must be a function"),
        (lambda: Superiorized(CQ(), jnp.abs), "objective must return one real number"),
    ],
)
def test_nonsense_is_refused_by_name(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sfp.solve(ball_and_box(), make())


def test_the_wrapped_method_decides_about_lists():
    with pytest.raises(ValueError, match="CQ takes one set"):
        sfp.solve(sfp.Problem(A, [Box(0, 1), Box(0, 2)], Space()), Inertial(CQ()))

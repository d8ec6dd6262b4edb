"""Small problems in two forms, the library's and the transcriptions', and methods that a user might write."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import transcriptions as paper

import sfpjax as sfp
from sfpjax.methods import Method
from sfpjax.methods._form import is_wrapper
from sfpjax.sets import Ball, Box, LevelSet

# The library's methods that need no other to wrap.
STANDALONE = [n for n in sfp.methods.__all__ if n != "Method" and not is_wrapper(getattr(sfp.methods, n))]

_rng = np.random.default_rng(7)
A = _rng.normal(size=(4, 5))
A *= 2.3 / np.linalg.norm(A, 2)  # not √2, where two readings of Bejenaru's S agree
SOLUTION = _rng.normal(size=5)
STARTS = SOLUTION + _rng.normal(size=(6, 5)) * np.array([[0.5], [1], [2], [3], [5], [9]])
CENTER = SOLUTION + 0.8 * np.eye(5)[0]
LOWER, UPPER = A @ SOLUTION - _rng.uniform(0.1, 0.4, 4), A @ SOLUTION + _rng.uniform(0.1, 0.4, 4)


def ball_and_box(dtype=np.float64):
    matrix, center, lower, upper = (data.astype(dtype) for data in (A, CENTER, LOWER, UPPER))
    return sfp.Problem(matrix, Ball(center, 1.0), Box(lower, upper))


def fitted(problem, name):
    """The problem with a box in place of the ball C, for the method that takes none."""
    if name != "InteriorPoint":
        return problem
    half = np.full_like(problem.C.center, problem.C.radius / 2)
    half[0] = 9  # a start that is clipped in every entry would have no derivative
    return sfp.Problem(problem.A, Box(problem.C.center - half, problem.C.center + half), problem.Q)


BALL_AND_BOX = paper.Setting(
    A, paper.exact(paper.onto_ball(CENTER, 1.0)), paper.exact(lambda y: np.clip(y, LOWER, UPPER))
)


def quadratic(x, center, weights):
    return jnp.sum(weights * (x - center) ** 2) - 1


def ellipsoid(point, relaxed_to, shift=0.4):
    """A level set around the point, and its transcription."""
    weights = np.linspace(0.7, 3, len(point))
    center = point + shift * np.cos(np.arange(len(point))) / np.sqrt(weights)
    functions = (lambda x: weights @ (x - center) ** 2 - 1, lambda x: 2 * weights * (x - center))
    if relaxed_to == "balls":
        return LevelSet(quadratic, 1.4, args=(center, weights)), paper.balls(*functions, 1.4)
    return LevelSet(quadratic, args=(center, weights)), paper.half_spaces(*functions)


@eqx.filter_jit
def _iterates(method, problem, starts, steps):
    params = method.prepare(problem)

    def one_step(state, _):
        return method.step(state, params), state.x

    return jax.vmap(lambda x0: jax.lax.scan(one_step, method.init(x0, params), length=steps + 1)[1])(starts)


def iterates(method, problem, starts, steps):
    """The answers at steps 0 to `steps` from each start, by the method's three functions alone; pairs are joined."""
    return np.concatenate(jax.tree.leaves(_iterates(method, problem, starts, steps)), axis=-1)


def every_wrapper(method):
    """The method inside all four wrappers."""
    wrappers = sfp.methods
    superiorized = wrappers.Superiorized(wrappers.Anderson(method, 2), wrappers.toolkit.norm)
    return wrappers.Anchored(wrappers.Inertial(superiorized, cap=0.5))


class Extragradient(Method):
    """A user's method, as a subclass."""

    gamma: float = 0.15

    def step(self, state, params):
        A, C, Q = params.relaxed(state.x)
        gamma = params.at(state.k).gamma

        def gradient(z):
            return A.H @ Q.displacement(A @ z)

        y = C.project(state.x - gamma * gradient(state.x))
        return state.advance(C.project(state.x - gamma * gradient(y)))


class Moving(NamedTuple):
    x: jax.Array
    previous: jax.Array


class Inertial(NamedTuple):
    """A user's method, as a plain pytree."""

    momentum: float = 0.3

    def prepare(self, problem):
        return problem, self.momentum, 1 / problem.A.norm() ** 2

    def init(self, x0, params):
        return Moving(x0, x0)

    def step(self, state, params):
        problem, momentum, gamma = params
        A, C, Q = problem.A, problem.C, problem.Q
        w = state.x + momentum * (state.x - state.previous)
        return Moving(C.project(w - gamma * (A.H @ Q.displacement(A @ w))), state.x)

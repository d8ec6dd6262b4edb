"""The sweeps whose checkpoints the releases wrote into `sweep/checkpoints-*-release`. Never change them."""

import jax
import numpy as np

import sfpjax as sfp
from sfpjax.methods import CQ, Inertial, Method
from sfpjax.sets import Ball, Box, LevelSet

A = np.array([[1.0, 2.0, 0.0], [0.0, 100.0, 300.0]])
STARTS = np.array([[a, b, a - b] for a in (-3.0, 0.5, 4.0) for b in (-1.0, 0.25, 2.0, 7.0)])


def default_tolerance(checkpoint):
    """The first start met the first release's default tolerance, and meets today's no longer."""
    problem = sfp.Problem(A, Ball(0.0, 50.0), Box([1.0, 1000.0], [2.0, 2000.0]))
    starts = np.vstack([[0.99998, 0.0, 4.0], STARTS])
    return sfp.sweep(problem, CQ(), {"x0": starts}, keep_x=True, max_steps=200, checkpoint=checkpoint)


def auto(checkpoint):
    """The upper bounds make some runs infeasible, and give each a tolerance of its own."""
    problem = sfp.Problem(A, Box(0.0, 1.0), Box([1.0, 250.0], [2.0, 900.0]))
    grid = {"C.upper": [0.5, 1.0, 3.0], "Q.lower": [[1.0, 250.0], [0.5, 30.0]], "x0": STARTS[:3]}
    return sfp.sweep(problem, None, grid, keep_x=True, checkpoint=checkpoint)


def auto_with_a_tolerance(checkpoint):
    problem = sfp.Problem(A, Ball(0.0, 2.0), Box([1.0, 250.0], [2.0, 900.0]))
    return sfp.sweep(problem, None, {"x0": STARTS}, tol=1e-9, checkpoint=checkpoint)


def basins(checkpoint):
    problem = sfp.Problem(np.float32([[1, -1], [1, 2]]), Box(0.0, 1e3), Box([0.0, 3.0], [0.0, 9.0]))
    return sfp.basin_map(problem, CQ(), (0, 3), (0, 3), 4, stop="proximity", checkpoint=checkpoint)


def auto_with_a_function(checkpoint, radius=0.1):
    """The last column of the matrix is only round-off, which the first release scaled up: it took other steps."""
    matrix = np.array([[1.0, 2.0, 1e-17], [0.0, 1.0, -3e-17]])
    problem = sfp.Problem(matrix, Box(), LevelSet(lambda y: (y[0] - 3) ** 2 + 30 * (y[1] - 3) ** 4 - radius**2))
    return sfp.sweep(problem, None, {"x0": STARTS}, checkpoint=checkpoint)


def schedule(checkpoint, gamma=0.5):
    """The first start met the first release's default tolerance at once, and today takes steps."""
    problem = sfp.Problem(np.eye(2), Box(), Box([1e6, 2.0], np.inf))
    starts = [[2e6, 1.5], [2e6, 0.5], [2e6, -3.0], [2e6, 3.0]]
    return sfp.sweep(problem, CQ(lambda k: gamma), {"x0": starts}, checkpoint=checkpoint)


def across_a_handover(checkpoint):
    """The last two runs outlast Auto's first method."""
    wedge = np.array([[1.0, -1.0, 0.0], [-1.0, 1 + 1e-5, -1.0], [0.0, 1e-5, 1.0]])
    problem = sfp.Problem(wedge, Box(0.0, [np.inf, 2e5, np.inf]), Box([0.0, 1.0, -np.inf], np.inf))
    grid = {"Q.lower": [[0.0, level, -np.inf] for level in (-2.0, -1.0, 1.9, 2.1)]}
    return sfp.sweep(problem, None, grid, keep_x=True, checkpoint=checkpoint)


class Damped(Method):
    gamma: float = 0.5

    def step(self, state, params):
        A, C, Q = params.relaxed(state.x)
        image = A @ state.x
        return state.advance(C.project(state.x - params.at(state.k).gamma * (A.H @ (image - Q.project(image)))))


def own_method_with_measures(checkpoint):
    problem = sfp.Problem(np.eye(3), Ball(0.0, 5.0), Box(1.0, 2.0))
    method = Inertial(Damped(), lambda k: 0.3 * k / (k + 3))
    options = {"measures": {"length": lambda x: x @ x}, "history": True, "max_steps": 30, "tol": 1e-6}
    return sfp.sweep(problem, method, {"gamma": [0.5, 1.0], "x0": STARTS[:4]}, checkpoint=checkpoint, **options)


def with_side_effects(checkpoint, gamma=0.5):
    """Such a checkpoint holds no trial runs."""

    def noisy(k):
        jax.debug.callback(lambda: None)
        return gamma

    problem = sfp.Problem(np.eye(3), Box(), Box(1.0, 2.0))
    return sfp.sweep(problem, CQ(noisy), {"x0": STARTS}, tol=1e-6, checkpoint=checkpoint)

"""Compiled code follows the values that users' functions capture, and does not pile up."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from batches import compilations

import sfpjax as sfp
from sfpjax.methods import CQ
from sfpjax.operators import Linear
from sfpjax.sets import Box, Custom, LevelSet, Point, Space

X0 = np.array([3.0, 4.0])
ROUTES = {
    "solve": lambda problem: sfp.solve(problem, CQ(1.0), X0, tol=1e-9).x,
    "unroll": lambda problem: sfp.unroll(problem, CQ(1.0), X0, 9).x,
    "sweep": lambda problem: sfp.sweep(problem, CQ(1.0), {"x0": [X0]}, tol=1e-9, keep_x=True).x[0],
    "compare": lambda problem: sfp.compare(problem, [CQ(1.0)], X0, tol=1e-9).rows[0].x,
    "vmap": lambda problem: jax.vmap(lambda x0: sfp.solve(problem, CQ(1.0), x0, tol=1e-9).x)(X0[None])[0],
}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_a_level_function_is_solved_for_what_it_captures_now(route):
    radius = [2.0]
    problem = sfp.Problem(np.eye(2), LevelSet(lambda x: x @ x - radius[0] ** 2), Space())
    for radius[0] in (2.0, 1.0):
        assert np.linalg.norm(ROUTES[route](problem)) == pytest.approx(radius[0])
    with compilations() as later:
        ROUTES[route](problem)
    assert not later or route == "vmap"


@pytest.mark.slow
def test_every_kind_of_function_and_an_array_changed_in_place():
    floor, state = np.ones(2), {"factor": 1.0, "gamma": 0.0, "goal": 9.0}
    A = Linear(jax.tree_util.Partial(lambda x: state["factor"] * x), 2)
    problem, method = sfp.Problem(A, Custom(lambda x: jnp.maximum(x, floor)), Point(6.0)), CQ(lambda k: state["gamma"])

    def stop(x):
        return x[0] >= state["goal"]

    def answer():
        with pytest.warns(UserWarning, match="gamma") if not state["gamma"] else np.errstate():
            return sfp.solve(problem, method, stop=stop, max_steps=2).x[0]

    assert answer() == 1
    floor[0] = 2
    assert answer() == 2
    state["gamma"] = 0.25
    assert answer() == 3
    state["factor"] = 2.0
    assert answer() == 3 == sfp.solve(problem, method).x[0]
    state["goal"] = 1.0
    assert sfp.solve(problem, method, stop=stop, max_steps=2).steps == 1


@pytest.mark.slow
@pytest.mark.parametrize("route", ["solve", "sweep"])
def test_functions_that_were_used_once_are_let_go_with_their_code(route, monkeypatch):
    monkeypatch.setattr("sfpjax._tracing._compiled._MOST_WITH_FUNCTIONS", 1)
    functions, executables = [], []
    for radius in range(1, 5):
        functions.append(weakref.ref(level := lambda x, r=radius: x @ x - r))
        ROUTES[route](sfp.Problem(np.eye(2), LevelSet(level), Box(-9, 9)))
        if radius in (2, 4):
            gc.collect()
            executables.append(len(jax.devices()[0].client.live_executables()))
    assert [function() is None for function in functions[:3]] == [True] * 3
    assert executables[1] <= executables[0]

"""A lane stays out of the loops that its run would not enter, and keeps its results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from batches import assert_as_solve, forced
from jax import lax

import sfpjax as sfp
from sfpjax._engine._pools._sizes import Layout
from sfpjax.methods import CQ, Method
from sfpjax.sets import Ellipsoid, Point, Space


def doubled(value):
    """It never returns for 0, a negative number or NaN."""
    return lax.while_loop(lambda v: ~(v >= 8), lambda v: 2 * v, value)


def guarded(value):
    return lax.cond(value > 0, doubled, jnp.abs, value)


def counted_down(x):
    def trip(carry):
        return carry[0] - 1, carry[1] + doubled(carry[0])

    return x / 2 + lax.while_loop(lambda carry: carry[0] > 0, trip, (x[0], 0.0))[1] / 100


STEPS = {
    "in a branch": lambda x: x / 2 + guarded(x[0]) / 100,
    "in a loop": counted_down,
    "in a scan in a branch": lambda x: lax.cond((x > 0).all(), lambda: lax.map(doubled, x) / 100, lambda: -x / 2),
    "under vmap in a branch": lambda x: lax.cond((x > 0).all(), lambda: jax.vmap(doubled)(x) / 100, lambda: -x / 2),
    "after the last step": lambda x: jnp.where(x[0] > 0, x / 2 + doubled(jnp.abs(x[0])) / 100, jnp.nan),
}


@pytest.mark.slow
@pytest.mark.sample(
    "in a branch-ROWS", "in a loop-COLUMNS", "*scan*-SCALARS", "*vmap*-COLUMNS", "after*-SCALARS", "in a loop-GPU"
)
@pytest.mark.parametrize(
    ("layout", "backend"),
    [("SCALARS", "cpu"), ("COLUMNS", "cpu"), ("ROWS", "cpu"), ("ROWS", "gpu")],
    ids=["SCALARS", "COLUMNS", "ROWS", "GPU"],
)
@pytest.mark.parametrize("where", STEPS)
def test_a_loop_that_would_never_end_holds_no_other_lane(where, layout, backend, rng):
    class Searching(Method):
        def step(self, state, params):
            return state.advance(STEPS[where](state.x))

    problem, starts = sfp.Problem(np.eye(2), Space(), Point(0.0)), 3 * rng.normal(size=(12, 2))
    options = {"stop": "step", "tol": 0.1, "max_steps": 6, "history": "x"}
    with forced(Layout[layout], backend):
        runs = sfp.sweep(problem, Searching(), {"x0": starts}, keep_x=True, lanes=8, **options)
    solutions = [sfp.solve(problem, Searching(), x0, **options) for x0 in starts]
    assert_as_solve(runs, solutions)
    np.testing.assert_allclose(runs.history, [solution.history for solution in solutions])


def test_a_search_that_would_never_end_at_a_solution_or_at_nan_is_not_begun_there():
    class Halving(Method):
        def step(self, state, params):
            size = lax.while_loop(
                lambda t: ~(jnp.abs(state.x - t * state.x).sum() < jnp.abs(state.x).sum()), lambda t: t / 2, 1.0
            )
            return state.advance(state.x - size * state.x)

    problem, starts = sfp.Problem(np.eye(2), Space(), Point(0.0)), np.array([[0, 0], [3, 4], [np.nan, 1]])
    for method in (Halving(), sfp.methods.Inertial(Halving())):
        assert sfp.sweep(problem, method, {"x0": starts}, tol=0.1).steps.values.tolist() == [0, 1, 0]
        assert [sfp.solve(problem, method, x0, tol=0.1).steps for x0 in starts] == [0, 1, 0]


@pytest.mark.slow
def test_a_residual_that_needs_a_loop_survives_while_its_lane_waits(rng):
    problem = sfp.Problem(rng.normal(size=(7, 12)), sfp.sets.Space(), Ellipsoid(np.ones(7), np.diag(np.arange(1.0, 8))))
    starts = rng.normal(size=(16, 12)) * np.geomspace(1, 1e4, 16)[:, None]
    runs = sfp.sweep(problem, CQ(), {"x0": starts}, tol=0.1, keep_x=True, lanes=16, max_steps=900, history=True)
    assert len(np.unique(runs.steps)) > 8
    np.testing.assert_allclose(runs.residual, jax.jit(jax.vmap(problem.residual))(runs.x.values), rtol=1e-9)
    np.testing.assert_allclose(runs.history.isel(step=runs.steps), runs.residual, rtol=1e-9)
    assert runs.residual.min() > 0

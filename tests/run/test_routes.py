"""Every way to run a method takes the same steps and gives the same verdict, also across Auto's handover."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sfpjax as sfp
from sfpjax import Problem, Status
from sfpjax._run import make_request, phases_of
from sfpjax.methods import Auto, GraphSplitting, InteriorPoint
from sfpjax.sets import Box, Space

TOL, LEVELS = 1e-9, np.array([-1.0, 1.9, 2.1])


def thin_wedge(level):
    """Rows that nearly cancel, with x₂ ≤ 2e5. Feasible exactly if level ≤ 2, and at 0 if level ≤ 0."""
    A = jnp.array([[1.0, -1, 0], [-1, 1 + 1e-5, -1], [0, 1e-5, 1]])
    return Problem(A, Box(0, jnp.array([np.inf, 2e5, np.inf])), Box(jnp.array([0.0, level, -np.inf]), np.inf))


def handover(problem):
    return phases_of(make_request(problem, Auto(), None)).handover


def is_inside(x, problem):
    return problem.residual(x) <= TOL


@pytest.mark.slow
@pytest.mark.sample("residual-*", "step-*")
@pytest.mark.parametrize(
    ("stop", "statuses"),
    [
        ("residual", ["FEASIBLE", "FEASIBLE", "INFEASIBLE"]),
        ("proximity", ["FEASIBLE", "FEASIBLE", "INFEASIBLE"]),
        ("step", ["SMALL_STEP", "SMALL_STEP", "MAX_STEPS"]),
        (is_inside, ["STOPPED", "STOPPED", "MAX_STEPS"]),
    ],
)
def test_all_routes_agree(stop, statuses):
    at = handover(thin_wedge(1.0))
    options = {"tol": TOL, "stop": stop, "max_steps": at + 300, "history": True}
    alone = [sfp.solve(thin_wedge(level), **options) for level in LEVELS]
    assert [Status(int(one.status)).name for one in alone] == statuses
    assert alone[0].steps <= 1 and at < alone[1].steps < at + 40 and alone[1].residual <= 1e-4
    assert alone[2].residual < 2  # the point is the first method's, and not where the second ran off to

    mapped = jax.vmap(lambda level: sfp.solve(thin_wedge(level), **options))(LEVELS)
    grid = {"Q.lower": np.array([thin_wedge(level).Q.lower for level in LEVELS])}
    swept = sfp.sweep(thin_wedge(1.0), None, grid, keep_x=True, lanes=2, **options)
    rows = sfp.compare({str(level): thin_wedge(level) for level in LEVELS}, [Auto()], **options).rows
    for index, one in enumerate(alone):
        for other in (jax.tree.map(lambda v, i=index: v[i], mapped), swept[{"Q.lower": index}], rows[index]):
            assert (int(other.status), int(other.steps)) == (one.status, one.steps)
            np.testing.assert_allclose(other.x, one.x, rtol=1e-4, atol=1e-6)
            np.testing.assert_allclose(other.residual, one.residual, rtol=1e-4, atol=1e-6)
            kept = np.arange(one.steps + 1)
            kept = kept[(kept < at + 8) | (kept > at + 101)]  # in between, a second phase that diverges is round-off
            np.testing.assert_allclose(np.asarray(other.history)[kept], one.history[kept], rtol=1e-3, atol=1e-6)


@pytest.mark.slow
def test_the_steps_are_those_of_the_first_method_then_the_second_and_then_the_first_again():
    problem = Problem(np.ones((3, 1)), Space(), Box([-9, 3, 3], [0, 9, 9]))
    at = handover(problem)
    first = sfp.unroll(problem, GraphSplitting(), None, at + 150, history="x").history
    second = sfp.unroll(problem, InteriorPoint(), None, 7, history="x").history  # later, it diverges by round-off
    solved = sfp.solve(problem, stop=lambda x: jnp.isnan(x[0]), max_steps=at + 150, history="x").history
    for path in solved, sfp.unroll(problem, Auto(), None, at + 150, history="x").history:
        back = at + 1 + int(np.flatnonzero(path[at + 1 :, 0] == path[at, 0])[0])
        assert at + 8 < back <= at + 101
        np.testing.assert_allclose(path[: at + 8], np.concatenate([first[: at + 1], second[1:]]), atol=1e-6)
        np.testing.assert_allclose(path[back:], first[at : 2 * at + 151 - back], atol=1e-6)


@pytest.mark.thorough
def test_the_gradient_of_a_handed_over_run_is_that_of_its_steps_and_of_finite_differences():
    run = jax.jit(jax.value_and_grad(lambda level: sfp.solve(thin_wedge(level), tol=TOL).x.sum()))
    steps = int(sfp.solve(thin_wedge(1.9), tol=TOL).steps)
    unrolled = jax.jvp(lambda level: sfp.unroll(thin_wedge(level), Auto(), None, steps).x.sum(), (1.9,), (1.0,))
    np.testing.assert_allclose(run(1.9), unrolled, rtol=1e-4)
    np.testing.assert_allclose(run(1.9)[1], (run(1.9001)[0] - run(1.8999)[0]) / 2e-4, rtol=1e-3)
    assert run(1.9)[1] != 0


@pytest.mark.thorough
def test_a_subclass_of_auto_is_run_itself():
    class Halved(Auto):
        def step(self, state, params):
            following = super().step(state, params)
            return following._replace(x=following.x / 2)

    plain, halved = (sfp.solve(thin_wedge(1.0), method, max_steps=3).x for method in (Auto(), Halved()))
    np.testing.assert_allclose(halved, plain / 2)
    assert plain.any()

"""What a method's author is likely to write: it works, or the error names the remedy."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from batches import ball_and_box

import sfpjax as sfp
from sfpjax.methods import CQ, Inertial, Method
from sfpjax.methods.toolkit import Parameter, State, constant
from sfpjax.sets import Ball, Box, LevelSet, Point, Space

PROBLEM, X0 = ball_and_box()


def stepping(step, **members):
    return type(Method)("Mine", (Method,), {"step": step, "__module__": __name__, **members})


@pytest.mark.parametrize("ask", ["project", "displacement", "relax"])
def test_a_list_of_sets_points_to_displacements(ask):
    mine = stepping(lambda _, state, params: state.advance(getattr(params.problem.C, ask)(state.x)), takes_lists=True)
    with pytest.raises(ValueError, match="use displacements"):
        sfp.solve(sfp.Problem(np.eye(2), [Ball(0, 1), Box(0, 1)], Space()), mine())


@pytest.mark.parametrize("rho", [lambda k: 1 / (k + 1), [1.0] * 17, None])
def test_a_schedule_read_from_self_points_to_params_at(rho):
    class Mine(Method):
        other: Parameter = 1.0
        rho: Parameter | None = None

        def step(self, state, params):
            return state.advance(self.other * state.x - self.rho * state.x)

    for method in Mine(rho=rho), Inertial(Mine(rho=rho)):
        with pytest.raises(TypeError, match=r"params.at\(state.k\).rho"):
            sfp.solve(PROBLEM, method, X0)


def test_another_error_is_not_blamed_on_a_schedule():
    mine = stepping(lambda _, state, params: state.x + "one", rho=lambda k: 1.0, __annotations__={"rho": Parameter})
    with pytest.raises(TypeError, match="unsupported operand"):
        sfp.solve(PROBLEM, mine(), X0)


def test_a_field_without_an_annotation_is_named():
    mine = stepping(lambda _, state, params: state.advance(params.at(state.k).rho * state.x), rho=1.0)
    with pytest.raises(AttributeError, match="annotate the field, as in `rho: float"):
        sfp.solve(PROBLEM, mine(), X0)
    with pytest.raises(ValueError, match="by annotating it"):
        sfp.sweep(PROBLEM, mine(), {"rho": [1, 2]})


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda _, state, params: state.x, "as state.advance.x. does; got an array"),
        (lambda _, state, params: None, "got NoneType"),
        (lambda _, state, params: state.advance(state.x[:, None]), "must keep the shape of x"),
    ],
)
def test_a_step_that_returns_no_state_is_told_so(step, message):
    with pytest.raises(TypeError, match=message):
        sfp.solve(PROBLEM, stepping(step)(), X0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "following", [State.advance, lambda state, xy: state.advance(list(xy)), lambda state, xy: State(xy, state.k + 1)]
)
def test_a_split_equality_takes_a_plain_pair(following):
    mine = stepping(lambda _, state, params: following(state, (state.x[0] / 2, state.x[1] + 1)))
    problem = sfp.SplitEquality(np.eye(2), np.ones((2, 3)), Space(), Space())
    for method in mine(), Inertial(mine(), momentum=0):
        x, y = sfp.unroll(problem, method, (8, 0), 3).x
        assert (x.tolist(), y.tolist()) == ([1, 1], [3, 3, 3])


def test_a_module_may_have_a_field_called_examples():
    class Furthest(eqx.Module):
        examples: np.ndarray

        def __call__(self, x):
            return jnp.max(self.examples @ x) - 1

    class Mine(CQ):
        examples: np.ndarray = constant(1.0)

    solution = sfp.solve(sfp.Problem(np.eye(2), LevelSet(Furthest(np.eye(2))), Box(0, 5)), Mine(), 3, tol=1e-9)
    assert solution.status == sfp.Status.FEASIBLE
    np.testing.assert_allclose(solution.x, 1)


def test_best_knows_a_parameter_from_a_part_of_the_problem():
    class Mine(Method):
        B: float = 0.5

        def step(self, state, params):
            return state.advance(state.x - params.at(state.k).B * params.problem.Q.displacement(state.x))

    problem = sfp.Problem(np.eye(2), Space(), Point([1.0, 2.0]))
    runs = sfp.sweep([problem, problem], Mine(), {"B": [0.1, 1.0, 0.5], "Q.value": [[1.0, 2.0], [3.0, 1.0]]})
    assert sfp.best(runs) == sfp.best(runs.isel(problem=0)) == {"B": 1.0}

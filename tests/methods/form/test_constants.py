"""Fields that are no step parameters."""

import jax
import numpy as np
import pytest
from batches import assert_as_solve

import sfpjax as sfp
from sfpjax.methods.toolkit import Method, Parameter, constant
from sfpjax.sets import Ellipsoid, Point, Set, Space

PROBLEM = sfp.Problem(np.ones((2, 3)), Space(), Point(9.0))


class Pulled(Method):
    anchor: jax.Array = constant()
    order: jax.Array = constant()
    home: Set = constant(Space())
    seed: int = 0

    def step(self, state, params):
        p = params.at(state.k)
        noise = jax.random.normal(jax.random.key(self.seed)) * (self.seed > 0)
        return state.advance(p.home.project((state.x + p.anchor[p.order]) / 2) + noise)


@pytest.mark.slow
def test_a_vector_indices_and_a_set_reach_the_step_whole():
    method = Pulled([2, 4, 6], np.array([2, 1, 0]), Ellipsoid(0.0, np.eye(3) / 100))
    np.testing.assert_allclose(sfp.unroll(PROBLEM, method, None, 1).x, [3, 2, 1])
    slope = jax.grad(lambda anchor: sfp.unroll(PROBLEM, Pulled(anchor, np.arange(3)), None, 2).x[0])(np.ones(3))
    np.testing.assert_allclose(slope, [0.75, 0, 0])


@pytest.mark.thorough
def test_a_vector_and_a_whole_number_can_be_swept(rng):
    anchors, order = rng.normal(size=(4, 3)), np.arange(3)
    runs = sfp.sweep(PROBLEM, Pulled(order=order), {("anchor", "seed"): (anchors, range(4))}, max_steps=2, keep_x=True)
    assert_as_solve(runs, [sfp.solve(PROBLEM, Pulled(a, order, seed=s), max_steps=2) for s, a in enumerate(anchors)])


def test_a_constant_may_be_a_seed_which_is_no_setting_to_recommend():
    class Noisy(Method):
        seed: jax.Array = constant(0)
        size: Parameter = 1.0

        def step(self, state, params):
            p = params.at(state.k)
            return state.advance(state.x + p.size + jax.random.normal(jax.random.key(p.seed)) / 99)

    runs = sfp.sweep(PROBLEM, Noisy(), {"size": [1.0, 1.5, 3.0], "seed": range(3)}, tol=0.5, max_steps=3)
    assert runs.residual.sel(size=3, seed=2) == pytest.approx(sfp.solve(PROBLEM, Noisy(2, 3.0), tol=0.5).residual)
    assert list(sfp.best(runs)) == ["size"]


def test_a_schedule_as_long_as_x_warns_unless_it_is_declared():
    class Mistaken(Method):
        anchor: jax.Array = 0.0
        gamma: Parameter = 1.0

        def step(self, state, params):
            return state.advance(state.x + params.at(state.k).anchor)

    with pytest.warns(UserWarning, match=r"anchor has as many entries as x.*constant\(\)"):
        sfp.unroll(PROBLEM, Mistaken(np.ones(3)), None, 1)
    assert sfp.unroll(PROBLEM, Mistaken(np.ones(4), gamma=np.ones(3)), None, 1).x[0] == 1
    with pytest.raises(ValueError, match=r"constant\(\)"):
        Mistaken(np.ones((3, 3)))

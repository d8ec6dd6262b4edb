"""Where a basin map's starts lie."""

import jax.numpy as jnp
import numpy as np
import pytest
from batches import ball_and_box, numpy_cq, numpy_residual

import sfpjax as sfp
from sfpjax._sweep import diverged
from sfpjax.methods import CQ, AdaptiveCQ
from sfpjax.sets import Space

LARGER, X0 = ball_and_box(3, 4)


@pytest.mark.slow
def test_a_map_matches_numpy_start_by_start():
    problem, _ = ball_and_box(3, 2)
    runs = sfp.basin_map(problem, CQ(0.2), (-3, 1), (-1, 2), (41, 31), tol=1e-4, max_steps=50)
    assert (runs.steps.dims, runs.steps.shape) == (("x2", "x1"), (31, 41))
    assert [*runs.x1.values[[0, -1]], *runs.x2.values[[0, -1]]] == [-3, 1, -1, 2]
    starts = np.stack(np.meshgrid(runs.x1, runs.x2), -1)
    np.testing.assert_array_equal(runs.steps, [[numpy_cq(problem, 0.2, x, 1e-4, 50)[1] for x in row] for row in starts])
    np.testing.assert_array_equal(runs.feasible_start, numpy_residual(problem, starts) <= 1e-4)
    assert runs.feasible_start.any()


def corner(problem, **placement):
    """The start at x1 = 2, x2 = 4."""
    return sfp.basin_map(problem, AdaptiveCQ(), (1, 2), (3, 4), 2, max_steps=0, keep_x=True, **placement).sel(
        x1=2, x2=4
    )


def test_a_plane_places_the_rectangle():
    u, v = np.array([1.0, 1, 0, 0]), np.array([0, 0, 1.0, -1])
    np.testing.assert_array_equal(corner(LARGER, plane=(3, 1)).x, [0, 4, 0, 2])
    np.testing.assert_array_equal(corner(LARGER, plane=(3, 1), x0=X0).x, [X0[0], 4, X0[2], 2])
    np.testing.assert_allclose(corner(LARGER, plane=(X0, u, v)).x, X0 + 2 * u + 4 * v)
    np.testing.assert_allclose(corner(LARGER, plane=(u, v), x0=X0).x, X0 + 2 * u + 4 * v)


def test_a_plane_through_a_split_equality():
    start = corner(sfp.SplitEquality(np.ones((1, 2)), np.ones((1, 1)), Space(), Space()), plane=(2, 0))
    assert (list(start.x), list(start.y)) == ([4, 0], [2])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"plane": None}, r"x has 4 entries.*plane=\(i, j\)"),
        ({"plane": (0, 4)}, "from 0 to 3"),
        ({"plane": (1, 1)}, "two different entries"),
        ({"plane": 1}, r"\(origin, u, v\)"),
        ({"plane": (X0, X0, np.ones(3))}, r"plane's v must have shape \(4,\)"),
        ({"xlim": (0, np.inf)}, "xlim must be two different finite numbers"),
        ({"ylim": 1}, "ylim must be"),
        ({"resolution": 0}, "resolution must be a whole number"),
        ({"resolution": 10**6}, "1,000,000 × 1,000,000"),
    ],
)
def test_a_wrong_rectangle(arguments, message):
    with pytest.raises(ValueError, match=message):
        sfp.basin_map(LARGER, AdaptiveCQ(), **{"xlim": (0, 1), "ylim": (0, 1), "plane": (0, 1), **arguments})


class Regions(sfp.methods.Method):
    """By the value of x₁, x₂ rests, swings, creeps or explodes, at every other step."""

    def step(self, state, params):
        factor = jnp.array([1, -1, 0.999, 3])[jnp.round(state.x[0]).astype(int)]
        return state.advance(state.x.at[1].multiply(jnp.where(state.k % 2, factor, 1)))


@pytest.mark.slow
def test_runs_out_of_steps_are_told_apart():
    problem = sfp.Problem(np.array([[0.0, 1]]), sfp.sets.Space(), sfp.sets.Sparsity(0))
    runs = sfp.basin_map(problem, Regions(), (0, 3), (0, 1e5), (4, 2), keep_x=True, max_steps=20)
    assert runs.period.values.tolist() == [[0, 0, 0, 0], [1, 4, 0, 0]]
    assert diverged(runs).values.tolist() == [[False] * 4, [False, False, False, True]]

import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import sfpjax as sfp
from sfpjax.examples import Example
from sfpjax.measures import mse
from sfpjax.methods import CQ
from sfpjax.sets import Box, HalfSpace, Point, Space

GAMMAS = np.array([0.5, 0.75])
MEASURES = {"mse": mse, "moved": lambda x, previous: jnp.abs(x - previous).max(), "runs": lambda x: x[:1] > 0}


def towards(target, x0=None):
    """Each step of CQ multiplies x − target by 1 − γ."""
    target = np.array(target, float)
    return Example(sfp.Problem(np.eye(target.size), Space(), Point(target)), x0, truth=target)


@pytest.mark.slow
def test_each_instance_has_its_own_start_and_truth_whatever_its_size(tmp_path):
    suite = {"a": towards([8, 8]), "b": towards([-4, -4, -4]), "c": towards([1, 1], x0=3.0)}
    options = {"stop": lambda x, truth: jnp.abs(x - truth).max() < 0.3, "history": "step", "max_steps": 6}
    runs = sfp.sweep(suite, CQ(), {"gamma": GAMMAS}, measures=MEASURES, checkpoint=tmp_path, **options)
    assert runs.steps.dims == ("problem", "gamma") and runs.problem.values.tolist() == list(suite)
    assert runs.steps.values.tolist() == [[5, 3], [4, 2], [3, 2]]
    gaps = np.array([8, 4, 2])[:, None] * (1 - GAMMAS) ** runs.steps.values
    assert_allclose(runs.mse, gaps**2)
    assert_allclose(runs.moved, gaps * GAMMAS / (1 - GAMMAS))
    assert runs.runs.values[:, 0, 0].tolist() == [True, False, True]
    assert_allclose(runs.history[1, 0], [np.nan, *2 * 3**0.5 * 0.5 ** np.arange(4), np.nan, np.nan])

    chunks = sorted(tmp_path.rglob("*.npz"))
    assert sfp.sweep(suite, CQ(), {"gamma": GAMMAS}, measures=MEASURES, checkpoint=tmp_path, **options).identical(runs)
    assert sorted(tmp_path.rglob("*.npz")) == chunks
    with pytest.raises(ValueError, match="the grid's values of truth"):
        other = suite | {"c": Example(suite["c"].problem, 3.0, truth=np.zeros(2))}
        sfp.sweep(other, CQ(), {"gamma": GAMMAS}, measures=MEASURES, checkpoint=tmp_path, **options)
    runs.to_netcdf(tmp_path / "runs.nc")
    assert xarray.load_dataset(tmp_path / "runs.nc").equals(runs)


def test_instances_with_lists_of_sets_under_a_grid_of_their_data():
    suite = [sfp.Problem(np.eye(1), [Box(-9, 9), HalfSpace([1.0], top)], Box(-9, 9)) for top in (-1.0, -2.0)]
    method, measures = sfp.methods.Simultaneous(), {"end": lambda x: x[0]}
    runs = sfp.sweep(suite, method, {"Q.upper": [9.0, -3.0]}, measures=measures, tol=1e-9)
    assert_allclose(runs.end, [[-1, -3], [-2, -3]], atol=1e-6)


@pytest.mark.slow
def test_a_checkpoint_knows_its_measures(tmp_path, monkeypatch):
    def run(**measures):
        grid = {("Q.value", "truth"): ([[1.0], [2.0]], [[0.0], [5.0]])}
        return sfp.sweep(towards([0]).problem, CQ(1.0), grid, measures=measures, checkpoint=tmp_path)

    assert_allclose(run(error=mse).error, [1, 9])
    with pytest.raises(ValueError, match=r"the option measures \(error there, none here"):
        run()
    with pytest.raises(ValueError, match="differs: the measure error"):
        run(error=sfp.measures.snr)
    monkeypatch.setattr("sfpjax._sweep._identity._source", lambda: "another version")
    assert_allclose(run(error=mse).error, [1, 9])
    with pytest.raises(ValueError, match="the measure error, since it takes other values"):
        run(error=sfp.measures.snr)


def test_a_basin_map_has_no_previous_iterate_where_it_takes_no_step():
    example = towards([0, 0])
    options = {"measures": MEASURES, "truth": [1, 1], "history": lambda x: 2 * x, "max_steps": 1}
    runs = sfp.basin_map(example.problem, CQ(1.0), (0, 2), (0, 1), (3, 2), **options)
    assert_allclose(runs.moved, [[np.nan, 1, 2], [1, 1, 2]])
    assert_allclose(runs.mse, np.ones((2, 3)))
    assert runs.history.dims == ("x2", "x1", "step", "history_0")
    assert_allclose(runs.history[1, 2], [[4, 2], [0, 0]])


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (towards([1]), {"measures": {"gamma": mse}}, "rename that measure"),
        (towards([1]), {"measures": {"steps": mse}}, "rename that measure"),
        (towards([1]), {"measures": mse}, "measures must be a dict"),
        (towards([1]), {"measures": {"mse": 1}}, "The measure 'mse' must be a function"),
        (towards([1]), {"history": lambda x: jnp.zeros(10**9)}, "leave out history"),
        (towards([1]).problem, {"measures": [mse]}, "'mse' asks for the truth"),
        ([towards([1]), towards([1]).problem], {"measures": [mse]}, "problem 1 has none"),
        ([towards([1]), towards([1, 1])], {"keep_x": True}, "differ in shape"),
        ([towards([1]), "A"], {}, "Problem 1 of the suite"),
    ],
)
def test_bad_arguments(problem, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sfp.sweep(problem, CQ(), {"gamma": GAMMAS}, **options)

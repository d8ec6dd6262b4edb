"""What a grid can hold, and what a sweep returns."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from batches import Landweber, ball_and_box, numpy_cq, numpy_residual

import sfpjax as sfp
from sfpjax import Status
from sfpjax.methods import CQ, AdaptiveCQ, DoubleProjection, LinearizedDR, Simultaneous
from sfpjax.operators import Identity, Linear
from sfpjax.sets import Ball, Box, HalfSpace, LevelSet, Point, Space

PROBLEM, X0 = ball_and_box()
A = PROBLEM.A.matrix
GAMMA = 1 / np.linalg.norm(A, 2) ** 2
FEW = {"tol": 0.0, "max_steps": 3, "keep_x": True}


def test_results_are_labelled_in_the_grids_order_and_say_what_made_them(tmp_path):
    grid = {"rho": [0.5, 1.0, 1.5], "theta": np.array([0.7, 1.4])}
    runs = sfp.sweep(PROBLEM, LinearizedDR(beta=0.4), grid, X0, tol=1e-7, keep_x=True)
    assert (runs.steps.dims, runs.x.dims) == (("rho", "theta"), ("rho", "theta", "x_0"))
    assert (list(runs.rho), list(runs.theta)) == (grid["rho"], [0.7, 1.4])
    assert (runs.status == Status.FEASIBLE).all()
    np.testing.assert_allclose(runs.residual, numpy_residual(PROBLEM, runs.x.values), atol=1e-14)
    assert runs.residual.max() <= 1e-7
    facts = {"method": "LinearizedDR", "stop": "residual", "tol": 1e-7, "max_steps": 10_000, "precision": "float64"}
    assert runs.attrs.items() >= facts.items()
    assert json.loads(runs.attrs["parameters"]) == {"beta": 0.4}
    assert sfp.__version__ in runs.attrs["versions"]
    runs.to_netcdf(tmp_path / "runs.nc", engine="h5netcdf")
    assert xr.load_dataset(tmp_path / "runs.nc").identical(runs)


def test_parameters_starts_and_problem_data_each_reach_their_run():
    starts, radii, lifts = np.stack([X0, -X0]), [1.0, 2.0, 3.0], np.array([[0.0], [0.1]])
    boxes = PROBLEM.Q.lower + lifts, PROBLEM.Q.upper + 2 * lifts
    grid = {"x0": starts, "C.radius": radii, ("Q.lower", "Q.upper"): boxes, "gamma": [GAMMA / 2, GAMMA]}
    runs = sfp.sweep(PROBLEM, CQ(), grid, **FEW)
    assert runs.steps.dims == ("x0", "C.radius", "Q.lower,Q.upper", "gamma")
    for i, j, k, g in np.ndindex(runs.steps.shape):
        problem = sfp.Problem(A, Ball(PROBLEM.C.center, radii[j]), Box(boxes[0][k], boxes[1][k]))
        np.testing.assert_allclose(runs.x[i, j, k, g], numpy_cq(problem, grid["gamma"][g], starts[i], 0, 3)[0])


@pytest.mark.slow
@pytest.mark.sample("sparse list")
@pytest.mark.parametrize("kind", ["array", "sparse list", "values"])
def test_each_matrix_gets_its_own_default_step(kind):
    matrices = np.stack([A, 3 * A + 1])
    base, grid = {
        "array": (A, {"A": matrices}),
        "sparse list": (A, {"A": list(map(scipy.sparse.csr_array, matrices))}),
        "values": (scipy.sparse.csr_array(A), {"A.values": matrices.reshape(2, -1)}),
    }[kind]
    runs = sfp.sweep(sfp.Problem(base, PROBLEM.C, PROBLEM.Q), CQ(), grid, X0, **FEW)
    for x, matrix in zip(runs.x, matrices, strict=True):
        problem = sfp.Problem(matrix, PROBLEM.C, PROBLEM.Q)
        np.testing.assert_allclose(x, numpy_cq(problem, np.linalg.norm(matrix, 2) ** -2, X0, 0, 3)[0], rtol=1e-9)


def test_whole_sets_and_schedules_can_be_swept():
    problem = sfp.Problem(np.eye(1), Space(), Point(0.0))
    grid = {"Q": [Point(1.0), Point(-2.0)], "gamma": [[0.5, 0.25], [1.0, 0.1]]}
    runs = sfp.sweep(problem, CQ(), grid, **FEW)
    np.testing.assert_allclose(runs.x[..., 0], np.outer([1, -2], [1 - 0.5 * 0.75**2, 1]))


def test_a_member_of_a_list_and_a_level_functions_argument_can_be_swept():
    disc = LevelSet(lambda y, r: y @ y - r**2, args=(1.0,))
    problem = sfp.Problem(np.eye(2), [HalfSpace([-1.0, 0], 0.0), HalfSpace([0, -1.0], 0.0)], disc)
    runs = sfp.sweep(problem, Simultaneous(), {"C.1.offset": [-2.0, -4], "Q.args.0": [3.0, 5]}, tol=1e-6, keep_x=True)
    np.testing.assert_array_equal(runs.status == Status.FEASIBLE, [[True, True], [False, True]])
    np.testing.assert_allclose(runs.x.sel({"Q.args.0": 5}), [[0, 2], [0, 4]], atol=1e-5)


def test_a_split_equality_takes_and_gives_pairs():
    problem = sfp.SplitEquality(np.array([[1.0, 2.0]]), np.array([[1.0]]), Box(0.0, 1.0), Box(2.0, 5.0))
    runs = sfp.sweep(problem, AdaptiveCQ(), {"x0": (np.eye(2), np.zeros((2, 1)))}, tol=1e-8, keep_x=True)
    np.testing.assert_allclose(runs.x.values @ [1, 2], runs.y[:, 0], atol=1e-8)
    assert (runs.y >= 2).all()


def test_complex_images_and_a_function_as_the_rule(rng):
    image = rng.normal(size=(4, 4)) + 1j * rng.normal(size=(4, 4))
    problem = sfp.Problem(Linear(jnp.fft.fft2, (4, 4), complex), Space(), Point(np.fft.fft2(image)))
    runs = sfp.sweep(problem, AdaptiveCQ(), {"rho": [0.5, 1]}, stop=lambda x: abs(x - image).max() < 1e-6, keep_x=True)
    assert (runs.status == Status.STOPPED).all()
    np.testing.assert_allclose(runs.x, [image, image], atol=1e-6)


def test_a_users_own_method_and_a_history():
    runs = sfp.sweep(PROBLEM, Landweber(), {"rate": [0.5, 1.5]}, X0, tol=1e-2, max_steps=40, history=True)
    for rate, history, steps in zip([0.5, 1.5], runs.history.values, runs.steps.values, strict=True):
        expected = [numpy_residual(PROBLEM, numpy_cq(PROBLEM, rate * GAMMA, X0, 0, k)[0]) for k in range(steps + 1)]
        np.testing.assert_allclose(history, expected + [np.nan] * (40 - steps), atol=1e-12)


def test_a_line_search_reports_its_bound():
    runs = sfp.sweep(PROBLEM, DoubleProjection(max_trials=1), {"gamma": [GAMMA / 100, 100.0]}, PROBLEM.C.center, **FEW)
    assert runs.bound_hits[0] == 0 < runs.bound_hits[1]


def test_bad_starts_end_at_once_and_spoil_nothing():
    starts = np.array([0.0, np.nan, np.inf, 0.0])[:, None] + np.zeros(12)
    runs = sfp.sweep(PROBLEM, CQ(), {"x0": starts}, tol=1e-6, keep_x=True)
    assert list(runs.status) == [Status.FEASIBLE, Status.NONFINITE, Status.NONFINITE, Status.FEASIBLE]
    x, steps = numpy_cq(PROBLEM, GAMMA, starts[0], 1e-6, 10_000)
    assert list(runs.steps) == [steps, 0, 0, steps]
    np.testing.assert_allclose(runs.x[0], x)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "failure"), [(CQ(), Status.MAX_STEPS), (None, Status.INFEASIBLE)])
def test_one_infeasible_run_spoils_nothing(method, failure):
    runs = sfp.sweep(sfp.Problem([[1.0]], Box(0.0, 1.0), Point(0.0)), method, {"Q.value": [0.5, 3.0]})
    assert list(runs.status) == [Status.FEASIBLE, failure]
    assert runs.residual[1] == pytest.approx(2)
    assert runs.tol[0] < runs.tol[1]  # the default follows each run's data


def test_float32_data_stays_float32():
    problem, x0 = ball_and_box(dtype=np.float32)
    runs = sfp.sweep(problem, LinearizedDR(), {"rho": np.array([0.5, 1.0])}, x0, keep_x=True)
    assert (runs.x.dtype, runs.residual.dtype, runs.rho.dtype) == (np.float32, np.float32, np.float64)
    assert (runs.status == Status.FEASIBLE).all()


def test_values_outside_the_proven_range_warn_once_and_run():
    problem = sfp.Problem(Identity(1), Space(), Point(0.0))
    with pytest.warns(UserWarning, match="gamma = 50 is outside") as caught:
        runs = sfp.sweep(problem, CQ(), {"gamma": [1, 3, 50, 0.5]}, 1.0, tol=1e-6, max_steps=500)
    assert len(caught) == 1
    assert list(runs.status) == [Status.FEASIBLE, Status.MAX_STEPS, Status.NONFINITE, Status.FEASIBLE]


def test_progress_goes_to_stderr_and_only_when_asked(capsys):
    sfp.sweep(PROBLEM, CQ(), {"x0": np.zeros((4, 12))}, tol=1e-6, keep_x=True)
    assert capsys.readouterr() == ("", "")
    sfp.sweep(PROBLEM, CQ(), {"x0": np.zeros((4, 12))}, tol=1e-6, keep_x=True, progress=True)
    out, err = capsys.readouterr()
    assert (out, "4/4" in err) == ("", True)


def test_well1033(data):
    matrix, b = (scipy.io.mmread(data / f"least-squares/{name}.mtx.gz") for name in ("well1033", "well1033_rhs1"))
    problem = sfp.Problem(matrix, Ball(0.0, 12000.0), Ball(b.ravel(), 20.0))
    grid = {"theta": [1.0, 1.59], "rho": [0.5, 1.0, 1.4, 1.86], "beta": [0.37, 0.5]}
    runs = sfp.sweep(problem, LinearizedDR(), grid, tol=1e-6, keep_x=True)
    x = runs.x.values[runs.status == Status.FEASIBLE]
    assert len(x) == 16
    assert np.linalg.norm(x @ matrix.T - b.ravel(), axis=1).max() <= 20 + 1.001e-6
    assert np.linalg.norm(x, axis=1).max() <= 12000 + 1.001e-6

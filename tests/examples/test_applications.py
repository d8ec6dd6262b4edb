"""The applications: their physics against closed forms, and their answers recomputed in NumPy."""

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from sfpjax import Status, examples, solve
from sfpjax.operators import check_adjoint
from sfpjax.sets import Box, DoseVolume

ANGLES = np.array([0, 10, 45, 80, 90, 135, 179, 200, 300.0])


@jax.jit
def apply(A, x):
    return A @ x


def solved(example):
    solution = solve(example.problem, x0=example.x0, **example.options)
    assert solution.status == Status.FEASIBLE
    return np.asarray(solution.x), float(solution.tol)


def error(x, truth):
    return np.linalg.norm(x - truth) / np.linalg.norm(truth)


def blob(size):
    """A Gaussian of width size/16, right of and above the centre."""
    u = (np.arange(size) - (size - 1) / 2) / size
    return np.exp(-128 * ((u - 0.1) ** 2 + (-u[:, None] - 0.15) ** 2))


def blob_sinogram(width, degrees, axis):
    angles = np.radians(degrees)[:, None]
    offset = (np.arange(width) - axis) / width - 0.1 * np.cos(angles) - 0.15 * np.sin(angles)
    return np.sqrt(np.pi / 128) * np.exp(-128 * offset**2)


@pytest.mark.parametrize(("width", "axis"), [(64, 31.5), (64, 27.25), (150, 81.0)])
def test_the_projector_gives_a_gaussians_line_integrals(width, axis):
    problem = examples.tomography(64, ANGLES, sinogram=64 * blob_sinogram(width, ANGLES, axis), axis=axis).problem
    assert error(apply(problem.A, blob(64)), problem.Q.center) < 0.006
    assert check_adjoint(problem.A) < 1e-14


def test_rays_that_miss_the_image_measure_nothing():
    A = examples.tomography(64, ANGLES, sinogram=np.ones((9, 64)), axis=3).problem.A
    np.testing.assert_allclose(apply(A, np.ones((64, 64)))[0], 64 * np.clip(35.5 - np.arange(64), 0, 1))


def test_a_float32_sinogram_makes_a_float32_problem():
    problem = examples.tomography(8, sinogram=np.ones((5, 12), np.float32)).problem
    assert problem._dtype == np.float32
    assert check_adjoint(problem.A) < 1e-6


@pytest.mark.thorough
def test_the_phantom_is_reconstructed():
    example = examples.tomography(32, 48)
    x, tol = solved(example)
    Q = example.problem.Q
    assert x.min() >= -tol
    assert np.linalg.norm(apply(example.problem.A, x) - Q.center) <= Q.radius + tol
    assert np.linalg.norm(apply(example.problem.A, example.truth) - Q.center) == pytest.approx(Q.radius)
    assert error(x, example.truth) < 0.15


@pytest.mark.thorough
def test_a_complex_image_is_recovered_better_than_by_zero_filling():
    truth = np.zeros((24, 32), complex)
    truth[4:12, 6:20], truth[14:20, 10:28] = 1, 0.5j
    example = examples.fourier_imaging(truth, fraction=0.3, noise=0.001)
    x, tol = solved(example)
    data, variation = example.problem.Q.sets
    measured = data.center != 0
    assert measured.mean() == pytest.approx(0.3, abs=0.01)
    assert np.linalg.norm(measured * np.fft.fft2(x, norm="ortho") - data.center) <= data.radius + tol
    assert variation.radius == 44 + 48 / 2
    assert sum(abs(x - np.roll(x, 1, axis)).sum() for axis in (0, 1)) <= variation.radius + tol * np.sqrt(2 * x.size)
    assert error(x, truth) < error(np.fft.ifft2(data.center, norm="ortho"), truth) / 10


def test_the_default_image_is_a_head_on_a_black_ground():
    truth = examples.fourier_imaging().truth
    assert truth.shape == (256, 256) and truth.max() == 1
    assert not truth[:20].any() and truth[80:130, 100:150].mean() > 0.5


@pytest.mark.slow
def test_a_sparse_vector_is_recovered():
    example = examples.sparse_recovery()
    assert np.count_nonzero(example.truth) == 16
    assert error(solved(example)[0], example.truth) < 1e-4


@pytest.mark.slow
def test_the_synthetic_plan_meets_its_bounds():
    example = examples.radiotherapy()
    weights, tol = solved(example)
    dose, Q = np.asarray(example.problem.A.to_dense()) @ weights, example.problem.Q
    assert weights.min() >= -tol
    assert np.all((Q.lower - tol <= dose) & (dose <= Q.upper + tol))
    assert set(zip(Q.lower, Q.upper, strict=True)) == {(57, 63), (0, 20), (0, 63), (-np.inf, np.inf)}


def test_a_voxel_in_two_structures_meets_the_bounds_of_both():
    structures = {"target": ([[0.0], [1.0]], 2, 5), "organ": ([False, True, True, False], 0, 3)}
    Q = examples.radiotherapy(scipy.sparse.eye_array(4), structures).problem.Q
    np.testing.assert_array_equal([Q.lower, Q.upper], [[2, 2, 0, -np.inf], [5, 3, 3, np.inf]])


def test_a_structure_may_have_several_goals():
    goals = [Box(upper=9), DoseVolume(lower=5, fraction=0.5)]
    structures = {"target": ([0, 1, 1], goals), "organ": ([2, 3], 0, 7, DoseVolume(upper=1, fraction=0.5))}
    problem = examples.radiotherapy(np.eye(4), structures).problem
    residual = jax.jit(lambda x: problem.residual(x))
    plans = [[5, 0, 7, 1], [3, 0, 7, 1], [12, 0, 7, 1], [5, 0, 7, 5], [5, 0, 8, 1]]
    assert [residual(np.array(x, float)) for x in plans] == [0, 2, 3, 4, 1]


@pytest.mark.thorough
def test_the_goals_of_tg119_are_met_voxel_for_voxel(data):
    dose = scipy.sparse.load_npz(data / "radiotherapy" / "tg119.npz").astype(float)
    rows = np.load(data / "radiotherapy" / "tg119_structures.npz")
    structures = {
        "target": (rows["target"], 0, 60, DoseVolume(lower=50, fraction=0.05), DoseVolume(upper=55, fraction=0.1)),
        "core": (rows["core"], DoseVolume(upper=25, fraction=0.05)),
        "body": (rows["body"], 0, 60),
    }
    weights = np.asarray(solve(examples.radiotherapy(dose, structures).problem, max_steps=500).x)
    target, core, body = ((dose @ weights)[rows[name]] for name in structures)
    assert np.mean(target < 50) <= 0.05 and np.mean(target > 55) <= 0.1 and np.mean(core > 25) <= 0.05
    assert max(target.max(), body.max()) <= 60 and weights.min() >= 0


def test_a_plan_for_matrads_phantom(data):
    case = scipy.io.loadmat(data / "radiotherapy" / "photons_testData.mat", simplify_cells=True)
    dose, (target, body) = case["dij"]["physicalDose"], (row[3] - 1 for row in case["cst"])
    weights, tol = solved(examples.radiotherapy(dose, {"target": (target, 1.9, 2.1), "body": (body, 0, 2.3)}))
    assert weights.min() >= -tol
    assert abs((dose @ weights)[target] - 2).max() <= 0.1 + tol and (dose @ weights)[body].max() <= 2.3 + tol


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: examples.tomography(0), "size must be a whole number"),
        (lambda: examples.tomography(noise=-1), "noise must be at least 0"),
        (lambda: examples.tomography(sinogram=np.ones((3, 2, 8))), "sinogram must have a row for each angle"),
        (lambda: examples.tomography(sinogram=[[1, np.inf]]), "sinogram must be finite"),
        (lambda: examples.tomography(8, ANGLES, sinogram=np.ones((8, 9))), "sinogram's 8 rows, not 9"),
        (lambda: examples.tomography(sinogram=np.ones((8, 9)), axis=9), "axis must be a column .* from 0 to 8"),
        (lambda: examples.fourier_imaging(np.ones((4, 4, 3))), "no colour axis"),
        (lambda: examples.fourier_imaging(np.ones((4, 4)), fraction=25), "fraction must be above 0 and at most 1"),
        (lambda: examples.sparse_recovery(n=8), "nonzeros must be at most n = 8"),
        (lambda: examples.radiotherapy(np.eye(2)), "both dose and structures"),
        (lambda: examples.radiotherapy(np.eye(2), {"a": ([1, 2], 0, 1)}), "voxels of 'a' .* from 0 to 1 .*got 2"),
        (lambda: examples.radiotherapy(np.eye(2), {"a": ([[True, True]], 0, 1)}), r"mask of 'a' must have shape \(2,"),
        (lambda: examples.radiotherapy(np.eye(2), {"a": ([0], 2, 1)}), "'a' needs lower ≤ upper"),
        (lambda: examples.radiotherapy(np.eye(2), {"a": ([0], 0, 1), "b": ([0], 2, 3)}), "'b' overlaps"),
        (lambda: examples.radiotherapy(np.eye(2), {"a": ([0], 1)}), r"must be \(voxels, lower, upper\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()

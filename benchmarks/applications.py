"""The applications on measured data, with the default method. Every answer is checked in NumPy, and drawn.

    python -m benchmarks.applications DATA PICTURES

DATA holds tomography/tooth.h5, from github.com/tomopy/tomopy, and radiotherapy/{photons,protons}_testData.mat,
from github.com/e0404/matRad.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.optimize
from matplotlib.figure import Figure

import sfpjax as sfp
from benchmarks import _outside, _projector
from benchmarks._harness import clock, parser_for, peak_memory, set_up, table

SIZE = 256
TOOTH_NOISE = 0.015  # 1,000 steps find no non-negative image within 1% of this scan


class Run(NamedTuple):
    """An answer, and the table's first cells."""

    x: np.ndarray
    status: sfp.Status
    tol: float
    cells: list[object]


def run(name: str, problem: sfp.Problem, max_steps: int = 1000) -> Run:
    solution, seconds, compiling = clock(lambda: sfp.solve(problem, max_steps=max_steps))
    status = sfp.Status(int(solution.status))
    cells = [name, "{:,} × {:,}".format(*problem.A.shape), status.name, int(solution.steps), seconds, compiling]
    return Run(np.asarray(solution.x), status, float(solution.tol), cells)


def checked(answer: Run, residual: float, note: str) -> list[object]:
    """The table's row, given the residual that NumPy finds."""
    if answer.status == sfp.Status.FEASIBLE and not residual <= answer.tol * (1 + 1e-6):
        raise SystemExit(f"{answer.cells[0]}: called feasible, but the residual is {residual:.3g} > {answer.tol:.3g}.")
    return [*answer.cells, float(max(residual, 0)), answer.tol, note]


def draw(path: Path, images: dict[str, np.ndarray], cmap: str = "gray") -> None:
    figure = Figure((4.5 * len(images), 4), layout="constrained")
    for ax, (title, image) in zip(figure.subplots(1, len(images), squeeze=False)[0], images.items(), strict=True):
        figure.colorbar(ax.imshow(image, cmap), shrink=0.8)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=110)


def error(x: np.ndarray, truth: np.ndarray) -> str:
    return f"{np.linalg.norm(x - truth) / np.linalg.norm(truth):.2g}"


def tomography_residual(problem: sfp.Problem, x: np.ndarray, degrees: np.ndarray, axis: float | None = None) -> float:
    views = [_projector.matrix(SIZE, [angle], axis) @ x.ravel() for angle in degrees]
    return max(np.linalg.norm(np.minimum(x, 0)), np.linalg.norm(views - problem.Q.center) - problem.Q.radius)


def phantom(pictures: Path) -> list[object]:
    example = sfp.examples.tomography(SIZE, degrees := np.arange(0, 180, 2.0))
    answer = run("tomography, phantom", example.problem)
    draw(pictures / "phantom.png", {"truth": example.truth, "answer": answer.x})
    residual = tomography_residual(example.problem, answer.x, degrees)
    return checked(answer, residual, f"relative error {error(answer.x, example.truth)}")


def tooth(data: Path, pictures: Path) -> list[object]:
    with h5py.File(data / "tomography" / "tooth.h5") as file:
        counts, dark, white = (
            file["exchange"][name][:, 0].astype(float) for name in ("data", "data_dark", "data_white")
        )
        degrees = file["exchange/theta"][:]
    sinogram = -np.log((counts - dark.mean(0)) / (white.mean(0) - dark.mean(0)))
    # Each view's centre of mass moves on a sinusoid about the rotation axis.
    width, radians = sinogram.shape[1], np.radians(degrees)
    waves = np.column_stack([np.ones_like(radians), np.cos(radians), np.sin(radians)])
    axis = np.linalg.lstsq(waves, sinogram @ np.arange(width) / sinogram.sum(1))[0][0]
    problem = sfp.examples.tomography(SIZE, degrees, sinogram=sinogram, axis=axis, noise=TOOTH_NOISE).problem
    answer = run("tomography, measured tooth", problem)
    draw(pictures / "tooth.png", {"sinogram": problem.Q.center, "answer": answer.x})
    residual = tomography_residual(problem, answer.x, degrees, (axis + 0.5) * SIZE / width - 0.5)
    return checked(answer, residual, f"axis at column {axis:.1f}; within {TOOTH_NOISE:.1%} of the data")


def mri(pictures: Path) -> list[object]:
    example = sfp.examples.fourier_imaging()
    answer = run("Fourier imaging, MRI slice", example.problem)
    (ball, variation), x = example.problem.Q.sets, answer.x
    zero_filled = np.fft.ifft2(ball.center, norm="ortho")
    draw(pictures / "mri.png", {"truth": example.truth, "zero-filled": abs(zero_filled), "answer": abs(x)})
    misfit = np.linalg.norm((ball.center != 0) * np.fft.fft2(x, norm="ortho") - ball.center) - ball.radius
    jumps = np.array([x - np.roll(x, 1, axis) for axis in (0, 1)])
    residual = np.hypot(max(misfit, 0), l1_distance(jumps, variation.radius))
    note = f"relative error {error(x, example.truth)}; zero-filled {error(zero_filled, example.truth)}"
    return checked(answer, residual, note)


def l1_distance(x: np.ndarray, radius: float) -> float:
    sizes = np.sort(np.abs(x).ravel())[::-1]
    threshold = max(np.max((np.cumsum(sizes) - radius) / np.arange(1, sizes.size + 1)), 0)
    return float(np.linalg.norm(np.minimum(sizes, threshold)))


def sparse_vector() -> list[object]:
    example = sfp.examples.sparse_recovery()
    problem = example.problem
    answer = run("sparse recovery", problem)
    misfit = np.linalg.norm(problem.A.matrix @ answer.x - problem.Q.center)
    residual = max(misfit, l1_distance(answer.x, problem.C.radius))
    return checked(answer, residual, f"relative error {error(answer.x, example.truth)}")


def plan(name: str, problem: sfp.Problem, matrix: np.ndarray) -> tuple[list[object], np.ndarray]:
    """The table's row, and the dose."""
    answer, Q = run(f"radiotherapy, {name}", problem, 10_000), problem.Q
    dose = matrix @ answer.x
    residual = _outside.residual(matrix, problem.C, Q, answer.x)
    bounds = scipy.optimize.LinearConstraint(matrix, Q.lower, Q.upper)
    feasible = scipy.optimize.milp(np.zeros(matrix.shape[1]), constraints=bounds).success
    if feasible and answer.status == sfp.Status.INFEASIBLE:
        raise SystemExit(f"{name}: called infeasible, but HiGHS finds a plan.")
    return checked(answer, residual, f"HiGHS: {'feasible' if feasible else 'infeasible'}"), dose


def plans(data: Path, pictures: Path) -> Iterator[list[object]]:
    problem = sfp.examples.radiotherapy().problem
    row, dose = plan("synthetic", problem, np.asarray(problem.A.to_dense()))
    yield row
    slices = {"synthetic": dose.reshape(40, 40)}
    for beam, limit in ("photons", 2.2), ("photons", 1.5), ("protons", 2.2):
        case = scipy.io.loadmat(data / "radiotherapy" / f"{beam}_testData.mat", simplify_cells=True)
        matrix, (target, body) = case["dij"]["physicalDose"], (row[3].astype(int) - 1 for row in case["cst"])
        structures = {"target": (target, 1.9, 2.1), "rest": (np.setdiff1d(body, target), 0, limit)}
        name = f"matRad {beam}, body ≤ {limit} Gy"
        row, dose = plan(name, sfp.examples.radiotherapy(matrix, structures).problem, matrix)
        yield row
        shape = case["dij"]["doseGrid"]["dimensions"].astype(int)
        slices[name] = dose.reshape(shape, order="F")[..., np.unravel_index(target[0], shape, order="F")[2]]
    draw(pictures / "doses.png", slices, "inferno")


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("data", type=Path, help="the folder of public data")
    parser.add_argument("pictures", type=Path, help="the folder to write pictures to")
    arguments = parser.parse_args()
    data, pictures = arguments.data, arguments.pictures
    pictures.mkdir(parents=True, exist_ok=True)
    set_up()
    rows = [phantom(pictures), tooth(data, pictures), mri(pictures), sparse_vector(), *plans(data, pictures)]
    header = ["problem", "size", "status", "steps", "seconds", "compile", "residual in NumPy", "tol", ""]
    table("Applications, with the default method", header, rows)
    print(f"Peak memory of the whole run: {peak_memory():.2f} GB")


if __name__ == "__main__":
    main()

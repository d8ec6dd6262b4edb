"""The default method on public linear programs without their objectives, beside HiGHS.

    python -m benchmarks.netlib FOLDER [--only NAME ...]

FOLDER holds netlib/ (github.com/coin-or-tools/Data-Netlib), infeasible/ (coin-or-tools/Data-Infeas), and
least-squares/ with the Harwell-Boeing matrix illc1033 (as in scikit-sparse/scikit-sparse).
"""

import time
import warnings
from collections import Counter
from pathlib import Path

import jax
import numpy as np

import sfpjax as sfp
from benchmarks._harness import clock, parser_for, set_up, table
from benchmarks._outside import proves_infeasible, residual
from benchmarks._peers import highs_model
from sfpjax._files._programs._linear_program import read_program
from sfpjax.sets import Ball, Box, Space

MAX_STEPS, MAX_SECONDS = 10_000, 120
HEADER = (
    "problem",
    "rows × columns",
    "verdict",
    "steps",
    "residual ÷ tol",
    "seconds",
    "compile, s",
    "CPU, s",
    "HiGHS",
    "HiGHS, s",
)


def linear_program(path: Path) -> tuple[object, ...]:
    """One row of the table. A verdict counts only if the check outside the library confirms it."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of integer markers
        A, columns, rows, *_ = read_program(path)
    C, Q = Box(*columns), Box(*rows)
    tol = 1e-6 * (1 + np.linalg.norm(np.where(np.isfinite(rows), np.abs(rows), 0).max(0)))
    began = time.process_time()
    solution, seconds, compiling = clock(lambda: sfp.solve(sfp.Problem(A, C, Q), tol=tol, max_steps=MAX_STEPS))
    busy = time.process_time() - began
    jax.clear_caches()

    status, reached = sfp.Status(int(solution.status)), residual(A, C, Q, solution.x)
    verdict = "undecided"
    if status == sfp.Status.FEASIBLE:
        verdict = "feasible" if reached <= tol else "WRONGLY feasible"
    elif status == sfp.Status.INFEASIBLE:
        verdict = "infeasible" if proves_infeasible(A, C, Q, solution.certificate.Q) else "WRONGLY infeasible"
    if verdict != "undecided" and seconds + compiling > MAX_SECONDS:
        verdict += " (too late)"

    began = time.perf_counter()
    highs = highs_model(A, C, *rows)
    highs.run()
    highs_seconds = time.perf_counter() - began
    highs_verdict = highs.modelStatusToString(highs.getModelStatus()).lower().replace("optimal", "feasible")
    name, shape = path.name.partition(".")[0], "{} × {}".format(*A.shape)
    return (
        name,
        shape,
        verdict,
        int(solution.steps),
        reached / tol,
        seconds,
        compiling,
        busy,
        highs_verdict,
        highs_seconds,
    )


def collection(title: str, paths: list[Path]) -> None:
    """A table of the files, and its totals."""
    if not paths:
        return
    rows = [linear_program(path) for path in paths]
    table(title, HEADER, rows)
    _, _, verdicts, _, _, seconds, compiling, busy, _, highs_seconds = zip(*rows, strict=True)
    counted = ", ".join(f"{count} {verdict}" for verdict, count in Counter(verdicts).most_common())
    print(
        f"Of {len(rows)}: {counted}. sfpjax took {sum(seconds):.3g} s and {sum(compiling):.3g} s to compile, "
        f"{sum(busy):.3g} CPU seconds in all; HiGHS took {sum(highs_seconds):.3g} s, "
        f"and was faster on {np.less(highs_seconds, seconds).sum()}.\n",
        flush=True,
    )


def least_squares(folder: Path) -> None:
    """illc1033, whose least ‖Ax − b‖ is 0.752158."""
    A = sfp.read_array(folder / "illc1033.mtx.gz")
    b = sfp.read_array(folder / "illc1033_rhs1.mtx.gz", vector=True)
    rows = []
    for radius in (0.76, 0.74):
        problem = sfp.Problem(A, Space(), Ball(b, radius))
        solution, seconds, compiling = clock(lambda problem=problem: sfp.solve(problem, tol=1e-6))
        misfit = f"{np.linalg.norm(A @ np.asarray(solution.x) - b):.6f}"
        rows.append((radius, sfp.Status(int(solution.status)).name, int(solution.steps), misfit, seconds, compiling))
    table("illc1033 with Q = Ball(b, radius)", ("radius", "status", "steps", "‖Ax − b‖", "seconds", "compile, s"), rows)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the problems to run")
    arguments = parser.parse_args()
    if not (arguments.folder / "netlib").is_dir():
        parser.error(f"{arguments.folder} has no folder netlib")

    def wanted(name: str) -> bool:
        return arguments.only is None or name.partition(".")[0] in arguments.only

    set_up()
    for title, name in (("Netlib", "netlib"), ("Infeasible linear programs", "infeasible")):
        collection(title, [path for path in sorted((arguments.folder / name).glob("*.mps*")) if wanted(path.name)])
    if wanted("illc1033"):
        least_squares(arguments.folder / "least-squares")


if __name__ == "__main__":
    main()

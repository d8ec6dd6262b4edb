"""Large sparse problems with the default method, beside Clarabel, HiGHS and OSQP.

    python -m benchmarks.sparse FOLDER [single] [scenarios] [growth] [conflicts] [float32] [--only NAME ...]

FOLDER holds sparse/ and infeasible/. A verdict counts only if a check outside the solver confirms it.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import clarabel
import highspy
import jax
import numpy as np
import osqp
import scipy.sparse as sparse

import sfpjax as sfp
from benchmarks._harness import in_own_process, parser_for, peak_memory, set_up, table
from benchmarks._outside import proves_infeasible
from benchmarks._peers import highs_model
from sfpjax._files._programs._linear_program import read_program
from sfpjax.sets import Box

LOADS, PEERS_SECONDS, FLOAT32_STEPS = 256, 5.0, 1200
RTOL = {np.float64: 1e-5, np.float32: 1e-3}


class Data(NamedTuple):
    """Bounds C on x and Q on Ax."""

    A: sparse.csr_array
    C: Box
    Q: Box

    def verdict(self, x: np.ndarray | None, rtol: float = RTOL[np.float64]) -> str:
        """For a solver's x, or None if it found that there is none. A row may miss by rtol·(1 + |A||x|)."""
        if x is None:
            return "infeasible"
        x = np.asarray(x, float)
        sides = (self.C, x, abs(x)), (self.Q, self.A @ x, abs(self.A) @ abs(x))
        met = all(np.all(abs(v - np.clip(v, box.lower, box.upper)) <= rtol * (1 + size)) for box, v, size in sides)
        return "feasible" if met else "undecided"


def read(path: Path) -> Data:
    """A matrix with its bounds from .npz, or a linear program's constraints."""
    if path.suffix == ".npz":
        ends = np.load(path)
        C, Q = Box(ends["lower"], ends["upper"]), Box(ends["row_lower"], ends["row_upper"])
        return Data(sparse.csr_array(sparse.load_npz(path)), C, Q)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of integer markers
        A, columns, rows, *_ = read_program(path)
    return Data(sparse.csr_array(A), Box(*columns), Box(*rows))


def equalities(kind: str, unknowns: int) -> Data:
    """Differences along a chain, or the five-point Laplacian on a square, of a random x in [0, 1]."""
    if kind == "chain":
        A = sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(unknowns - 1, unknowns))
    else:
        side = round(unknowns**0.5)
        second = sparse.diags_array([-1.0, 2, -1], offsets=[0, 1, 2], shape=(side - 2, side))
        inner = sparse.eye_array(side - 2, side, k=1)
        A = sparse.kron(second, inner, "coo") + sparse.kron(inner, second, "coo")
    b = A @ np.random.default_rng(0).random(A.shape[1])
    return Data(sparse.csr_array(A), Box(np.zeros(A.shape[1]), np.ones(A.shape[1])), Box(b, b))


Solver = Callable[[Box], np.ndarray | None]  # from Q to a point, or None


def with_clarabel(data: Data) -> Solver:
    """Equalities are a zero cone. Later problems keep the ordering."""
    M = sparse.vstack([data.A, sparse.eye_array(data.A.shape[1])], "csr")
    settings, kept = clarabel.DefaultSettings(), []
    settings.verbose, settings.presolve_enable, settings.direct_solve_method = False, False, "qdldl"
    settings.tol_feas, settings.tol_gap_abs = 1e-7, 1e-2

    def solve(Q: Box) -> np.ndarray | None:
        lower, upper = np.r_[Q.lower, data.C.lower], np.r_[Q.upper, data.C.upper]
        equal = lower == upper
        above, below = ~equal & (upper < 1e19), ~equal & (lower > -1e19)
        b = np.r_[upper[equal], upper[above], -lower[below]]
        if kept:
            kept[0].update(b=b)
        else:
            G, n = sparse.csc_matrix(sparse.vstack([M[equal], M[above], -M[below]])), M.shape[1]
            cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
            kept.append(clarabel.DefaultSolver(sparse.csc_matrix((n, n)), np.zeros(n), G, b, cones, settings))
        found = kept[0].solve()
        return None if "PrimalInfeasible" in str(found.status) else np.array(found.x)

    return solve


def with_highs(data: Data, method: str = "simplex") -> Solver:
    """Later problems start from the last basis."""
    highs, rows = highs_model(data.A, data.C, data.Q.lower, data.Q.upper), np.arange(data.A.shape[0], dtype=np.int32)
    highs.setOptionValue("solver", method)
    highs.setOptionValue("run_crossover", "off")

    def solve(Q: Box) -> np.ndarray | None:
        highs.changeRowsBounds(len(rows), rows, Q.lower, Q.upper)
        highs.setOptionValue("time_limit", highs.getRunTime() + PEERS_SECONDS)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return None
        return np.resize(highs.getSolution().col_value, data.A.shape[1])

    return solve


def with_osqp(data: Data) -> Solver:
    """Later problems keep the factor, and start from the last answer."""
    n, solver = data.A.shape[1], osqp.OSQP()
    M = sparse.csc_matrix(sparse.vstack([data.A, sparse.eye_array(n)]))
    options = {"eps_abs": 1e-6, "eps_rel": 1e-9, "max_iter": 10**6, "time_limit": PEERS_SECONDS, "verbose": False}
    ends = np.r_[data.Q.lower, data.C.lower], np.r_[data.Q.upper, data.C.upper]
    solver.setup(sparse.csc_matrix((n, n)), np.zeros(n), M, *ends, **options)

    def solve(Q: Box) -> np.ndarray | None:
        solver.update(l=np.r_[Q.lower, data.C.lower], u=np.r_[Q.upper, data.C.upper])
        found = solver.solve(raise_error=False)
        return None if found.info.status == "primal infeasible" else np.array(found.x)

    return solve


def timed(work: Callable[[], object]) -> tuple[object, float]:
    """The result, and the CPU seconds of all threads."""
    began = time.process_time()
    return work(), time.process_time() - began


def peer(setup: Callable[[Data], Solver], data: Data, verdict: str) -> float | str:
    """The seconds from the data to an answer, if that has this verdict."""
    x, seconds = timed(lambda: setup(data)(data.Q))
    return seconds if data.verdict(x) == verdict else "—"


def solved(data: Data, scale: float = 1.0, dtype: type = np.float64, **options: int) -> sfp.Solution:
    """Our answer, with A and Q scaled."""
    C, Q = (Box(dtype(by * box.lower), dtype(by * box.upper)) for box, by in ((data.C, 1), (data.Q, scale)))
    return jax.block_until_ready(sfp.solve(sfp.Problem((scale * data.A).astype(dtype), C, Q), **options))


def checked(data: Data, solution: sfp.Solution, dtype: type = np.float64) -> tuple[str, int]:
    """Its verdict, as a check outside the library finds it, and its steps."""
    verdict = "undecided"
    if solution.status == sfp.Status.FEASIBLE:
        verdict = data.verdict(solution.x, RTOL[dtype]).replace("undecided", "WRONGLY feasible")
    elif solution.status == sfp.Status.INFEASIBLE:
        slack = 1e-14 * np.finfo(dtype).eps / np.finfo(float).eps
        verdict = "infeasible" if proves_infeasible(*data, solution.certificate.Q, slack) else "WRONGLY infeasible"
    return verdict, int(solution.steps)


def ours(data: Data) -> tuple[str, int, float, float, float]:
    """The verdict, its steps, the seconds of a first and a second problem with this pattern, and the peak memory."""
    solution, first = timed(lambda: solved(data))
    second = min(timed(lambda: solved(data, 2.0))[1] for _ in range(1 if first > 15 else 3))
    return *checked(data, solution), first, second, peak_memory()


def small_dense() -> float:
    """The seconds of the first answer of `first_answer.py`, without the imports."""
    rng = np.random.default_rng(24)
    image = (A := rng.normal(size=(24, 60))) @ rng.uniform(-1, 1, 60)
    problem = sfp.Problem(A, sfp.sets.Ball(0, 0.7 * 60**0.5), Box(image - 0.1, image + 0.1))
    return timed(lambda: int(sfp.solve(problem).status))[1]


def single(paths: list[Path]) -> None:
    """Each problem in a fresh process."""
    rows = []
    for path in paths:
        found = in_own_process(ours, data := read(path))
        peers = with_clarabel, with_highs, partial(with_highs, method="ipm"), with_osqp
        rows.append((path.stem, "{:,} × {:,}".format(*data.A.shape), *found, *(peer(p, data, found[0]) for p in peers)))
    header = "verdict", "steps", "first, s", "second, s", "GB", "Clarabel", "HiGHS simplex", "HiGHS interior", "OSQP"
    table("One problem, in CPU seconds", ("problem", "size", *header), rows)
    print(f"A small dense problem's first answer takes {in_own_process(small_dense):.3g} s.\n")


def float32(paths: list[Path]) -> None:
    """The same problems, rounded, with a limit that keeps the open ones from taking minutes each."""
    problems = {path.stem: read(path) for path in paths}
    rows = (
        (name, *checked(data, solved(data, dtype=np.float32, max_steps=FLOAT32_STEPS), np.float32))
        for name, data in problems.items()
    )
    table("In float32", ("problem", "verdict", "steps"), rows)


def scenarios(paths: list[Path]) -> None:
    """A grid's loads, each within 5% of a common level from 60% to 150%. A peer gets as many as its time allows."""
    for path in paths:
        data, buses, rng = read(path), int(path.stem.split("-")[1]), np.random.default_rng(0)
        factors = np.ones((LOADS, data.A.shape[0]))
        factors[:, :buses] = rng.uniform(0.6, 1.5, (LOADS, 1)) * rng.uniform(0.95, 1.05, (LOADS, buses))
        ends = factors * data.Q.lower, factors * data.Q.upper
        each = [data._replace(Q=Box(*pair)) for pair in zip(*ends, strict=True)]

        sweep = partial(sfp.sweep, sfp.Problem(*data), None, {("Q.lower", "Q.upper"): ends}, keep_x=True)
        sweep()
        began, (results, busy) = time.perf_counter(), timed(sweep)
        seconds, words = time.perf_counter() - began, []
        for own, status, x in zip(each, results.status.values, results.x.values, strict=True):
            words.append(own.verdict(None if status == sfp.Status.INFEASIBLE else x))
        rows = [("sfpjax", 1e3 * seconds / LOADS, 1e3 * busy / LOADS, LOADS - words.count("undecided"), LOADS)]
        for name, setup in ("HiGHS", with_highs), ("Clarabel", with_clarabel), ("OSQP", with_osqp):
            (solve := setup(data))(data.Q)
            began, busy, points = time.perf_counter(), time.process_time(), []
            while len(points) < LOADS and time.perf_counter() - began < PEERS_SECONDS:
                points.append(solve(each[len(points)].Q))
            seconds, busy, count = time.perf_counter() - began, time.process_time() - busy, len(points)
            agreed = sum(own.verdict(x) == word for own, x, word in zip(each, points, words, strict=False))
            rows.append((name, 1e3 * seconds / count, 1e3 * busy / count, agreed, count))
        title = f"{path.stem} under {LOADS} loads, of which {words.count('infeasible')} are impossible"
        table(title, ("solver", "ms a load", "CPU ms a load", "verdicts that are sfpjax's", "of"), rows)


def growth() -> None:
    """Generated problems of two sizes."""
    rows = []
    for kind in ("chain", "mesh"):
        for unknowns in (10**4, 10**5):
            found = in_own_process(ours, data := equalities(kind, unknowns))
            rows.append((kind, data.A.shape[1], *found, peer(with_clarabel, data, found[0])))
    table(
        "Growth, in CPU seconds", ("", "unknowns", "verdict", "steps", "first, s", "second, s", "GB", "Clarabel"), rows
    )


def conflicts(paths: list[Path]) -> None:
    """The constraints of `conflict`, and of HiGHS's irreducible set where it finds one."""
    rows = []
    for path in paths:
        problem = sfp.Problem(*(data := read(path)))
        found, seconds = timed(partial(sfp.conflict, problem, sfp.solve(problem)))
        highs = highs_model(data.A, data.C, data.Q.lower, data.Q.upper)
        highs.setOptionValue("iis_strategy", 6)  # from a linear program, and then irreducible
        highs.run()
        status, iis = highs.getIis()
        size = len(iis.row_index_) + sum(
            bound >= int(highspy.IisBoundStatus.kIisBoundStatusLower) for bound in iis.col_bound_
        )
        rows.append(
            (
                path.name.partition(".")[0],
                len(found.constraints),
                seconds,
                size if status == highspy.HighsStatus.kOk else "—",
            )
        )
    table("Conflicts", ("problem", "constraints", "CPU seconds", "HiGHS's"), rows)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="the problems to run")
    arguments = parser.parse_args()

    def paths(*patterns: str) -> list[Path]:
        found = (path for pattern in patterns for path in sorted(arguments.folder.glob(pattern)))
        return [path for path in found if arguments.only is None or path.name.partition(".")[0] in arguments.only]

    parts = {
        "single": partial(single, paths("sparse/*.npz")),
        "scenarios": partial(scenarios, paths("sparse/grid-118.npz", "sparse/grid-4661.npz")),
        "growth": growth,
        "conflicts": partial(conflicts, paths("sparse/grid-500-tight.npz", "infeasible/*.mps*")),
        "float32": partial(float32, paths("sparse/*.npz")),
    }
    if not (arguments.folder / "sparse").is_dir() or not parts.keys() >= set(arguments.parts):
        parser.error(f"give a folder that holds sparse/, and parts among {', '.join(parts)}")
    set_up()
    for name in arguments.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()

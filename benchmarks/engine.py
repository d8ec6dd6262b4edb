"""The batch engine beside the loops that users would write themselves.

    python -m benchmarks.engine [basin] [arithmetic] [sweep] [floors] [sizes] [methods] [device] [--data FOLDER]

Put XLA_FLAGS=--xla_cpu_max_isa=AVX2 in front to keep XLA's loops from using AVX-512.
`device` needs no CPU peer, and gives the table for whatever JAX runs on, in both precisions.
The sparse row uses well1033 of the Harwell-Boeing collection from FOLDER/least-squares, if given.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import sfpjax as sfp
from benchmarks import _plain
from benchmarks._harness import Timing, measure, parts_parser, run_parts, table
from benchmarks._hlo import Module
from benchmarks._outside import distance
from benchmarks._plans import plan_of
from sfpjax.methods import CQ, DoubleProjection, LinearizedDR
from sfpjax.sets import Ball

HEADER = ("", "seconds", "compile, s", "time ÷ sfpjax's", "mean steps")
TOL, MAX_STEPS = 1e-5, 1000


def hu_grid(size: int) -> dict[str, np.ndarray]:
    """size³ values of θ, ρ and β."""
    return {name: np.linspace(0.1, top, size) for name, top in (("theta", 1.9), ("rho", 1.9), ("beta", 0.9))}


def expand(grid: dict[str, np.ndarray]) -> np.ndarray:
    """One row for each setting."""
    return np.array(list(itertools.product(*grid.values())))


def row(name: str, timing: Timing, ours: Timing, steps: Any, scale: float = 1) -> tuple[object, ...]:
    """A line of a table; `scale` takes a sample's time to the whole batch's."""
    seconds = timing.seconds * scale
    return name, seconds, timing.compile_seconds or "", seconds / ours.seconds, float(np.mean(steps))


def basin() -> None:
    """Bejenaru's example: CQ from 1024² starts."""
    problem, gamma, tol, max_steps, axis = sfp.examples.bejenaru().problem, 0.25, 1e-10, 100, np.linspace(-1, 1, 1024)
    A, starts = problem.A.matrix, np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    options = {"tol": tol, "stop": "step", "max_steps": max_steps}
    ours = measure(lambda: sfp.basin_map(problem, CQ(gamma), (-1, 1), (-1, 1), len(axis), **options), 9)
    expected = ours.result.steps.values.ravel()
    step, on_device = _plain.cq_map(problem.C, problem.Q, gamma), jnp.asarray(starts)
    plain = _plain.vmapped_cq(step, tol, max_steps)
    optimistix = jax.jit(jax.vmap(_plain.optimistix_fixed_point(step, tol, max_steps), (0, None)))
    sample = np.random.default_rng(0).choice(len(starts), 2000, replace=False)
    peers = {
        f"Numba, for this problem alone, {numba.get_num_threads()} threads": (
            measure(lambda: _plain.numba_basin(A, gamma, axis, tol, max_steps).ravel(), 9),
            slice(None),
        ),
        "`jit(vmap(while_loop))`": (measure(lambda: plain(A, on_device)[1], 1), slice(None)),
        "Optimistix under `vmap`": (measure(lambda: optimistix(on_device, A)[1], 1), slice(None)),
        f"SupPy, from a sample of {len(sample):,}": (
            measure(lambda: _plain.suppy_cq(A, gamma, starts[sample], tol, max_steps), 0),
            sample,
        ),
    }
    rows = [row("sfpjax", ours, ours, expected)]
    for name, (timing, which) in peers.items():
        # A step that lands on the tolerance may fall either side of it.
        assert np.abs(np.asarray(timing.result) - expected[which]).max() <= 1, name
        rows.append(row(name, timing, ours, timing.result, len(expected) / len(expected[which])))
    table("Basin map, 1024² starts", HEADER, rows)


def arithmetic() -> None:
    """What one pass of that basin map computes for one lane, counted in the kernel's optimized HLO."""
    problem, options = sfp.examples.bejenaru().problem, {"tol": 1e-10, "stop": "step", "max_steps": 100}
    plan = plan_of(lambda: sfp.basin_map(problem, CQ(0.25), (-1, 1), (-1, 1), 1024, **options), "cpu")
    module = Module(plan.compiled(jax.devices("cpu")[0]).as_text())
    made = module.arithmetic(module.main_loop(module.main_loop(module.entry)), plan.sizes.lanes)
    opcodes = "multiply", "select", "compare", "sqrt", "divide"
    table("One pass of the basin map, for one lane", opcodes, [[made[opcode] for opcode in opcodes]])


def verify(problem: sfp.Problem, A: Any, x: Any, steps: Any, tol: float = TOL * (1 + 1e-6)) -> None:
    """Every run that stopped early must meet the tolerance, recomputed in NumPy."""
    x = np.asarray(x).reshape(-1, A.shape[1])[np.ravel(steps) < MAX_STEPS]
    proximities = [(distance(problem.C, v) ** 2 + distance(problem.Q, A @ v) ** 2) / 2 for v in x]
    assert max(proximities) <= tol


def our_sweep(problem: sfp.Problem, A: Any, x0: np.ndarray, grid: dict[str, np.ndarray], repeats: int) -> Timing:
    """The engine's time for a θ/ρ/β grid, with its answers verified."""
    options = {"tol": TOL, "stop": "proximity", "max_steps": MAX_STEPS, "keep_x": True}
    timing = measure(lambda: sfp.sweep(problem, LinearizedDR(), grid, x0, **options), repeats)
    verify(problem, A, timing.result.x, timing.result.steps)
    return timing


def product_rate(A: np.ndarray, as_columns: bool = False) -> Callable[[], float]:
    """A gauge of the flops a second with which this machine multiplies rows, or columns, by A and then by Aᵀ.

    It uses the width and the number of host threads that are fastest now.
    """
    vectors = 4096 * max(round(8e5 / A.size), 1)

    @jax.jit
    def products(A: jax.Array, transpose: jax.Array, x: jax.Array) -> jax.Array:
        if as_columns:
            return jax.lax.fori_loop(0, vectors // len(x), lambda _, x: transpose @ (A @ x), x.T)
        return jax.lax.fori_loop(0, vectors // len(x), lambda _, x: x @ transpose @ A, x)

    def rate(width: int, copies: int) -> float:
        x = jnp.ones((width, A.shape[1]))
        with ThreadPoolExecutor(copies) as pool:
            timing = measure(lambda: list(pool.map(lambda _: products(*both, x).block_until_ready(), range(copies))), 1)
        return 4 * A.size * vectors * copies / timing.seconds

    scaled = jnp.asarray(A / np.linalg.norm(A, 2))  # so that the vectors neither overflow nor become subnormal
    both, ways = (scaled, scaled.T), itertools.product((32, 64, 128, 256, 4096), (1, numba.get_num_threads()))
    return functools.partial(rate, *max(ways, key=lambda way: rate(*way)))


def beside_floor(m: int, n: int, side: int, turns: int) -> tuple[Timing, float, float]:
    """The sweep of side³ settings at m × n, and its time over that of its products alone, on rows and on columns.

    A shared machine's speed drifts, so each turn is held against the better of the rates just before and after it.
    The figures are medians.
    """
    example = sfp.examples.hu_1(m, n)
    A = example.problem.A.matrix
    gauges, timings = (product_rate(A), product_rate(A, as_columns=True)), []
    rates = [[gauge() for gauge in gauges]]
    for _ in range(turns):
        timings.append(our_sweep(example.problem, A, example.x0, hu_grid(side), 0))
        rates.append([gauge() for gauge in gauges])
    seconds, flops = np.array([timing.seconds for timing in timings]), 4 * A.size * int(timings[0].result.steps.sum())
    ratios = np.median(seconds[:, None] * np.maximum(rates[:-1], rates[1:]) / flops, axis=0)
    return timings[0]._replace(seconds=float(np.median(seconds))), *ratios.tolist()


def sweep() -> None:
    """Hu's Example 1: LinearizedDR at 16³ settings."""
    example, grid = sfp.examples.hu_1(), hu_grid(16)
    problem, A, x0, settings = example.problem, example.problem.A.matrix, example.x0, expand(grid)
    ours, *ratios = beside_floor(*A.shape, 16, turns=3)
    steps = ours.result.steps.values
    rows = [row("sfpjax", ours, ours, steps)]
    for name, ratio in zip(("the floor", "the floor on columns"), ratios, strict=True):
        rows.append(row(name, Timing(None, ours.seconds / ratio, 0), ours, steps))
    peers = {
        "`jit(vmap(while_loop))`": _plain.vmapped_linearized,
        "Optimistix under `vmap`": _plain.optimistix_linearized,
    }
    for name, make in peers.items():
        run = make(problem.C, problem.Q, TOL, MAX_STEPS)
        timing = measure(lambda run=run: run(A, x0, settings), 0)
        verify(problem, A, *timing.result)
        rows.append(row(name, timing, ours, timing.result[1]))
    sample = np.random.default_rng(0).choice(settings, 128, replace=False)
    timing = measure(lambda: _plain.suppy_linearized(problem, x0, sample, TOL, MAX_STEPS), 0)
    scale = steps.sum() / sum(timing.result)
    rows.append(
        row(f"a loop on SupPy's projections, from a sample of {len(sample)}", timing, ours, timing.result, scale)
    )
    table("Sweep, 16³ settings at 200 × 500", HEADER, rows)


def floors() -> None:
    """The same sweep at other sizes, beside its products alone."""
    rows = []
    for m, n, side, turns in [(100, 300, 12, 9), (180, 520, 12, 5), (500, 1000, 10, 3), (1000, 2000, 10, 1)]:
        ours, *ratios = beside_floor(m, n, side, turns)
        rows.append((f"{m} × {n}", f"{side**3:,}", ours.seconds, *ratios))
    table("Sweeps beside their floors", ("", "runs", "sfpjax, s", "÷ floor", "÷ the floor on columns"), rows)


def device() -> None:
    """The basin map and the sweep beside a plain loop, with tolerances that float32 can reach."""
    rows = []
    for precision in ("float64", "float32"):
        with jax.enable_x64(precision == "float64"):
            for name, (ours, plain) in {"Basin map": _basin_pair(), "Sweep": _sweep_pair()}.items():
                steps = f"{float(ours.result.steps.mean()):.1f}, {float(plain.result[1].mean()):.1f}"
                times = ours.seconds, ours.compile_seconds, plain.seconds, plain.seconds / ours.seconds
                rows.append((name, precision, *times, steps))
    header = ("", "", "sfpjax, s", "compile, s", "plain, s", "plain ÷ sfpjax", "mean steps (sfpjax, plain)")
    table("In both precisions", header, rows)


def _basin_pair() -> tuple[Timing, Timing]:
    problem, axis = sfp.examples.bejenaru().problem, np.linspace(-1, 1, 1024)
    starts = jnp.asarray(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2))
    options, plain = (
        {"tol": 1e-5, "stop": "step", "max_steps": 100},
        _plain.vmapped_cq(_plain.cq_map(problem.C, problem.Q, 0.25), 1e-5, 100),
    )
    ours = measure(lambda: sfp.basin_map(problem, CQ(0.25), (-1, 1), (-1, 1), len(axis), **options), 5)
    theirs = measure(lambda: plain(problem.A.matrix, starts), 1)
    assert np.abs(ours.result.steps.values.ravel() - theirs.result[1]).max() <= 1
    return ours, theirs


def _sweep_pair() -> tuple[Timing, Timing]:
    example, grid, tol = sfp.examples.hu_1(), hu_grid(10), 1e-3
    problem, A = example.problem, example.problem.A.matrix
    options, plain = (
        {"tol": tol, "stop": "proximity", "max_steps": MAX_STEPS},
        _plain.vmapped_linearized(problem.C, problem.Q, tol, MAX_STEPS),
    )
    ours = measure(lambda: sfp.sweep(problem, LinearizedDR(), grid, example.x0, keep_x=True, **options), 1)
    theirs = measure(lambda: plain(A, example.x0, expand(grid)), 0)
    for answers in ((ours.result.x, ours.result.steps), theirs.result):
        verify(problem, A, *answers, tol=1.01 * tol)
    return ours, theirs


def sparse_problem(data: Path | None) -> tuple[str, sfp.Problem, Any]:
    """well1033, or a random matrix of its size."""
    if data is None:
        A = scipy.sparse.random_array((1033, 320), density=0.0143, rng=np.random.default_rng(0), format="csr")
        return "sparse 1033 × 320, random", sfp.Problem(A, Ball(0.0, 20.0), Ball(A @ np.ones(320), 1.0)), A
    A, b = (sfp.read_array(data / "least-squares" / f"{name}.mtx.gz") for name in ("well1033", "well1033_rhs1"))
    return "sparse 1033 × 320, well1033", sfp.Problem(A, Ball(0.0, 12000.0), Ball(b.ravel(), 20.0)), A


def size_rows(data: Path | None) -> Iterator[tuple[str, int, Timing, Timing]]:
    """The engine and a plain loop on other shapes of work."""
    one = {"theta": np.array([1.59]), "rho": np.array([1.86]), "beta": np.array([0.37])}
    for m, n, grid in [(8, 10, hu_grid(16)), (20, 50, hu_grid(16)), (200, 500, hu_grid(4)), (200, 500, one)]:
        example = sfp.examples.hu_1(m, n)
        problem, A, settings = example.problem, example.problem.A.matrix, expand(grid)
        run, repeats = _plain.vmapped_linearized(problem.C, problem.Q, TOL, MAX_STEPS), 3 if len(settings) > 1 else 30
        args = [jnp.asarray(part) for part in (A, example.x0, settings)]
        ours, plain = our_sweep(problem, A, example.x0, grid, repeats), measure(lambda: run(*args), repeats)  # noqa: B023
        yield f"{m} × {n}", len(settings), ours, plain

    name, problem, A = sparse_problem(data)
    x0, grid = np.zeros(320), hu_grid(8)
    run = _plain.vmapped_linearized(problem.C, problem.Q, TOL, MAX_STEPS)
    plain = [
        measure(lambda m=matrix: run(m, x0, expand(grid)), 0) for matrix in (BCOO.from_scipy_sparse(A), A.toarray())
    ]
    yield (
        f"{name} (plain: the better of BCOO and dense)",
        8**3,
        our_sweep(problem, A, x0, grid, 2),
        min(plain, key=_seconds),
    )

    example, options = sfp.examples.dang_2(), {"tol": 1e-4, "max_steps": MAX_STEPS}
    grid = {"shrink": np.linspace(0.1, 0.9, 16), "lam": np.linspace(1.1, 5, 16), "t": np.linspace(0.2, 1.9, 16)}
    solve_all = jax.jit(jax.vmap(lambda s: sfp.solve(example.problem, DoubleProjection(None, *s), **options)))
    ours = measure(lambda: sfp.sweep(example.problem, DoubleProjection(), grid, **options), 2)
    plain = measure(lambda: ((solution := solve_all(expand(grid))).x, solution.steps), 1)
    yield "level sets with a line search, 20 × 10 (plain: `vmap` of `solve`)", 16**3, ours, plain


def _seconds(timing: Timing) -> float:
    return timing.seconds


def versus_plain(title: str, cases: Iterator[tuple[str, int, Timing, Timing]]) -> None:
    """A table with the engine and a plain loop side by side."""
    header = ("", "runs", "sfpjax, s", "compile, s", "plain, s", "plain ÷ sfpjax", "mean steps (sfpjax, plain)")
    rows = [
        (
            *(name, f"{runs:,}", ours.seconds, ours.compile_seconds, plain.seconds, plain.seconds / ours.seconds),
            f"{float(ours.result.steps.mean()):.0f}, {float(plain.result[1].mean()):.0f}",
        )
        for name, runs, ours, plain in cases
    ]
    table(title, header, rows)


def method_rows() -> Iterator[tuple[str, int, Timing, Timing]]:
    """Every method, with its defaults and a wrapper around CQ, from 1,024 starts."""
    problem, options = sfp.examples.hu_1(20, 50).problem, {"tol": 1e-3, "max_steps": 200}
    starts = np.random.default_rng(0).normal(size=(1024, 50)) * np.geomspace(0.01, 100, 1024)[:, None]
    for name in sorted(set(sfp.methods.__all__) - {"Method", "InteriorPoint"}):  # which takes no ball
        kind = getattr(sfp.methods, name)
        more = {"Superiorized": [sfp.methods.toolkit.norm], "Blockwise": [4]}.get(name, [])
        method = kind(sfp.methods.CQ(), *more) if "method" in kind.__dataclass_fields__ else kind()
        solve_all = jax.jit(jax.vmap(lambda p, x0, m=method: sfp.solve(p, m, x0, **options), (None, 0)))
        ours = measure(lambda m=method: sfp.sweep(problem, m, {"x0": starts}, **options), 2)
        yield name, len(starts), ours, measure(lambda s=solve_all: ((out := s(problem, starts)).x, out.steps), 1)


def main() -> None:
    """Run the parts named on the command line."""
    parts: dict[str, Callable[[], None]] = {
        "basin": basin,
        "arithmetic": arithmetic,
        "sweep": sweep,
        "floors": floors,
        "sizes": lambda: versus_plain("Other sizes", size_rows(arguments.data)),
        "methods": lambda: versus_plain("Every method at 20 × 50, beside `vmap` of `solve`", method_rows()),
        "device": device,
    }
    parser = parts_parser(__doc__, parts)
    parser.add_argument("--data", type=Path)
    arguments = parser.parse_args()
    run_parts(parts, arguments.parts)


if __name__ == "__main__":
    main()

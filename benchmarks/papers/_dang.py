"""Dang, Sun and Zhang (2019): Tables 1 and 2."""

import dataclasses
from pathlib import Path

import numpy as np

import sfpjax as sfp
from benchmarks._harness import table
from benchmarks.papers._shared import best, compare, describe, finished, save, steps

# Steps and answers of CQ, 3.1 and 4.1, start by start.
TABLE_1 = [
    (269, (0.5071, -1.8186, -1.9072)),
    (54, (0.8718, -1.6577, -1.4080)),
    (28, (1.1595, -1.0082, -1.0814)),
    (261, (0.1098, -1.7655, -1.6134)),
    (16, (0.6814, -1.4212, -1.0762)),
    (1, (0.4734, -1.7714, -1.3758)),
    (6450, (-3.9899, -0.6144, 1.8062)),
    (59, (-3.8898, -0.5850, 1.9604)),
    (1, (-3.9302, -1.0861, 1.9786)),
]
# For each size: the steps of CQ, and for each t those of 3.1 and 4.1.
TABLE_2 = {
    (20, 10): (485, {0.8: (274, 210), 1.0: (193, 108), 1.8: (103, 64)}),
    (100, 90): (3987, {0.4: (1534, 1244), 1.0: (1074, 630), 1.6: (674, 412)}),
}
GRID = {
    "lam": np.array([1.01, 1.1, 1.5, 2, 3, 5, 10, 20]),
    "t": np.linspace(0.2, 1.9, 18),
    "gamma": np.array([0.01, 0.1, 1, 10]),
    "shrink": np.array([0.01, 0.1, 0.5]),
}


def regenerate(folder: Path) -> None:
    _table_1()
    _sweeps(folder)
    _table_2()
    _sweeps_2()


def _table_1() -> None:
    example = sfp.examples.dang_1()
    problem, rows = example.problem, []
    by_residual, by_step = (
        compare(problem, example.methods, example.starts, stop=stop, **example.options).rows
        for stop in ("residual", "step")
    )
    for (count, answer), solved, stalled in zip(TABLE_1, by_residual, by_step, strict=True):
        printed = count, *(float(S.violation(v)) for S, v in ((problem.C, answer), (problem.Q, problem.A @ answer)))
        measured = steps(solved), solved.applications, solved.seconds, "({:.4f}, {:.4f}, {:.4f})".format(*solved.x)
        rows.append((solved.start, solved.method, *printed, *measured, steps(stalled), stalled.residual))
    header = ["Start", "Method", "Printed steps", "c at the printed x", "q at the printed Ax"]
    header += ["Steps to residual ≤ 1e-4", "Applications", "Seconds", "x", "Steps to step < 1e-4", "Residual there"]
    table("Dang, Table 1", header, rows)


def _sweeps(folder: Path) -> None:
    example, rows = sfp.examples.dang_1(), []
    limit = float(example.methods["CQ"].ranges(example.problem)["gamma"][1])
    for label, method in example.methods.items():
        grid = {"gamma": limit * np.linspace(0.05, 0.99, 48)} if label == "CQ" else GRID
        runs = sfp.sweep(example.problem, method, grid, example.x0, tol=1e-4, max_steps=2000)
        setting = best(finished(runs))
        tuned = [dataclasses.replace(method, **setting)]
        cases = compare(example.problem, tuned, example.starts, stop="residual", **example.options).rows
        rows.append((label, describe(setting), *(f"{steps(case)} ({case.applications:,})" for case in cases)))
        if label == "Algorithm 4.1":
            save(sfp.plot.heatmap(runs, dims=["lam", "t"]), folder / "dang-sweep.png")
    header = ["Method", "Best from the first start", *example.starts]
    table("Dang, Example 5.1: a sweep for each method; steps (applications) to residual ≤ 1e-4", header, rows)


def _table_2() -> None:
    rows = []
    for size, (cq, by_t) in TABLE_2.items():
        example = sfp.examples.dang_2(*size)
        cases = [("CQ", "–", example.methods["CQ"], cq)] + [
            (label, t, dataclasses.replace(example.methods[label], t=t), count)
            for t, counts in by_t.items()
            for label, count in zip(("Algorithm 3.1", "Algorithm 4.1"), counts, strict=True)
        ]
        runs = compare(example.problem, [case[2] for case in cases], example.x0, **example.options).rows
        for (label, t, _, count), run in zip(cases, runs, strict=True):
            rows.append(("{} × {}".format(*size), label, t, count, steps(run), run.seconds, run.residual))
    header = ["Size", "Method", "t", "Printed steps", "Steps to step < 1e-4", "Seconds", "Residual there"]
    table("Dang, Table 2, seed 0", header, rows)


def _sweeps_2() -> None:
    """A small step says little, so these runs go on to one residual."""
    rows, options = [], {"tol": 1e-3, "max_steps": 20_000}
    for size in TABLE_2:
        example = sfp.examples.dang_2(*size)
        limit = float(example.methods["CQ"].ranges(example.problem)["gamma"][1])
        for label, method in example.methods.items():
            if label == "CQ":
                grid, printed = {"gamma": limit * np.linspace(0.1, 0.9, 9)}, {"gamma": limit / 2}
            else:
                grid, printed = {"lam": GRID["lam"][[0, 3, 7]], "t": np.array([1, 1.4, 1.8])}, {"lam": 20, "t": 1}
            counts = finished(sfp.sweep(example.problem, method, grid, example.x0, **options))
            found = (float(count) for count in (counts.sel(printed, method="nearest"), counts.min()))
            cells = (f"{count:,.0f}" if count < np.inf else f"> {options['max_steps']:,}" for count in found)
            rows.append(("{} × {}".format(*size), label, *cells, describe(best(counts))))
    header = ["Size", "Method", "The paper's parameters, t = 1", "The sweep's best", "At"]
    table("Dang, Example 5.2, seed 0: steps to residual ≤ 1e-3", header, rows)

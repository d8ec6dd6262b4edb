"""Hu, Dong, Tang and Rassias (2022): Table 1, and Figures 1 and 2."""

from pathlib import Path

import numpy as np

import sfpjax as sfp
from benchmarks._harness import table
from benchmarks.papers._shared import best, compare, describe, finished, save, steps

PRINTED = {"Algorithm 2": (18, 22, 16), "Scheme (2)": (155, 372, 256), "Scheme (3)": (38, 37, 35)}
INSTANCES = 10
_TO_ONE = np.linspace(0.05, 0.99, 16)
GRIDS = {
    "Algorithm 2": {"theta": 2 * _TO_ONE, "rho": 2 * _TO_ONE, "beta": np.linspace(0.05, 0.95, 16)},
    "Scheme (2)": {"rho": 2 - np.geomspace(1.9, 0.001, 128)},
    "Scheme (3)": {"mu": np.linspace(0.05, 0.99, 24), "sigma": np.linspace(0.05, 0.99, 24)},
}


def regenerate(folder: Path) -> None:
    for number, example in ((1, sfp.examples.hu_1()), (2, sfp.examples.hu_2())):
        curves = compare(example.problem, example.methods, example.x0, history="proximity", **example.options)
        save(sfp.plot.convergence(curves), folder / f"hu-figure-{number}.png")
        table(f"Hu, Figure {number}", ["Method", "Steps"], [(row.method, steps(row)) for row in curves.rows])
    _table_1()
    _round_off()
    _sweeps(folder)


def _table_1() -> None:
    examples = (sfp.examples.hu_1(seed=seed) for seed in range(INSTANCES))
    instances = [compare(e.problem, e.methods, e.starts, history="proximity", **e.options).rows for e in examples]
    printed = np.transpose(list(PRINTED.values())).ravel()
    rows = []
    for count, runs in zip(printed, zip(*instances, strict=True), strict=True):
        first, solved = runs[0], [run.steps for run in runs if run.status == sfp.Status.FEASIBLE]
        spread = f"{min(solved)}–{max(solved)}, median {np.median(solved):g}" if solved else "–"
        rows.append((first.start, first.method, count, steps(first), first.seconds, len(solved), spread))
    header = ["Start", "Method", "Printed", "Seed 0", "Seconds", f"Solved of {INSTANCES} seeds", "Steps over those"]
    table("Hu, Table 1: steps", header, rows)


def _round_off() -> None:
    example = sfp.examples.hu_1()
    starts = example.starts["case 2"] * (1 + 1e-15 * np.arange(16)[:, None])
    rows = compare(example.problem, example.methods, starts, history="proximity", **example.options).rows
    counts = {label: [row.steps for row in rows if row.method == label] for label in example.methods}
    spread = [(label, min(found), max(found)) for label, found in counts.items()]
    table(
        "Hu, case 2, seed 0: steps from 16 starts that differ in the 15th digit", ["Method", "Fewest", "Most"], spread
    )


def _sweeps(folder: Path) -> None:
    """Tune each method on the instance and starts that it is judged on, as the paper did."""
    example, rows = sfp.examples.hu_1(), []
    starts = {"x0": np.stack(list(example.starts.values()))}
    for label, method in example.methods.items():
        longest = 500 if label == "Scheme (2)" else 150
        runs = sfp.sweep(example.problem, method, GRIDS[label] | starts, max_steps=longest, **example.options)
        counts = finished(runs)
        setting = best(counts.sum("x0"))
        shared, separate = counts.sel(setting), counts.min(list(setting))
        found = (", ".join(f"{count:g}" for count in cases.values) for cases in (shared, separate))
        rows.append((label, counts.size // 3, describe(setting), *found))
        if label == "Algorithm 2":
            save(sfp.plot.heatmap(runs.isel(x0=0, drop=True), dims=["theta", "rho"]), folder / "hu-sweep.png")
    header = ["Method", "Settings", "Best for the three cases together", "Steps there", "Fewest for each case alone"]
    table("Hu, Table 1, seed 0: a sweep for each method", header, rows)

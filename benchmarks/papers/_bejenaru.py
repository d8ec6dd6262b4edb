"""Bejenaru and Postolache (2020): Figures 1 to 4."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import sfpjax as sfp
from benchmarks._harness import table
from benchmarks.papers._shared import save

SQUARE = (-1, 1), (-1, 1)
LEVELS = [2, 3, 15, 18, 21, 24, 27, 29]
UNCUT = {"max_steps": 1000}


def regenerate(folder: Path) -> None:
    example, rows = sfp.examples.bejenaru(), []
    together, panels = plt.subplots(1, 3, figsize=(13, 3.7), layout="constrained")
    for number, (label, method) in enumerate(example.methods.items(), 1):
        runs = sfp.basin_map(example.problem, method, *SQUARE, 601, **example.options)
        save(sfp.plot.basins(runs, example.problem, levels=LEVELS), folder / f"bejenaru-figure-{number}.png")
        sfp.plot.basins(runs, levels=LEVELS, ax=panels[number - 1])

        runs = sfp.basin_map(example.problem, method, *SQUARE, 201, **example.options | UNCUT)
        in_disc = np.hypot(runs.x2, runs.x1) <= 1
        others = runs.steps.values[(in_disc & ~runs.feasible_start).values]
        counts = (int(starts.sum()) for starts in (runs.feasible_start, runs.steps == 1))
        rows.append((number, label, *counts, "–".join(map(str, np.unique([others.min(), others.max()])))))
    save(together, folder / "bejenaru-figures-1-to-3.png")
    header = ["Figure", "Method", "Feasible starts", "Starts that take one step", "Steps from the rest of C"]
    table("Bejenaru, Figures 1–3, on 201 × 201 starts", header, rows)
    _figure_4(example, folder)


def _figure_4(example: sfp.examples.Example, folder: Path) -> None:
    gammas, options = np.linspace(0.1, 0.9, 9), example.options | UNCUT
    partial = sfp.solve(example.problem, example.methods["Partial TTP"], example.x0, **options)
    counts = {"Partial TTP": [int(partial.steps)] * len(gammas)}  # it has no such parameter
    for label, name in (("TTP", "step_size"), ("CQ", "gamma")):
        runs = sfp.sweep(example.problem, example.methods[label], {name: gammas}, example.x0, **options)
        counts[label] = runs.steps.values.tolist()
    figure, ax = plt.subplots(figsize=(5.8, 4), layout="constrained")
    for (label, steps), marker in zip(counts.items(), "sxo", strict=True):
        ax.plot(gammas, steps, marker=marker, fillstyle="none", label=label)
    ax.set(xlabel="γ", ylabel="steps from (1, 0)")
    ax.legend()
    save(figure, folder / "bejenaru-figure-4.png")
    header = ["Method", *(f"γ = {gamma:.1f}" for gamma in gammas)]
    table("Bejenaru, Figure 4: steps from (1, 0)", header, [(label, *steps) for label, steps in counts.items()])

"""Tian, Shi and Chen (2019): Figures 1 to 4."""

from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import sfpjax as sfp
from benchmarks._harness import table
from benchmarks.papers._shared import best, finished, save

LONGEST = 320


def regenerate(folder: Path) -> None:
    example, rows = sfp.examples.tian(), []
    for number, (start, error) in enumerate(product(example.starts, (1e-10, 1e-20)), 1):
        figure, ax = plt.subplots(figsize=(5.8, 4), layout="constrained")
        counts = []
        for label, method in example.methods.items():
            errors = _errors(example, method, example.starts[start])
            counts.append(int(np.flatnonzero(errors < error)[0]))
            ax.semilogy(errors[: counts[-1] + 1], label=label)
        ax.set(xlabel="step", ylabel="‖w − w*‖", title=f"from {start}, to {error:g}", xlim=0)
        ax.legend()
        save(figure, folder / f"tian-figure-{number}.png")
        rows.append((number, start, error, *counts))
    table("Tian, Figures 1–4: steps", ["Figure", "Start", "Error", *example.methods], rows)

    rows = []
    for method, name in ((sfp.methods.SSPA(), "gamma"), (sfp.methods.Extrapolated(), "s")):
        grid = {name: np.linspace(0.01, 0.99, 99)}
        steps = finished(sfp.sweep(example.problem, method, grid, example.x0, **example.options))
        proven = steps.where(steps[name] < float(method.ranges(example.problem)[name][1]) - 1e-9, np.inf)
        found = (f"{int(counts.min())} at {name} = {best(counts)[name]:.2f}" for counts in (proven, steps))
        rows.append((type(method).__name__, *found))
    table("Tian: the best constant step, from (5, 8, 3) to 1e-10", ["Method", "In the proven range", "In (0, 1)"], rows)


def _errors(example: sfp.examples.Example, method: sfp.methods.Method, start: tuple[np.ndarray, ...]) -> np.ndarray:
    """‖w_n − w*‖. Both methods commute with a shift by a solution, and only near 0 can float64 resolve 1e-20."""
    x, y = start
    limit = (x[0] + y[0]) / 2
    run = sfp.unroll(example.problem, method, (x - limit, y - [limit, 0]), LONGEST, history="x")
    return np.linalg.norm(np.hstack(run.history), axis=1)

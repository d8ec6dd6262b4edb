"""Li, Liu and Gao (2022). The paper has no experiment; this asks what relaxing to balls gains over half-spaces."""

from pathlib import Path

import equinox as eqx
import numpy as np

import sfpjax as sfp
from benchmarks._harness import table
from benchmarks.papers._shared import best, compare, describe, finished, save, steps
from sfpjax.sets import LevelSet


def regenerate(folder: Path) -> None:
    rows = []
    for name in ("li_ellipsoids", "li_split_equality"):
        example = getattr(sfp.examples, name)()
        problem = example.problem
        flat = eqx.tree_at(lambda p: (p.C, p.Q), problem, replace_fn=lambda S: LevelSet(S.fn, args=S.args))
        balls, half_spaces = (compare(p, example.methods, example.x0, **example.options) for p in (problem, flat))
        save(sfp.plot.convergence(balls), folder / f"{name.replace('_', '-')}.png")
        for curved, straight in zip(balls.rows, half_spaces.rows, strict=True):
            method = example.methods[curved.method]
            key, (_, high) = list(method.ranges(problem).items())[-1]
            grid = {key: float(high) * np.linspace(0.025, 0.975, 39)}
            swept = finished(sfp.sweep(problem, method, grid, example.x0, **example.options))
            rows.append((curved.method, steps(curved), steps(straight), f"{swept.min():g} at {describe(best(swept))}"))
    header = ["Method", "Balls", "Half-spaces", "Balls, at the best step in the proven range"]
    table("Li, on ellipsoids: steps to residual ≤ 1e-6", header, rows)

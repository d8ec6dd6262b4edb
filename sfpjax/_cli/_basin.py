"""`sfpjax basin`."""

import argparse
import re
from functools import partial
from typing import Any

import sfpjax as sfp
from sfpjax._cli._batch import run_batch, summary
from sfpjax._cli._methods import method_from
from sfpjax._cli._outputs import Outputs
from sfpjax._cli._report import Report
from sfpjax._cli._task import read_task
from sfpjax._files import RUNS_SUFFIXES
from sfpjax._sweep import start_at

OUT_SUFFIXES = RUNS_SUFFIXES


def run(arguments: argparse.Namespace, outputs: Outputs) -> Report:
    task = read_task(arguments, outputs)
    xlim, ylim = (
        _pair(getattr(arguments, name), float, f"--{name} takes LOW:HIGH, as in -1:1") for name in ("xlim", "ylim")
    )
    plane, x0 = _pair(arguments.plane, int, "--plane takes two indices, as in 0,2"), task.one_start()
    starts = [_pair(text, float, "--path takes a start in the map, as in 0.5,-1") for text in arguments.path or ()]
    by_limit, method = arguments.color == "limit", method_from(arguments.method)
    if (by_limit or starts) and not outputs.plot:
        raise ValueError("--color and --path say what to draw, so they need --plot, as in --plot basins.png.")
    options = {"plane": plane, "x0": x0, "cycles": by_limit or None, "truth": task.example.truth}
    work = partial(sfp.basin_map, task.problem, method, xlim, ylim, arguments.resolution, **options)
    runs, seconds = run_batch(arguments, task, work, needs_x=by_limit)

    def picture() -> Any:
        points = (start_at(task.problem, plane, x0, *start) for start in starts)
        paths = [sfp.solve(task.problem, method, point, history="x", **task.options) for point in points]
        outlined = task.problem if isinstance(task.problem, sfp.Problem) else None
        return sfp.plot.basins(runs, outlined, color=arguments.color, paths=paths)

    outputs.draw(outputs.plot, picture)
    feasible = int(runs.feasible_start.sum())
    rows = {"starts": f"{feasible:,} feasible ({feasible / runs.status.size:.1%})"}
    return summary(task, runs, seconds, rows, {"feasible_starts": feasible})


def _pair(text: str, kind: type, advice: str) -> tuple:
    try:
        first, second = map(kind, re.split(":" if ":" in text else ",", text))
    except ValueError:
        raise ValueError(f"{advice}, not {text!r}.") from None
    return first, second

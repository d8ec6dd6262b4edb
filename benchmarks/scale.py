"""Sweeps at scale: growth with the batch, memory, checkpoints, Ctrl-C and a Dask cluster.

python -m benchmarks.scale
"""

import os
import signal
import tempfile
import threading
import time
from typing import Any

import distributed
import numpy as np
import psutil

import sfpjax as sfp
from benchmarks._harness import clock, measure, peak_memory, set_up, table
from benchmarks.engine import hu_grid
from sfpjax.methods import CQ, LinearizedDR


def growth() -> None:
    """Ten times the runs of a small problem, twice over. It comes first, while the process is still small."""
    problem, options = sfp.examples.bejenaru().problem, {"tol": 1e-10, "stop": "step", "max_steps": 100}
    rows: list[tuple[Any, ...]] = []
    for side in (316, 1000, 3163):

        def run(gamma: float = 0.25, side: int = side) -> int:
            return sfp.basin_map(problem, CQ(gamma), (-1, 1), (-1, 1), side, **options).nbytes

        timing, other_values = measure(run), clock(lambda: run(0.3))
        ratio, results = timing.seconds / rows[-1][1] if rows else "", timing.result / 1e9
        rows.append((f"{side**2:,}", timing.seconds, ratio, results, peak_memory() - results, other_values[2]))
    header = (
        "runs",
        "seconds",
        "÷ the row above",
        "results, GB",
        "peak memory less results, GB",
        "compile for another γ, s",
    )
    table("Growth with the batch", header, rows)


def long_sweep(size: int = 16, **options: Any) -> Any:
    """The 16³ sweep at 200 × 500."""
    example = sfp.examples.hu_1()
    return sfp.sweep(
        example.problem, LinearizedDR(), hu_grid(size), example.x0, max_steps=1000, **example.options, **options
    )


def with_checkpoint() -> Any:
    """The same, saved as it goes."""
    with tempfile.TemporaryDirectory() as folder:
        return long_sweep(checkpoint=folder)


def interruption() -> float:
    """The seconds from Ctrl-C until the sweep has returned and saved."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(delay := 1.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    start = time.perf_counter()
    try:
        with_checkpoint()
    except KeyboardInterrupt:
        return time.perf_counter() - start - delay
    raise RuntimeError("The sweep ended before it could be interrupted.")


def pin(cores: dict[str, int], dask_worker: distributed.Worker) -> None:
    """Keep every thread of a worker on one core."""
    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, {cores[dask_worker.address]})


def overheads() -> None:
    """The same sweep here, with a checkpoint, and on two single-core workers, in turns."""
    quiet: dict[str, Any] = {"dashboard_address": None, "worker_dashboard_address": None, "host": "127.0.0.1"}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs=scheduler, **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(pin, dict(zip(client.nthreads(), sorted(os.sched_getaffinity(0)) * 2, strict=False)))
        ways = {
            "the local engine": long_sweep,
            "with a checkpoint": with_checkpoint,
            "two single-core Dask workers, start-up aside": lambda: long_sweep(executor=client),
        }
        first, *others = (work() for work in ways.values())
        assert all(result.identical(first) for result in others)
        seconds = np.median([[clock(work).seconds for work in ways.values()] for _ in range(5)], axis=0).tolist()
    rows = [(name, taken, taken / seconds[0]) for name, taken in zip(ways, seconds, strict=True)]
    table("The 16³ sweep (medians of five; results identical)", ("", "seconds", "÷ local"), rows)
    print(f"Ctrl-C stopped it in {interruption():.2f} s.")


if __name__ == "__main__":
    set_up()
    growth()
    overheads()

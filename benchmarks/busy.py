"""Work on a busy machine: the same call in one process alone, and in two processes at once.

    python -m benchmarks.busy [sweep] [shared] [solve] [nearest]

Each process compiles, waits for the other, and then repeats the call for some seconds. With all cores in use alone, a
ratio of 2 is a fair share. Run it on an idle machine.
"""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import jax
import numpy as np

import sfpjax as sfp
from benchmarks._harness import in_own_process, parts_parser, set_up, table
from sfpjax.sets import Ball, Box

SECONDS = 4
TITLES = {
    "sweep": "`Auto` over 48 matrices of 90 × 70",
    "shared": "`Auto` from 512 starts, with one matrix of 200 × 500",
    "solve": "`solve` at 200 × 500",
    "nearest": "`nearest` at 200 × 500",
}


def call_for(name: str) -> Callable[[], object]:
    rng = np.random.default_rng(0)
    if name == "sweep":
        matrices = rng.normal(size=(48, 90, 70))
        return lambda: sfp.sweep(sfp.Problem(matrices[0], Box(1, 2), Ball(0, 90)), None, {"A": matrices}, tol=1e-6)
    problem, starts = sfp.Problem(rng.normal(size=(200, 500)), Ball(0, 3), Box(1, 2)), rng.normal(size=(512, 500))
    return {
        "shared": lambda: sfp.sweep(problem, None, {"x0": starts}, tol=1e-6),
        "solve": lambda: sfp.solve(problem, tol=1e-6),
        "nearest": lambda: sfp.nearest(problem, starts[0]),
    }[name]


def repeat(name: str, barrier: Barrier) -> float:
    """The mean seconds of a call. The best would hide the stalls that this is about."""
    call, times = call_for(name), []
    jax.block_until_ready(call())
    barrier.wait()
    while sum(times) < SECONDS:
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return statistics.mean(times)


def slowest_of(processes: int, name: str) -> float:
    with multiprocessing.get_context("spawn").Manager() as manager, ThreadPoolExecutor(processes) as threads:
        barrier = manager.Barrier(processes)
        return max(threads.map(lambda _: in_own_process(repeat, name, barrier), range(processes)))


if __name__ == "__main__":
    names = parts_parser(__doc__, TITLES).parse_args().parts or TITLES
    set_up()
    times = {name: (slowest_of(1, name), slowest_of(2, name)) for name in names}
    rows = [(TITLES[name], alone, both, both / alone) for name, (alone, both) in times.items()]
    table("Two processes side by side", ("Work", "Alone, s", "The slower of two, s", "Ratio"), rows)

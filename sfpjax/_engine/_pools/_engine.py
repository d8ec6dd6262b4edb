"""The host's side of a pool: feeding it runs and collecting results, a fraction of a second at a time."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from sfpjax._core import standard_promotion
from sfpjax._engine._pools._kernel import Orders
from sfpjax._engine._pools._plan import plan_for
from sfpjax._engine._pools._sizes import Layout
from sfpjax._engine._rewriting import Batch, Columns
from sfpjax._host import one_blas_thread
from sfpjax._run import RUNNING
from sfpjax._tracing import current_settings, under

_CALL_SECONDS = 0.1  # Ctrl-C and the progress bar wait for a call to return
_NO_RUNS = np.zeros(0, np.int32)


def count_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pool(NamedTuple):
    """Unfinished runs. Any engine for the same batch can take them on, in any process."""

    lanes: list[Array] | None = None
    held: np.ndarray = _NO_RUNS  # each lane's run, or −1
    backlog: np.ndarray = _NO_RUNS  # runs handed over and not started
    passes: int = 0  # that fit in one call
    next_chunk_size: int = 0  # the runs to hand over next, at the pace of the last chunk; 0 before the first

    @property
    def busy(self) -> bool:
        """Whether any run is left."""
        return bool(self.backlog.size or (self.held >= 0).any())


class ChunkResult(NamedTuple):
    """The outcome of `Engine.work`: the pool as it was left, and the runs that finished."""

    pool: Pool
    numbers: np.ndarray
    columns: Columns


class Engine:
    """A batch on this process's devices. Threads may share one."""

    @standard_promotion
    def __init__(self, batch: Batch, lanes: int | None = None, cores: int | None = None) -> None:
        """`cores` are this machine's unless given; a cluster's workers size their pools as the caller would."""
        chosen = jax.default_device.value
        self.devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
        backend = self.devices[0].platform
        ways = (cores or count_cores()) if backend == "cpu" else len(self.devices)
        self._settings = current_settings()
        with self._on(self.devices[0]):
            self.plan = plan_for(batch, backend, lanes, ways)
        # Runs with effects take their turns, as in a loop of `solve`.
        self.workers = 1 if self.plan.sizes.layout is Layout.ALONE else max(ways, len(self.devices))
        self._data = [leaf for leaf in jax.tree.leaves(batch) if eqx.is_array(leaf)]
        self._shared: dict[jax.Device, PyTree] = {}
        self._lock = threading.Lock()

    @standard_promotion
    def work(self, worker: int, pool: Pool, runs: np.ndarray, drain: bool, seconds: float) -> ChunkResult:
        """Take on `runs` and work for about `seconds`, or until lanes would stand idle for want of more.

        `worker` picks the device. `drain` says that no more runs will come.
        """
        device = self.devices[worker % len(self.devices)]
        pool = pool._replace(backlog=np.concatenate([pool.backlog, runs]))
        handed, results = len(pool.backlog), list[ChunkResult]()
        with self._on(device):
            self._shared_on(device), self.plan.compiled(device)
            begun = time.perf_counter()
            while not results or (time.perf_counter() - begun < seconds and (pool.backlog.size or drain) and pool.busy):
                results.append(self._call(device, pool, drain))
                pool = results[-1].pool
        rate = (handed - len(pool.backlog)) / (time.perf_counter() - begun)
        wanted = min(max(2 * rate * min(seconds, 1), self.plan.sizes.lanes), 8 * self.plan.sizes.queue)
        return ChunkResult(
            pool._replace(next_chunk_size=int(wanted)),
            np.concatenate([result.numbers for result in results]),
            {name: np.concatenate([result.columns[name] for result in results]) for name in results[0].columns},
        )

    def run_all(self, runs: np.ndarray) -> ChunkResult:
        """Finish a few runs in this thread."""
        return self.work(0, Pool(), runs, drain=True, seconds=np.inf)

    @contextmanager
    def _on(self, device: jax.Device) -> Iterator[None]:
        with under(self._settings), jax.set_mesh(None), jax.default_device(device), one_blas_thread():
            yield

    def _call(self, device: jax.Device, pool: Pool, drain: bool) -> ChunkResult:
        stages, sizes = self.plan.stages, self.plan.sizes
        if pool.lanes is None:
            blank = self.plan.empty_pool()
            passes = max(int(sizes.passes_a_second * _CALL_SECONDS), 1)
            pool = pool._replace(lanes=blank, held=np.full(sizes.lanes, -1, np.int32), passes=passes)
        waiting = min(len(pool.backlog), sizes.queue)
        # The number of the run in each row, and −1 for the row of free lanes. Padding is run 0, which is valid.
        numbers = np.concatenate(
            [pool.held, pool.backlog[:waiting], np.zeros(sizes.queue - waiting, np.int32), [-1]], dtype=np.int32
        )
        last = drain and waiting == len(pool.backlog)
        orders = Orders(numbers[sizes.lanes : -1], np.int32(waiting), np.int32(pool.passes), np.bool_(last))  # type: ignore[arg-type]
        begun = time.perf_counter()
        outcome = self.plan.compiled(device)(
            *self._shared_on(device), pool.lanes, self.plan.borrow_sheet(device), orders
        )
        rows, started, made = np.asarray(outcome.rows), int(outcome.started), int(outcome.passes)
        passes = int(min(made * _CALL_SECONDS / (time.perf_counter() - begun) + 1, 8 * pool.passes, 2**30))
        finished = np.flatnonzero(
            np.asarray(outcome.columns[stages.names.index("status")])[: sizes.lanes + started] != RUNNING
        )
        columns = {
            name: np.asarray(column).take(finished, 0)
            for name, column in zip(stages.names, outcome.columns, strict=True)
        }
        self.plan.return_sheet(device, outcome.columns)
        pool = Pool(outcome.pool, numbers[rows], pool.backlog[started:], passes)
        return ChunkResult(pool, numbers[finished], columns)

    def _shared_on(self, device: jax.Device) -> PyTree:
        """What all runs have in common: computed once, and copied once to each device."""
        with self._lock:
            if not self._shared:
                data = [jax.device_put(leaf, device) if isinstance(leaf, jax.Array) else leaf for leaf in self._data]
                self._shared[device] = jax.block_until_ready(self.plan.share(data))
            if device not in self._shared:
                self._shared[device] = jax.device_put(next(iter(self._shared.values())), device)
            return self._shared[device]

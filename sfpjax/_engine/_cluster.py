"""Workers on a Dask cluster.

A task is one shift: it takes a pool and returns it, unfinished runs and all. So no lane stands idle at the
end of a task, and Dask can simply repeat the task of a worker that died.
"""

import pickle
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

import cloudpickle
import distributed
import equinox as eqx
import jax
import numpy as np

from sfpjax._engine._batch import Batch
from sfpjax._engine._dispatch import Crew
from sfpjax._engine._engine import Engine, Pool, Shift, count_cores

_SHIFT_SECONDS = 0.5
_HEAD_COUNT_SECONDS = 2


class _Delivery(distributed.WorkerPlugin):
    """The batch, which Dask sends once to each worker, those that join later too."""

    def __init__(self, batch: Batch, lanes: int | None) -> None:
        on_host = jax.tree.map(lambda leaf: np.asarray(leaf) if eqx.is_array(leaf) else leaf, batch)
        # Unpacked only at the caller's precision, or JAX arrays in a user's closure would be narrowed.
        self.packed, self.x64 = cloudpickle.dumps((on_host, lanes, count_cores())), jax.enable_x64.value

    def setup(self, worker: distributed.Worker) -> None:
        self.lock = threading.Lock()
        self.unpacked: Engine | None = None

    def engine(self) -> Engine:
        with self.lock, jax.enable_x64(self.x64):
            self.unpacked = self.unpacked or Engine(*pickle.loads(self.packed))
            return self.unpacked


def _shift(delivery: str, seat: int, pool: Pool, numbers: np.ndarray, drain: bool) -> Shift:
    engine = distributed.get_worker().plugins[delivery].engine()  # type: ignore[attr-defined]
    shift = engine.work(seat, pool, numbers, drain, _SHIFT_SECONDS)
    return shift._replace(pool=shift.pool._replace(lanes=jax.device_get(shift.pool.lanes)))


@contextmanager
def cluster_crew(client: distributed.Client, batch: Batch, lanes: int | None, portion: int) -> Iterator[Crew]:
    """A seat for each of the cluster's threads, however many there are at the moment."""
    name = f"sfpjax-{uuid.uuid4().hex}"
    tasks = client.get_executor(pure=False)
    counted, threads = -np.inf, 1

    def seats() -> int:
        nonlocal counted, threads
        if time.monotonic() - counted > _HEAD_COUNT_SECONDS:
            counted, threads = time.monotonic(), max(sum(client.nthreads().values()), 1)
        return threads

    client.register_plugin(_Delivery(batch, lanes), name=name)
    try:
        yield Crew(seats, lambda *orders: tasks.submit(_shift, name, *orders), portion)
    finally:
        tasks.shutdown(wait=False)
        client.unregister_worker_plugin(name)

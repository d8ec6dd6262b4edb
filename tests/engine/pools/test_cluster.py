"""Sweeps on a real Dask cluster of two processes, on loopback."""

import os
import signal
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import random_steps
from batches import ball_and_box

import sfpjax as sfp
from sfpjax.methods import CQ, LinearizedDR
from sfpjax.sets import Ball, LevelSet, Point, Space

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed")
cloudpickle = pytest.importorskip("cloudpickle")
DaskExecutor = pytest.importorskip("sfpjax._engine._pools._cluster").DaskExecutor


@pytest.fixture(scope="module")
def optimized_kernels():
    """Not here, where results must have the same bits as the workers'."""


@pytest.fixture(scope="module")
def client(same_compiler):
    quiet = {"dashboard_address": None, "worker_dashboard_address": None, "silence_logs": 50}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=2, host="127.0.0.1", scheduler_kwargs=scheduler, env=same_compiler, **quiet
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_the_local_result_at_the_callers_precision_and_compiles_once(client):
    def plans_made():  # local, so that it travels by value
        from sfpjax._tracing._compiled import _kept

        return sum(hasattr(value, "kernel") for value, _ in _kept.values())

    weights = jnp.asarray(1 + np.arange(12) / 3)  # a float64 JAX array in a closure; workers start without x64
    problem, x0 = ball_and_box()
    problem = sfp.Problem(problem.A, LevelSet(lambda x: jnp.sum(weights * x**2) - 200), problem.Q)
    grid = {"theta": np.linspace(0.1, 1.9, 40), "rho": np.linspace(0.1, 1.9, 40)}
    there = sfp.sweep(problem, LinearizedDR(), grid, x0, keep_x=True, executor=client)
    assert there.identical(sfp.sweep(problem, LinearizedDR(), grid, x0, keep_x=True))
    assert there.x.dtype == np.float64
    assert list(client.run(plans_made).values()) == [1, 1]
    for radius in (3.0, 4.0):
        sfp.sweep(sfp.Problem(problem.A, Ball(0.0, radius), problem.Q), LinearizedDR(), grid, x0, executor=client)
    assert max(client.run(plans_made).values()) == 2
    assert not any(client.run(lambda: jax.config.jax_enable_x64).values())
    assert not any(client.run(lambda dask_worker: [n for n in dask_worker.plugins if "sfpjax" in n]).values())


def test_a_frozen_worker_keeps_no_sweep_from_returning(client):
    problem, x0 = ball_and_box()
    call = {"grid": {"theta": np.linspace(0.1, 1.9, 900)}, "x0": x0, "tol": 1e-6}
    frozen = next(iter(client.run(os.getpid).values()))
    os.kill(frozen, signal.SIGSTOP)
    try:
        there = sfp.sweep(problem, LinearizedDR(), executor=client, **call)
    finally:
        os.kill(frozen, signal.SIGCONT)
    assert there.identical(sfp.sweep(problem, LinearizedDR(), **call))


@pytest.mark.thorough
def test_threads_of_one_worker_factorize_at_once_with_a_key_in_their_state(client, rng):
    def move(x, M, key):
        return x / jnp.linalg.eigvalsh(M @ M.T)[-1] + jax.random.normal(key, x.shape)

    cloudpickle.register_pickle_by_value(random_steps)
    problem, method = sfp.Problem(np.eye(64), Space(), Point(0.0)), random_steps.Walker(move, jax.random.key(2))
    call = {"grid": {"A": rng.normal(size=(200, 64, 64))}, "max_steps": 3, "keep_x": True, "lanes": 16}
    assert sfp.sweep(problem, method, executor=client, **call).identical(sfp.sweep(problem, method, **call))


@pytest.mark.thorough
def test_a_sweep_survives_a_worker_killed_midway(client, tmp_path):
    problem = sfp.Problem(np.eye(30), Space(), Point(0.0))
    grid, options = {"gamma": np.linspace(4e-3, 8e-3, 4000)}, {"x0": 1.0, "tol": 1e-3}
    victim, killed = next(iter(client.run(os.getpid).values())), []

    def kill_after_the_first_chunk():
        deadline = time.monotonic() + 200
        while not list(tmp_path.glob("chunk-*")) and time.monotonic() < deadline:
            time.sleep(0.05)
        os.kill(victim, 9)
        killed.append(sum(len(np.load(chunk)["runs"]) for chunk in tmp_path.glob("chunk-*")))

    killer = threading.Thread(target=kill_after_the_first_chunk)
    killer.start()
    runs = sfp.sweep(problem, CQ(), grid, executor=client, checkpoint=tmp_path, **options)
    killer.join()
    assert 0 < killed[0] < 4000
    np.testing.assert_array_equal(runs.steps, np.ceil(np.log(1e-3 / 30**0.5) / np.log1p(-grid["gamma"])))


@pytest.mark.thorough
def test_a_long_sweep_asks_an_adaptive_cluster_for_more_workers(client, monkeypatch):
    scheduler, expect = client.cluster.scheduler, DaskExecutor.expect
    workers, deadline = len(scheduler.workers), time.monotonic() + 100

    def stop_once_it_has_asked(self, chunks):
        expect(self, chunks)
        if chunks and client.sync(target) > workers:
            raise InterruptedError
        assert time.monotonic() < deadline or not chunks

    async def target():
        return scheduler.adaptive_target()

    monkeypatch.setattr(DaskExecutor, "expect", stop_once_it_has_asked)
    problem, grid = sfp.Problem(np.eye(30), Space(), Point(0.0)), {"gamma": np.linspace(1e-3, 2e-3, 10**7)}
    with pytest.raises(InterruptedError):
        sfp.sweep(problem, CQ(), grid, x0=1.0, tol=1e-3, executor=client)
    while scheduler.unrunnable:  # and it takes its request back
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_what_is_no_client_is_refused():
    with pytest.raises(TypeError, match=r"distributed\.Client"):
        sfp.sweep(ball_and_box()[0], LinearizedDR(), {"rho": [1.0]}, executor="tcp://127.0.0.1:1")

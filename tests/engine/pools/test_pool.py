"""Pools: refilling, sharing, and the independence of lanes."""

import re
from concurrent.futures import Future

import jax
import numpy as np
import pytest
import scipy.sparse
from batches import ball_and_box, compilations, numpy_cq, plan_of

import sfpjax as sfp
from sfpjax._engine._pools._dispatch import Executor, RunQueue, SlowestFirst, dispatch
from sfpjax._engine._pools._engine import ChunkResult, Engine, Pool
from sfpjax._engine._pools._sizes import Layout, choose_sizes
from sfpjax.methods import CQ, LinearizedDR
from sfpjax.operators import Identity
from sfpjax.sets import Ball, Box, Point, Space


@pytest.mark.slow
@pytest.mark.sample("*SCALARS", "*COLUMNS")
@pytest.mark.parametrize(
    ("m", "n", "lanes", "layout"),
    [(3, 2, 8, Layout.SCALARS), (7, 12, 8, Layout.COLUMNS), (7, 12, 3, Layout.ROWS)],
)
def test_every_run_of_a_refilled_pool_matches_numpy(m, n, lanes, layout):
    problem, x0 = ball_and_box(m, n)
    gammas = np.geomspace(0.01, 1.9, 600) / np.linalg.norm(problem.A.matrix, 2) ** 2  # more than one queue holds
    assert plan_of(problem, CQ(), {"gamma": gammas}, lanes).sizes.layout is layout
    runs = sfp.sweep(problem, CQ(), {"gamma": gammas}, x0, tol=1e-3, max_steps=60, keep_x=True, lanes=lanes)
    answers, steps = zip(*(numpy_cq(problem, gamma, x0, 1e-3, 60) for gamma in gammas), strict=True)
    np.testing.assert_array_equal(runs.steps, steps)
    np.testing.assert_allclose(runs.x, answers, atol=1e-11)
    assert set(runs.status.values) == {sfp.Status.FEASIBLE, sfp.Status.MAX_STEPS}


@pytest.mark.slow
@pytest.mark.parametrize(("m", "n"), [(3, 2), (30, 70)])
def test_a_run_does_not_depend_on_its_lane_or_its_neighbours(m, n, rng):
    problem, x0 = ball_and_box(m, n)
    rho, order = np.linspace(0.1, 1.9, 150), rng.permutation(150)
    first, second = (sfp.sweep(problem, LinearizedDR(), {"rho": r}, x0, keep_x=True) for r in (rho, rho[order]))
    assert first.isel(rho=order).identical(second)


def test_finished_runs_stop_costing_passes(monkeypatch):
    calls, call = [], Engine._call

    def counted(self, device, pool, drain):
        kernel = self.plan.compiled(device)
        with monkeypatch.context() as patch:
            patch.setattr(self.plan, "compiled", lambda _: lambda *a: calls.append(kernel(*a)) or calls[-1])
            return call(self, device, pool, drain)

    monkeypatch.setattr(Engine, "_call", counted)
    monkeypatch.setattr("sfpjax._engine._pools._engine.count_cores", lambda: 1)
    problem = sfp.Problem(Identity(20), Space(), Point(0.0))
    gammas = np.where(np.arange(512) % 8, 0.9, 0.01)  # one slow run in every pool's worth
    runs = sfp.sweep(problem, CQ(), {"gamma": gammas}, 1.0, tol=1e-3, lanes=8)
    lane_passes = 8 * sum(int(outcome.passes) for outcome in calls)
    assert int(runs.steps.sum()) < lane_passes < 1.3 * int(runs.steps.sum()) < 512 * int(runs.steps.max()) / 5


def test_a_batch_shares_its_matrix_and_its_norm():
    problem, _ = ball_and_box(5, 3)
    plan = plan_of(problem, CQ(), {"x0": np.ones((7, 3))}, lanes=7)
    assert not re.search(r"<(7x5x3|5x3x7|7x3x5)x", jax.jit(plan.kernel).lower(*plan.arguments()).as_text())
    has_norm = ["eigh" in {operation.name for operation in stage.walk()} for stage in plan.stages[:4]]
    assert has_norm == [True, False, False, False]


def test_a_swept_matrix_has_its_norm_taken_once_a_run():
    problem, _ = ball_and_box()
    plan = plan_of(problem, CQ(), {"A": np.ones((4, 7, 12))})
    assert ["eigh" in {op.name for op in stage.walk()} for stage in plan.stages[:4]] == [False, True, False, False]


def test_the_check_and_the_step_share_one_product():
    problem, _ = ball_and_box(30, 70)
    plan = plan_of(problem, LinearizedDR(), {"rho": np.ones(64)})
    assert [operation.name for operation in plan.stages.advance.operations].count("dot_general") == 2


def test_other_values_compile_nothing():
    def run(seed, gamma, steps):
        problem, x0 = ball_and_box(6, 11, seed)
        return sfp.sweep(problem, CQ(gamma), {"C.radius": [1 + seed, 2]}, x0, tol=10.0**-seed, max_steps=steps)

    with compilations() as first:
        run(0, np.float32(0.001), 10)
    with compilations() as later:
        run(1, 0.002, 20), run(2, np.float64(0.003), 30)
    assert first
    assert not later


def test_a_large_sparse_matrix_is_never_made_dense():
    problem = sfp.Problem(scipy.sparse.eye_array(100_000, format="csr"), Space(), Box(1.0, 2.0))
    runs = sfp.sweep(problem, CQ(), {"gamma": [0.5, 1.0]}, tol=1e-6)
    np.testing.assert_array_equal(runs.steps, [np.ceil(np.log2(100_000**0.5 / 1e-6)), 1])


def test_pools_are_wider_on_a_gpu_and_never_wider_than_the_batch_needs():
    problem = sfp.Problem(np.ones((50, 100)), Ball(0.0, 1.0), Ball(0.0, 1.0))
    stages = plan_of(problem, LinearizedDR(), {"rho": [1.0]}).stages
    cpu, gpu, single = (
        choose_sizes(stages, *case, None).lanes for case in [(10**6, "cpu"), (10**6, "gpu"), (1, "gpu")]
    )
    assert (gpu >= 32 * cpu, single) == (True, 1)


def test_the_queue_hands_out_each_unfinished_run_once(rng):
    done = rng.random(1000) < 0.9
    queue, taken = RunQueue(1000, done), []
    while queue.left:
        taken.extend(queue.take(int(rng.integers(-1, 20))))
    np.testing.assert_array_equal(taken, np.flatnonzero(~done))


@pytest.mark.parametrize("workers", [1, 2])
def test_only_several_workers_get_chunks_smaller_than_a_pool(workers):
    chunks = []

    def finish_at_once(worker, pool, numbers, drain):
        done = Future()
        done.set_result(ChunkResult(Pool(next_chunk_size=256), numbers, {"steps": numbers}))
        return done

    dispatch(Executor(lambda: workers, finish_at_once, 64), 1024, None, lambda numbers, _: chunks.append(numbers))
    assert sorted(np.concatenate(chunks)) == list(range(1024))
    assert (min(map(len, chunks)) < 64) == (workers > 1)


def test_samples_go_first_and_then_the_neighbours_of_the_slowest(rng):
    steps = np.repeat(np.repeat(rng.permutation(12).reshape(3, 4), 2, 0), 2, 1)[:5, :].ravel()
    queue = SlowestFirst((5, 1, 8))
    samples = queue.take(12)
    queue.note(samples, steps[samples])
    rest = np.concatenate([queue.take(count) for count in (5, -1, 9, 99)])
    assert (sorted(steps[samples]), sorted([*samples, *rest]), queue.left) == (list(range(12)), list(range(40)), 0)
    assert (np.diff(steps[rest]) <= 0).all()


def test_a_pool_holds_only_what_can_reach_the_results():
    def vectors(method):
        return [
            value.aval.ndim
            for value in plan_of(ball_and_box()[0], method, {"x0": np.ones((9, 12))}, tol=0.1).stages.advance.outputs
        ].count(1)

    # AcceleratedCQ has x and the pair before it. Its best point and certificate are not asked for.
    assert vectors(sfp.methods.AcceleratedCQ()) == 3

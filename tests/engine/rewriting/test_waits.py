"""The kernel as planned for a GPU, run on the CPU: it holds no wait in a pass, and gives what `solve` gives."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from batches import assert_as_solve, ball_and_box, forced, plan_of
from jax import lax

import sfpjax as sfp
from sfpjax._core import when_any
from sfpjax.methods import CQ, AdaptiveCQ, Auto, LinearizedDR, Method
from sfpjax.methods.toolkit import norm
from sfpjax.sets import Ball, Box, L1Ball, Point, Simplex, Space

LONG, _ = ball_and_box(100, 120)


def check(problem, method, starts, **options):
    with forced(backend="gpu") as plans:
        runs = sfp.sweep(problem, method, {"x0": starts}, keep_x=True, lanes=4, **options)
    solutions = [sfp.solve(problem, method, x0, **options) for x0 in starts]
    assert_as_solve(runs, solutions, 1e-7)
    return runs, plans[0], solutions


def waits(plan):
    return {"while", "cond"} & {operation.name for operation in plan.stages.advance.walk()}


class Uneven(Method):
    """Two loops in a row, of up to 40 trips, and between them a product that only some steps need."""

    def step(self, state, params):
        def counted(x, trips):
            return lax.while_loop(lambda c: c[1] < trips, lambda c: (0.99 * c[0] + 1e-3 * c[1], c[1] + 1), (x, 0))[0]

        x = counted(state.x, jnp.floor(1e3 * state.x[0]) % 40)
        x = when_any(jnp.floor(1e3 * x[1]) % 3 == 0, lambda: jnp.sin(params.problem.A @ x), x)
        return state.advance(counted(x, jnp.floor(1e3 * x[2]) % 20))


@pytest.mark.parametrize(
    ("problem", "method", "tol"),
    [
        (LONG, LinearizedDR(), None),
        (sfp.Problem(LONG.A, L1Ball(0.0, 1.0), LONG.Q), AdaptiveCQ(), 1e-3),
        (sfp.Problem(LONG.A, [Simplex(1.0), Simplex(2.0)], LONG.Q), sfp.methods.Simultaneous(), 1e-3),
        (LONG, sfp.methods.DoubleProjection(), 1e-3),
    ],
    ids=["the default tolerance", "an l1 ball", "a list", "a line search"],
)
def test_a_pass_holds_no_loop_and_no_branch(problem, method, tol):
    with forced(backend="gpu"):
        plan = plan_of(problem, method, {"x0": np.ones((256, *problem.A.in_shape))}, tol=tol)
    assert not waits(plan)
    assert plan.sizes.passes_a_trip == 16


@pytest.mark.slow
def test_paused_and_deferred_lanes_keep_their_steps_their_history_and_their_bits(rng):
    problem, starts = sfp.Problem(rng.normal(size=(8, 8)), Space(), Point(0.0)), rng.normal(size=(15, 8))
    order, options = rng.permutation(15), {"stop": lambda x: x[-1] > 0.8, "max_steps": 9, "history": "x"}
    runs, plan, solutions = check(problem, Uneven(), np.concatenate([starts, starts[order]]), **options)
    assert not waits(plan)
    assert plan.stages.rare is not None
    assert set(runs.status.values) == {sfp.Status.STOPPED, sfp.Status.MAX_STEPS}
    np.testing.assert_allclose(runs.history, [solution.history for solution in solutions], atol=1e-9)
    np.testing.assert_array_equal(runs.x[15:], runs.x[order])


@pytest.mark.slow
def test_max_steps_is_exact_within_a_trip_and_a_cpu_resumes_the_checkpoint(rng, tmp_path):
    problem, starts, options = ball_and_box(3, 2)[0], 10 * rng.normal(size=(9, 2)), {"tol": 1e-9, "max_steps": 33}
    with forced(backend="gpu"):
        runs = sfp.sweep(problem, CQ(0.01), {"x0": starts}, keep_x=True, checkpoint=tmp_path, **options)
    assert_as_solve(runs, [sfp.solve(problem, CQ(0.01), x0, **options) for x0 in starts])
    assert runs.steps.max() == 33
    assert sfp.sweep(problem, CQ(0.01), {"x0": starts}, keep_x=True, checkpoint=tmp_path, **options).identical(runs)


@pytest.mark.thorough
def test_proofs_of_infeasibility_are_found(rng):
    A = rng.random((9, 12))
    runs, plan, _ = check(sfp.Problem(A, Ball(0.0, 1.0), Ball(A.sum(1), 1.0)), Auto(), rng.normal(size=(6, 12)))
    assert not waits(plan)
    assert (runs.status == sfp.Status.INFEASIBLE).all()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "backend"), [(2, "cpu"), (20, "cpu"), (100, "cpu"), (100, "gpu")])
def test_norms_neither_overflow_nor_underflow(n, backend, rng):
    class Doubling(Method):
        def step(self, state, params):
            return state.advance(jnp.full_like(state.x, 2 * norm(state.x) / n**0.5))

    sizes = np.array([0, 1e-250, 1e-160, 1, 1e160, 1e250])
    with forced(backend=backend):
        problem = sfp.Problem(sfp.operators.Identity(n), Space(), Point(-1.0))
        runs = sfp.sweep(problem, Doubling(), {"x0": np.outer(sizes, np.ones(n))}, tol=0.1, max_steps=3, keep_x=True)
    np.testing.assert_allclose(runs.x[:, 0], 8 * sizes, rtol=1e-12)
    np.testing.assert_allclose(runs.residual, (8 * sizes + 1) * n**0.5, rtol=1e-12)


def test_a_large_batch_is_refilled_and_a_small_one_is_no_wider_than_it_needs():
    with forced(backend="gpu"):
        widths = [plan_of(LONG, LinearizedDR(), {"rho": np.ones(runs)}).sizes.lanes for runs in (1, 500, 10**6)]
    assert widths[0] == 1
    assert 256 <= widths[1] <= 512
    assert 4096 <= widths[2] <= 10**6 / 8


@pytest.mark.parametrize("kind", [np.ones, lambda shape: scipy.sparse.csr_array(np.ones(shape))])
def test_a_pool_leaves_room_for_a_large_image(kind):
    problem = sfp.Problem(kind((200_000, 8)), Ball(0.0, 1.0), Box(0.0, 1.0))
    with forced(backend="gpu"):
        lanes = plan_of(problem, AdaptiveCQ(), {"rho": np.ones(10**6)}, tol=0.1).sizes.lanes
    assert 2**26 < lanes * 200_000 * 8 <= 2**29

"""No batched LAPACK call reaches a CPU, where two at once can wait for each other for ever."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from batches import plan_of
from jax import lax

import sfpjax as sfp
from sfpjax._tracing import default_platform, guard_lapack
from sfpjax.methods import CQ, Simultaneous
from sfpjax.operators import Identity
from sfpjax.sets import Ball, Box, Ellipsoid, PSDCone


def batched_calls(fn, *args):
    text = jax.jit(fn).lower(*args).as_text()
    calls = re.findall(r"custom_call @(lapack\w+)\(.*? : \(tensor<((?:\d+x)*)", text)
    assert calls
    return [name for name, shape in calls if np.prod([int(n) for n in shape.split("x")[:-3]]) > 1]


def every_factorization(M):
    S, ones = M @ M.T + jnp.eye(3), jnp.ones(3)
    return (
        *(jnp.linalg.cholesky(S), jnp.linalg.eigvals(S), jnp.linalg.eigh(S), jnp.linalg.svd(M), jnp.linalg.qr(M)),
        *(lax.linalg.hessenberg(M), lax.linalg.schur(S), lax.linalg.tridiagonal(S), lax.linalg.qr(M, pivoting=True)),
        lax.linalg.tridiagonal_solve(M[0].at[0].set(0), 9 * ones, M[1].at[2].set(0), M),
        lax.fori_loop(0, 2, lambda _, v: lax.cond(v[0] > 0, lambda: jnp.linalg.solve(S, v), lambda: -v), ones),
    )


@pytest.mark.slow
def test_each_factorization_becomes_a_loop_with_the_same_results(rng):
    stack, batched = rng.normal(size=(2, 4, 3, 3)), jax.vmap(jax.vmap(every_factorization))
    in_turn = guard_lapack(batched, stack)
    assert batched_calls(batched, stack)
    on_a_gpu = jax.jit(guard_lapack(jax.vmap(jnp.linalg.cholesky), stack[0])).trace(stack[0])
    assert "while" not in on_a_gpu.lower(lowering_platforms=("cuda",)).as_text()
    assert not batched_calls(in_turn, stack)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), in_turn(stack), jax.jit(batched)(stack))


def test_a_factor_inside_custom_root_is_guarded_and_keeps_the_implicit_derivative(rng):
    def square_roots(stack):
        def solve(_, guess):
            return jnp.linalg.cholesky(lax.stop_gradient(stack))[:, 0, 0]

        return lax.custom_root(lambda r: r**2 - stack[:, 0, 0], jnp.ones(4), solve, lambda g, y: y / g(jnp.ones(4)))

    stack = np.eye(3) * rng.uniform(1, 2, (4, 1, 1))
    guarded = guard_lapack(square_roots, stack)
    assert batched_calls(square_roots, stack)
    assert not batched_calls(guarded, stack)
    np.testing.assert_allclose(jax.grad(lambda s: guarded(s).sum())(stack)[:, 0, 0], 0.5 / np.sqrt(stack[:, 0, 0]))


@pytest.mark.slow
def test_the_guard_holds_on_the_cpu_of_a_machine_with_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    ellipsoids = [Ellipsoid(0.0, size * np.eye(2)) for size in (1, 2)]
    with jax.default_device(jax.devices("cpu")[0]):
        assert default_platform() == "cpu"
        assert not batched_calls(lambda p: sfp.solve(p, Simultaneous()).x, sfp.Problem(np.eye(2), ellipsoids, Box()))


@pytest.mark.slow
def test_a_list_of_sets_is_factorized_in_turn():
    ellipsoids = [Ellipsoid(0.0, size * np.eye(3)) for size in (1, 2, 3)]
    assert not batched_calls(lambda p: sfp.solve(p, Simultaneous()).x, sfp.Problem(np.eye(3), ellipsoids, ellipsoids))


@pytest.mark.sample("problem0-*")
@pytest.mark.parametrize(
    ("problem", "key", "shape"),
    [
        (sfp.Problem(np.ones((64, 128)), Ball(0, 5), Box(1, 2)), "A", (30, 64, 128)),
        (sfp.Problem(Identity((40, 40)), PSDCone(), Box(-0.5, 1)), "x0", (64, 40, 40)),
    ],
)
def test_sweeps_that_factorize_in_every_lane_end(problem, key, shape, rng):
    grid, options = {key: rng.normal(size=shape)}, {"tol": 1e-6, "max_steps": 10_000 if key == "A" else 10}
    plan = plan_of(problem, CQ(), grid, **options)
    assert not batched_calls(plan.kernel, *plan.arguments())
    assert (sfp.sweep(problem, CQ(), grid, **options).residual < (1e-6 if key == "A" else 1)).all()

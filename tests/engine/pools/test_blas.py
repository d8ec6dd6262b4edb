"""BLAS keeps to one thread while the library works, and the user's setting comes back."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX uses)
from threadpoolctl import ThreadpoolController

import sfpjax as sfp
from sfpjax._host import one_blas_thread
from sfpjax.methods import CQ
from sfpjax.sets import Ball, Custom

BLAS = ThreadpoolController().select(threading_layer="pthreads")
pytestmark = pytest.mark.skipif(not BLAS.lib_controllers, reason="this BLAS has no pool that can be limited")


def counts():
    return {library["num_threads"] for library in BLAS.info()}


@pytest.fixture
def three_threads():
    with BLAS.limit(limits=3):
        yield
        assert counts() == {3}


def test_the_last_of_overlapping_blocks_restores_the_setting_from_any_thread():
    with BLAS.limit(limits=None), ThreadPoolExecutor(1) as other:
        first, second = one_blas_thread(), one_blas_thread()
        other.submit(BLAS.limit, limits=3).result()
        other.submit(first.__enter__).result()
        second.__enter__()
        other.submit(first.__exit__, None, None, None).result()
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {3}


def test_an_error_in_nested_blocks_restores_the_setting(three_threads):
    with pytest.raises(KeyboardInterrupt), one_blas_thread(), one_blas_thread():
        assert counts() == {1}
        raise KeyboardInterrupt


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("call", "side", "threads"),
    [
        (lambda problem: sfp.sweep(problem, CQ(0.1), {"x0": np.ones((2, 3))}, max_steps=1), 600, 1),
        (lambda problem: sfp.compare(problem, [CQ(0.1)], max_steps=1), 30, 1),
        (lambda problem: sfp.solve(problem, CQ(0.1), max_steps=1), 30, 1),
        (lambda problem: sfp.solve(problem, CQ(0.1), max_steps=1), 600, 3),
    ],
)
def test_only_a_large_factorization_outside_a_sweep_gets_threads(three_threads, call, side, threads):
    seen = set()

    def project(x):
        corner = jnp.linalg.cholesky(jnp.eye(side) + x[0] ** 2)[0, 0]
        jax.debug.callback(lambda _: seen.update(counts()), corner)
        return x

    jax.block_until_ready(call(sfp.Problem(np.eye(3), Custom(project), Ball(np.full(3, 9.0), 1.0))))
    assert seen == {threads}


def test_the_limit_reaches_a_blas_that_jax_loads_only_inside_the_block():
    script = """
import jax.numpy as jnp, threadpoolctl
from sfpjax._host import one_blas_thread
with one_blas_thread():
    jnp.linalg.cholesky(jnp.eye(2))
    assert {library["num_threads"] for library in threadpoolctl.threadpool_info()} == {1}
"""
    subprocess.run([sys.executable, "-c", script], check=True)

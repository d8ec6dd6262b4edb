"""JAX's strict modes of promotion change no result."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import sfpjax as sfp
from sfpjax.methods import CQ
from sfpjax.operators import Identity, Sparse
from sfpjax.sets import Ball, Box, NuclearBall, Point, PSDCone

A = np.array([[1.0, 2], [0, 1], [1, -1]])


@contextlib.contextmanager
def strict():
    """Set for the whole process, so that a sweep's threads have it too."""
    before = jax.numpy_dtype_promotion.value, jax.numpy_rank_promotion.value
    for name, value in zip(("dtype", "rank"), ("strict", "raise"), strict=True):
        jax.config.update(f"jax_numpy_{name}_promotion", value)
    try:
        yield
    finally:
        for name, value in zip(("dtype", "rank"), before, strict=True):
            jax.config.update(f"jax_numpy_{name}_promotion", value)


def test_a_proof_and_its_check():
    with strict():
        problem = sfp.Problem(A.astype(np.float32), Box(0, 1), Box(2, 3))
        solution = sfp.solve(problem)
        assert sfp.check_certificate(problem, solution.certificate)
        assert sfp.most_violated(problem, [0.0, 0.0])[0].amount == 2
        with pytest.raises(ValueError, match="promotion"):  # the caller's own code stays strict
            solution.x + solution.steps


@pytest.mark.sample("*0")
@pytest.mark.parametrize("run", [lambda *a: sfp.solve(*a, max_steps=1), lambda *a: sfp.unroll(*a, steps=1)])
def test_derivatives_that_are_traced_after_the_call(run):
    @jax.jit
    def answer(x0):
        problem = sfp.Problem(scipy.sparse.csr_array(1j * A), Ball(0, 100), Point(0))
        return run(problem, CQ(0.1), x0).x.real.sum()

    with strict():
        slopes = jax.vmap(jax.grad(answer))(np.eye(2))
    np.testing.assert_allclose(slopes, [(np.eye(2) - 0.1 * A.T @ A).sum(0)] * 2)


@pytest.mark.parametrize("member", [Ball(np.ones(2), 1), PSDCone(), NuclearBall(1)], ids=lambda s: type(s).__name__)
def test_sets_on_complex_matrices(member):
    x = np.array([[1, 2j], [3, -4]])
    slope = jax.jit(jax.grad(jax.jit(lambda x: member.violation(x))))
    with strict():
        found = slope(x)
    np.testing.assert_allclose(found.conj(), member.displacement(x) / member.violation(x), atol=1e-12)


def test_operators():
    with strict():
        operator = Sparse(scipy.sparse.csr_array(A))
        images = jax.vmap(jax.jit(lambda x: operator @ x))(1j * np.eye(2))
        assert Identity(2).norm() == 1
    np.testing.assert_array_equal(images, 1j * A.T)


@pytest.mark.thorough
def test_studies():
    problem = sfp.Problem(A, Ball(0, 9), Box(-1, 2))
    with strict():
        table = sfp.compare(problem, [CQ()], np.full(2, 4.0))
        basins = sfp.basin_map(problem, CQ(), (-3, 3), (-3, 3), 4)
        tuning = sfp.tune(problem, CQ(0.01), np.arange(8).reshape(4, 2) + 3, steps=2, epochs=3)
    assert "FEASIBLE" in str(table) and (basins.status == sfp.Status.FEASIBLE).all()
    assert tuning.method.gamma > 0.01


def test_a_sweep_in_threads():
    with strict():
        problem = sfp.Problem(jnp.asarray(1j * A), Ball(0, 9), Ball(1j * A[:, 0], 0.1))
        runs = sfp.sweep(problem, CQ(), {"x0": np.arange(16).reshape(8, 2)}, lanes=2)
    assert (runs.status == sfp.Status.FEASIBLE).all()

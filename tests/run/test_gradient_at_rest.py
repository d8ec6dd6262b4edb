"""Steps taken after convergence, which see only round-off, leave the derivative as it was."""

import jax
import numpy as np
import pytest

import sfpjax as sfp
from sfpjax.methods import CQ, AdaptiveCQ, Anderson, Polyak
from sfpjax.sets import Point, Space


def gradients(method, steps, A, b):
    def first_entry(b, A):
        return sfp.unroll(sfp.Problem(A, Space(), Point(b)), method, None, steps).x[0]

    return jax.vmap(jax.grad(first_entry))(b, A)


@pytest.mark.slow
@pytest.mark.sample("method0-*")
@pytest.mark.parametrize(
    ("method", "steps", "dtype", "atol"),
    [
        (Anderson(CQ()), 50, np.float64, 1e-10),
        (Anderson(CQ()), 400, np.float32, 1e-3),
        (AdaptiveCQ(), 2500, np.float64, 1e-8),
    ],
)
def test_the_gradient_of_the_least_norm_solution_is_a_row_of_the_pseudoinverse(method, steps, dtype, atol, rng):
    A, b = rng.normal(size=(8, 6, 10)).astype(dtype), rng.normal(size=(8, 6)).astype(dtype)
    np.testing.assert_allclose(gradients(method, steps, A, b), np.linalg.pinv(A)[:, 0], atol=atol)


def test_a_chaotic_gradient_stops_growing_with_convergence(rng):
    A, b = rng.normal(size=(8, 6, 10)), rng.normal(size=(8, 6))
    assert np.isfinite(gradients(Polyak(), 2500, A, b)).all()


def test_a_step_size_of_zero_keeps_its_derivative():
    problem = sfp.Problem(np.eye(1), Space(), Point([1.0]))
    slope = jax.grad(lambda rho: sfp.unroll(problem, AdaptiveCQ(rho), 3.0, 4).x[0])(0.0)
    assert slope == pytest.approx(-8)

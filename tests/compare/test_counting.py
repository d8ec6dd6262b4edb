"""Products are counted wherever a user's step may put them, and counting changes no value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from method_cases import STARTS, A, Inertial, Moving, ball_and_box
from numpy.testing import assert_allclose

import sfpjax as sfp
from sfpjax._compare._counting import counting, with_marks
from sfpjax.operators import Diagonal, Linear
from sfpjax.sets import Space


def gram(A, x):
    return A.H @ (A @ x)


def loop(A, x, times):
    return lax.while_loop(lambda c: c[0] < times, lambda c: (c[0] + 1, gram(A, c[1])), (0, x))[1]


def scan(A, x):
    last, earlier = lax.scan(lambda y, times: (loop(A, y, times), y), x, jnp.array([1, 3, 2]), reverse=True)
    return last + earlier[0] - earlier[2]


def solve(A, x):
    return lax.custom_linear_solve(lambda y: y + gram(A, y), x, lambda product, b: product(product(b)))


USES = {
    "repeated": (lambda A, x: A @ (2 * x) + jax.jit(lambda y: A @ (2 * y))(x), 1),
    "distinct": (lambda A, x: A @ (2 * x) + A @ (3 * x), 2),
    "unused": (lambda A, x: (A @ x, loop(A, x, 5))[0], 1),
    "gradient": (lambda A, x: jax.grad(lambda y: jnp.sum((A @ y) ** 2))(x), 2),
    "vmap": (lambda A, x: jax.vmap(lambda y: A @ y)(x * jnp.arange(7)[:, None]), 7),
    "while": (lambda A, x: loop(A, x, 4), 8),
    "in a condition": (lambda A, x: lax.while_loop(lambda y: jnp.sum((A @ (y + 1)) ** 2) < 0, jnp.sin, x), 1),
    "while under vmap": (lambda A, x: jax.vmap(lambda times: loop(A, x, times))(jnp.array([1, 3])), 12),
    "scan": (scan, 12),
    "branch taken": (lambda A, x: lax.cond(x[0] < np.inf, lambda: gram(A, x), lambda: x), 2),
    "branch not taken": (lambda A, x: lax.cond(x[0] > np.inf, lambda: gram(A, x), lambda: x), 0),
    "linear solve": (solve, 4),
    "dense copies": (lambda A, x: A.H.to_dense() @ (A.to_dense() @ x) / A.norm() + gram(A, x), 2),
    "twice adjoint": (lambda A, x: A @ x + A.H.H @ x, 1),
    "checkpoint": (lambda A, x: jax.checkpoint(lambda y: gram(A, y))(x), 2),
}


def counted(use, operator):
    problem = sfp.Problem(operator, Space(), Space())
    marked = with_marks(problem, problem).A
    return jax.jit(lambda x: (*counting(lambda: use(marked, x)), use(problem.A, x)))(STARTS[0])


@pytest.mark.parametrize("name", USES)
def test_products_are_counted(name):
    use, expected = USES[name]
    result, products, plain = counted(use, A)
    assert products == expected
    assert_allclose(result, plain, rtol=1e-12)


@pytest.mark.parametrize("make", [scipy.sparse.csr_array, lambda A: Linear(lambda x: A @ x, 5, check=False)])
def test_any_operator_counts_once_for_each_product(make):
    result, products, _ = counted(gram, make(A))
    assert products == 2
    assert_allclose(result, A.T @ A @ STARTS[0])


def test_a_stored_adjoint_counts_and_a_scaling_does_not():
    problem = sfp.Problem(np.eye(5), Space(), Space())
    adjoint, scaling = with_marks((problem.A.H, Diagonal(np.ones(5))), problem)
    assert jax.jit(lambda x: counting(lambda: scaling @ (adjoint.H @ (adjoint @ x)))[1])(STARTS[0]) == 2


@pytest.mark.parametrize("matrix_of", [lambda A: A.matrix, lambda A: A.to_dense()])
def test_a_method_that_bypasses_the_operator_gets_no_count(matrix_of):
    class ByHand(Inertial):
        def step(self, state, params):
            matrix = matrix_of(params[0].A)
            return Moving(state.x - 0.1 * matrix.T @ (matrix @ state.x), state.x)

    (row,) = sfp.compare(ball_and_box(), [ByHand()], STARTS[0], max_steps=2).rows
    assert (row.steps, row.applications, row.error) == (2, None, None)

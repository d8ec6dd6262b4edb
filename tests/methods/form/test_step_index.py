"""Arithmetic on the step index gives what it gives on Python's integers."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import sfpjax as sfp
from sfpjax.methods import CQ, Anchored, Inertial, Method
from sfpjax.methods._form import take_step, value_at
from sfpjax.methods.toolkit import State
from sfpjax.sets import Box, Point

STEPS = [0, 1, 2, 5, 21, 30, 31, 32, 62, 63, 64, 65, 127, 128, 600, 1023, 1024, 1100, 2047, 50_000]
TABLE = np.array([0.25, 0.5, 0.125])

ARITHMETIC = [
    "1 / (k + 2)",
    "1 / (k + 2) ** 3",
    "1 / 2 ** (k + 1)",
    "(k + 2) ** -2",
    "2 ** (-k - 1)",
    "4 * 2 ** -k + 1",
    "(-1) ** k",
    "(-2) ** -k",
    "0 ** k",
    "(-1) ** (k * k)",
    "k // 2 + k % 3",
    "k ** 7",
    "k ** 7 // 3",
    "k ** 7 % 4",
    "2 ** k % 4 + 3 ** k % 256 + (-1) ** 2 ** k",
    "k ** 9 / (k ** 9 + 5)",
    "1 / (k * k * k * k * k + 1)",
    "1 / (100_000 * k + 1)",
    "(k % 2048 + 1) ** 2 - (k % 2048) ** 2",
    "(2 ** k - 1) / 2 ** (k + 1)",
    "1 / (k + 1) ** (k + 1)",
    "1 / (1 << k)",
    "1.0 * (3 ** k > 1000)",
    "1 / abs(-(k ** 5) - 1)",
    "log(2 ** k + 1)",
    "sqrt(k ** 7) + log(k + 2)",
    "1 / minimum(2 ** k, 1000) + 1 / maximum(k ** 6, 1)",
    "where(k % 2 == 0, 2 ** -k, k ** 5)",
    "power(k + 2, -3) + 1 / power(3, k)",
    "table[k % 3] * (k + 1) ** -2",
    "table[minimum(2 ** k, 2)] + table[k % 100 * (k % 100) % 3]",
    "cond(k > 3, lambda: 1 / 2 ** k, lambda: 1 / (k + 1) ** 2)",
]
PYTHON = {"log": math.log, "sqrt": math.sqrt, "minimum": min, "maximum": max, "power": pow, "table": TABLE}
PYTHON |= {"where": lambda c, a, b: a if c else b, "cond": lambda c, a, b: a() if c else b()}


def traced(formula, dtype):
    names = {name: getattr(jnp, name, None) for name in PYTHON} | {"table": jnp.asarray(TABLE, dtype), "cond": lax.cond}
    return eval(f"lambda k: {formula}", names)


class Writes(Method):
    """Writes a function of the step index into x."""

    fn: object = eqx.field(static=True)

    def step(self, state, params):
        return state.advance(jnp.zeros_like(state.x) + self.fn(state.k))


@pytest.mark.slow
@pytest.mark.sample("schedule-True-float64", "step-False-float32")
@pytest.mark.parametrize(("x64", "dtype"), [(True, np.float64), (True, np.float32), (False, np.float32)])
@pytest.mark.parametrize("place", ["schedule", "step"])
def test_arithmetic_gives_pythons_values(place, x64, dtype):
    def value(fn, k):
        if place == "schedule":
            return value_at(fn, k, dtype)
        return take_step(Writes(fn), State(jnp.zeros((), dtype), k), None).x

    with jax.enable_x64(x64):
        values = jax.jit(jax.vmap(lambda k: [value(traced(f, dtype), k) for f in ARITHMETIC]))(np.int32(STEPS))
    for formula, found in zip(ARITHMETIC, values, strict=True):
        expected = [float(eval(formula, PYTHON | {"k": k})) for k in STEPS]
        kind = np.finfo(dtype)
        with np.errstate(over="ignore"):
            expected = np.array(expected, dtype)
        # Beyond the range in which a power is taken directly, the error grows with its logarithm.
        rtol = kind.eps * (
            4 if "** k" not in formula and "** (k" not in formula and "(3, k)" not in formula else kind.maxexp
        )
        np.testing.assert_allclose(found, expected, rtol=rtol, atol=4 * kind.tiny, err_msg=formula)
        assert found.dtype == dtype, formula


def test_a_large_constant_is_not_cut_down_in_a_float32_step():
    method, state = Writes(lambda k: (k + 10**10) / (k + 10**11)), State(jnp.float32(0), jnp.int32(0))
    x = jax.jit(lambda state: take_step(method, state, None).x)(state)
    assert x.dtype == np.float32 and x == np.float32(0.1)


@pytest.mark.slow
def test_a_remainder_that_is_lost_is_nan():
    values = jax.vmap(lambda k: value_at(lambda k: 2**k % 3, k, np.float64))(np.int32([5, 6, 70]))
    np.testing.assert_array_equal(values, [2, 1, np.nan])


def test_a_negative_power_inside_a_branch_names_the_remedy():
    with pytest.raises(TypeError, match=r"Write 1 / k \*\* 2"):
        value_at(lambda k: lax.cond(k > 0, lambda: k**-2, lambda: 1.0), 1, np.float64)


USES = {
    "fold_in": lambda k: jax.random.uniform(jax.random.fold_in(jax.random.key(0), 3 * k)),
    "switch": lambda k: lax.switch(k % 3, [lambda: 1.0, lambda: 2.0, lambda: 3.0]),
    "fori_loop": lambda k: lax.fori_loop(0, k * k, lambda i, total: total + i, 0.0),
    "scan": lambda k: lax.scan(lambda total, i: (total + i * k, None), 0.0, jnp.arange(3))[0],
    "checkpoint": jax.checkpoint(lambda k: 1.0 * k**2),
    "an int32 beside it": lambda k: lax.cond(k > 2, lambda: k, lambda: jnp.int32(7)),
    "a slice": lambda k: lax.dynamic_slice(jnp.arange(20.0).reshape(10, 2), (k, jnp.int32(1)), (1, 1)).sum(),
    "a hash": lambda k: k.astype(jnp.uint32) * np.uint32(2654435761) >> 8,
    "a vector": lambda k: (k ** jnp.arange(3) * 1.0).sum(),
    "optax": optax.join_schedules([optax.linear_schedule(0, 1, 3), optax.cosine_decay_schedule(1, 9)], [3]),
}


@pytest.mark.slow
@pytest.mark.parametrize("use", USES)
def test_it_is_still_an_integer(use):
    steps, fn = np.arange(6, dtype=np.int32), USES[use]
    found = jax.jit(jax.vmap(lambda k: take_step(Writes(fn), State(jnp.zeros(()), k), None).x))(steps)
    np.testing.assert_allclose(found, jax.jit(jax.vmap(fn))(steps), rtol=1e-6)


class Own(NamedTuple):
    total: jax.Array
    k: jax.Array
    x: jax.Array


class Sums(Method):
    scale: float = 1.0

    def init(self, x0, params):
        x, k = super().init(x0, params)
        return Own(jnp.zeros(()), k, x)

    def step(self, state, params):
        term = params.at(state.k).scale * (1 / (state.k + 2) ** 3 + (state.k + 1) ** -2 + 1 / 2**state.k)
        return Own(state.total + term, state.k + 1, state.x + term)


@pytest.mark.slow
def test_every_route_takes_a_users_step_alike():
    problem, x0, steps = sfp.Problem(np.eye(1), Box(-np.inf, np.inf), Point([-1.0])), np.zeros(1), 2100
    total = math.fsum(1 / (k + 2) ** 3 + (k + 1) ** -2 + 1 / 2**k for k in range(steps))
    found = {
        "solve": sfp.solve(problem, Sums(), x0, max_steps=steps).x,
        "wrapped": sfp.solve(problem, Inertial(Sums(), momentum=0), x0, max_steps=steps).x,
        "sweep": sfp.sweep(problem, Sums(), {"scale": [1.0, 2.0]}, x0, max_steps=steps).residual[0] - 1,
        "gradient": jax.grad(lambda scale: sfp.unroll(problem, Sums(scale), x0, steps).x[0])(1.0),
    }
    for route, value in found.items():
        np.testing.assert_allclose(value, total, rtol=1e-13, err_msg=route)


@pytest.mark.slow
def test_a_papers_weights_run_as_their_floating_point_spelling(rng):
    A = rng.normal(size=(4, 6))
    problem = sfp.Problem(A, Box(-1, 1), Point(A @ rng.uniform(-0.5, 0.5, 6)))
    whole, real = (
        sfp.solve(problem, Anchored(CQ(), weight=weight), tol=1e-12)
        for weight in (lambda k: 1 / 2 ** (k + 1), lambda k: 0.5 ** (k + 1))
    )
    assert whole.status == sfp.Status.FEASIBLE
    assert whole.steps == real.steps > 64

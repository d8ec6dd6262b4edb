"""Callbacks, references and random keys do in a sweep what they do in a loop of `solve`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from batches import assert_as_solve
from jax import lax
from jax.experimental import io_callback
from jax.extend.core import Primitive
from jax.interpreters import mlir
from random_steps import MOVES, Walker

import sfpjax as sfp
from sfpjax.sets import Point, Space

PROBLEM = sfp.Problem(np.eye(3), Space(), Point(0.0))
STARTS = np.random.default_rng(0).normal(size=(11, 3)) * np.geomspace(0.1, 10, 11)[:, None]
OPTIONS = {"tol": 0.5, "max_steps": 4}


def sweep(method):
    return sfp.sweep(PROBLEM, method, {"x0": STARTS}, keep_x=True, **OPTIONS)


def solve_each(method):
    return [jax.block_until_ready(sfp.solve(PROBLEM, method, x0, **OPTIONS)) for x0 in STARTS]


@pytest.mark.parametrize("ordered", [False, True])
def test_callbacks_are_neither_hoisted_nor_merged_nor_repeated(ordered):
    calls = []

    def tick():
        calls.append("tick")
        return np.float64(len(calls) % 5)

    def move(x, M, key):
        first, second = (io_callback(tick, x[0], ordered=ordered) for _ in range(2))
        return x / (2 + first + second)

    method = Walker(move, jax.random.key(0))
    runs, count = sweep(method), len(calls)
    calls.clear()
    assert_as_solve(runs, solve_each(method))
    assert count == len(calls) == 2 * runs.steps.sum()


def test_prints_come_in_the_order_of_the_runs(capsys):
    method = Walker(lambda x, M, key: jax.debug.print("{}", x) or x / 2, jax.random.key(0))
    sweep(method), jax.effects_barrier()
    printed = capsys.readouterr().out
    solve_each(method), jax.effects_barrier()
    assert printed == capsys.readouterr().out != ""


def test_a_reference_outside_the_step_counts_its_calls():
    counter = jax.new_ref(jnp.zeros(()))

    def move(x, M, key):
        counter[...] += 1
        return x / 2 + counter[...] / 1000

    runs = sweep(Walker(move, jax.random.key(0)))
    counter[...] = 0.0
    assert_as_solve(runs, solve_each(Walker(move, jax.random.key(0))))


def with_references(x, M, key):
    first, second = jax.new_ref(jnp.zeros(3)), jax.new_ref(jnp.zeros(3))
    first[...] += x
    second[0] += 0.1
    return first[...] / 2 + second[...]


def with_a_choosy_callback(x, M, key):
    def root(value):
        assert value > 0
        return np.sqrt(value)

    return x / (2 + lax.cond(x[0] > 0, lambda v: jax.pure_callback(root, v, v, vmap_method="sequential"), abs, x[0]))


halve = Primitive("halve")  # with no rule for vmap
halve.def_abstract_eval(lambda x: x)
mlir.register_lowering(halve, mlir.lower_fun(lambda x: x / 2, multiple_results=False))


@pytest.mark.parametrize("move", [with_references, with_a_choosy_callback, lambda x, M, key: halve.bind(x)])
def test_what_vmap_would_change_or_refuse(move):
    method = Walker(move, jax.random.key(0))
    assert_as_solve(sweep(method), solve_each(method))


@pytest.mark.slow
@pytest.mark.sample("threefry2x32", "rbg")
@pytest.mark.parametrize("kind", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_keys_of_every_kind_can_be_swept_and_saved(kind, tmp_path):
    keys = jax.random.split(jax.random.key(5, impl=kind), 9)
    call = {"grid": {"key": keys}, "x0": STARTS[-1], "keep_x": True, "checkpoint": tmp_path, **OPTIONS}
    runs = sfp.sweep(PROBLEM, Walker(MOVES["normal"], keys[0]), **call)
    assert_as_solve(runs, [sfp.solve(PROBLEM, Walker(MOVES["normal"], key), STARTS[-1], **OPTIONS) for key in keys])
    assert runs.identical(sfp.sweep(PROBLEM, Walker(MOVES["normal"], keys[0]), **call))

"""Sharded data, `shard_map` and a default device give the results of one device. A process of its own has two."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
import sfpjax as sfp
from sfpjax._engine import Engine
from sfpjax.methods import CQ
from sfpjax.sets import Ball
from sfpjax.sets import Box
from sfpjax.sets import LevelSet

rng = np.random.default_rng(0)
A, starts = rng.normal(size=(4, 6)), rng.normal(size=(40, 6))
level = LevelSet(lambda x, r: x @ x - r, args=9.0)
close = lambda a, b: jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), a, b)
problem = lambda A: sfp.Problem(A, Ball(0, 5), Box(1, 2))
sweep = lambda A, starts: sfp.sweep(problem(A), CQ(0.05), {"x0": starts}, keep_x=True, tol=1e-6)
expected = sweep(A, starts)

def answers(A, starts, method=CQ(0.05)):
    return jax.vmap(lambda x0: sfp.solve(sfp.Problem(A, level, Box(1, 2)), method, x0, tol=1e-6, max_steps=8).x)(starts)

for mesh in jax.make_mesh((2,), ("i",)), jax.sharding.Mesh(jax.devices(), ("i",)):
    rows = lambda array: jax.device_put(array, jax.NamedSharding(mesh, jax.P("i")))
    assert sweep(rows(A), rows(starts)).identical(expected)
    close(sfp.solve(problem(rows(A)), CQ(0.05), rows(starts[0]), tol=1e-6).x, expected.x[0].values)
    with jax.set_mesh(mesh):
        assert sweep(rows(A), rows(starts)).identical(expected)

mesh = jax.make_mesh((2,), ("i",))
rows = lambda array: jax.device_put(array, jax.NamedSharding(mesh, jax.P("i")))
mapped = lambda fn: jax.shard_map(fn, mesh=mesh, in_specs=(jax.P(), jax.P("i")), out_specs=jax.P("i"))
close(mapped(answers)(A, rows(starts)), answers(A, starts))
by_default = lambda A, starts: answers(A, starts, None)
close(jax.jit(mapped(by_default))(A, rows(starts)), by_default(A, starts))
slopes = lambda fn: jax.jit(jax.grad(lambda *args: fn(*args).sum(), (0, 1)))
with jax.set_mesh(mesh):
    sharded = slopes(mapped(answers))(A, rows(starts))
close(sharded, slopes(answers)(A, starts))

used, call = set(), Engine._call
Engine._call = lambda *args: used.update((shift := call(*args)).pool.lanes[0].devices()) or shift
with jax.default_device(jax.devices()[1]):
    assert sweep(jnp.asarray(A), starts).identical(expected)
assert used == {jax.devices()[1]}
"""


def test_on_two_devices(same_compiler):
    subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | same_compiler | {"JAX_PLATFORMS": "cpu"}, check=True
    )

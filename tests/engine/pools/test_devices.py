"""Several devices. Their number is fixed when JAX starts, so each case is a process."""

import json
import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import json, sys
import jax
import numpy as np

jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
jax.config.update("jax_enable_x64", True)
import sfpjax as sfp
from batches import ball_and_box
from sfpjax._engine import Engine

used, call = set(), Engine._call

def noted(*args):
    result = call(*args)
    used.update(device.id for device in result.pool.lanes[0].devices())
    return result

Engine._call = noted
sfp._engine._pools._engine.count_cores = lambda: 2
problem, x0 = ball_and_box()
results = {}
for count in (3, 500):
    used.clear()
    starts = np.linspace(1, 2, count)[:, None] * x0
    runs = sfp.sweep(problem, sfp.methods.LinearizedDR(), {"x0": starts}, keep_x=True)
    results[count] = {"x": runs.x.values.tolist(), "devices": sorted(used)}
print(json.dumps(results))
"""


def run_on(devices, same_compiler):
    env = os.environ | same_compiler | {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_PLATFORMS": "cpu"}
    return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT, str(devices)], env=env))


def test_several_devices_all_work_and_give_the_answers_of_one(same_compiler):
    one, three = run_on(1, same_compiler), run_on(3, same_compiler)
    assert [three[count]["x"] == one[count]["x"] for count in one] == [True, True]
    assert [one["500"]["devices"], three["500"]["devices"]] == [[0], [0, 1, 2]]

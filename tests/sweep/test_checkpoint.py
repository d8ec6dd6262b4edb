"""Resuming: after an interruption, a kill, a full disk or a torn file, and never with another sweep's runs."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from batches import ball_and_box

import sfpjax as sfp
from sfpjax._engine._pools._dispatch import RunQueue
from sfpjax.methods import CQ, AdaptiveCQ, LinearizedDR
from sfpjax.sets import Ball, Box, LevelSet

PROBLEM, X0 = ball_and_box()
GRID = {"theta": np.linspace(0.1, 1.9, 30), "rho": np.linspace(0.1, 1.9, 30)}
CALL = {"problem": PROBLEM, "method": LinearizedDR(), "grid": GRID, "x0": X0, "tol": 1e-6, "keep_x": True}


@pytest.fixture
def started(monkeypatch):
    """The numbers of the runs that sweeps start. Every portion of results becomes a chunk."""
    numbers, take = [], RunQueue.take
    monkeypatch.setattr(RunQueue, "take", lambda *args: numbers.extend(taken := take(*args)) or taken)
    monkeypatch.setattr("sfpjax._sweep._checkpoint._LONGEST_WAIT", 0)
    return numbers


def saved_runs(*chunks):
    return sorted(number for chunk in chunks for number in np.load(chunk)["runs"])


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def test_a_finished_checkpoint_runs_nothing(tmp_path, started):
    whole = sfp.sweep(**CALL)
    assert sfp.sweep(**CALL, checkpoint=tmp_path / "new" / "folder").identical(whole)
    started.clear()
    assert sfp.sweep(**CALL, checkpoint=tmp_path / "new" / "folder").identical(whole)
    assert not started


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: bytes(len(b)), lambda b: b[:-900] + b"?" * 8 + b[-892:]],
    ids=["cut short", "empty", "zeroed", "overwritten"],
)
def test_a_torn_chunk_costs_only_its_own_runs(tmp_path, started, damage):
    whole = sfp.sweep(**CALL, checkpoint=tmp_path)
    chunk = max(tmp_path.glob("chunk-*"), key=lambda path: path.stat().st_size)
    lost = saved_runs(chunk)
    chunk.write_bytes(damage(chunk.read_bytes()))
    started.clear()
    assert sfp.sweep(**CALL, checkpoint=tmp_path).identical(whole)
    assert started == lost != list(range(900))


@pytest.mark.parametrize("code", [524, errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_holds_a_checkpoint(tmp_path, started, monkeypatch, code):
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", mock.Mock(side_effect=OSError(code, "no locks")))
    whole = sfp.sweep(**CALL, checkpoint=tmp_path)
    started.clear()
    (anothers := tmp_path / ".partial-0.npz").touch()
    assert sfp.sweep(**CALL, checkpoint=tmp_path).identical(whole)
    assert not started and anothers.exists()


def test_a_full_disk_loses_no_result_and_leaves_no_debris(tmp_path, started, monkeypatch):
    whole, fsync = sfp.sweep(**CALL), os.fsync

    def fills_up(descriptor):
        if list(tmp_path.glob("chunk-*")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="No space left") as caught:
        patch.setattr(os, "fsync", fills_up)
        assert sfp.sweep(**CALL, checkpoint=tmp_path).identical(whole)
    assert (len(caught), list(tmp_path.glob(".partial*"))) == (1, [])
    saved = saved_runs(*tmp_path.glob("chunk-*"))
    started.clear()
    assert sfp.sweep(**CALL, checkpoint=tmp_path).identical(whole)
    assert sorted(saved + started) == list(range(900))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"problem": sfp.Problem(PROBLEM.A.matrix + 1e-15, PROBLEM.C, PROBLEM.Q)}, r"problem's A\.matrix"),
        ({"problem": sfp.Problem(PROBLEM.A, Ball(PROBLEM.C.center, 2), PROBLEM.Q)}, r"C\.radius \(1\.0 there, 2\.0"),
        ({"method": LinearizedDR(beta=0.4)}, r"method's beta \(0\.5 there, 0\.4 here"),
        ({"method": AdaptiveCQ(), "grid": {"rho": [1.0]}}, "grid's keys.*AdaptiveCQ"),
        ({"grid": GRID | {"rho": GRID["rho"][::-1]}}, "grid's values of rho"),
        ({"x0": X0 + 1}, "start"),
        ({"tol": 1e-5}, "tol"),
        ({"max_steps": 9}, "max_steps"),
        ({"keep_x": False}, "keep_x"),
        ({"problem": ball_and_box(dtype=np.float32)[0], "tol": 1e-3}, r"precision \(float64 there, float32 here"),
    ],
)
def test_another_sweep_is_refused_and_the_folder_untouched(tmp_path, change, named):
    sfp.sweep(**CALL, checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=named):
        sfp.sweep(**CALL | change, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def with_functions(folder, radius=2.0, late=1.0, first=1.0):
    """The constants hide in closures, and `late` matters only after the first steps."""
    level = LevelSet(lambda x: x @ x - radius**2)
    problem = sfp.Problem(scipy.sparse.csr_array([[1.0, 2.0], [0.0, 1.0]]), level, Box(1.0, 2.0))
    method = CQ(lambda k: jnp.where(k < 500, first, late) / 10)
    return sfp.sweep(problem, method, {"x0": [[3.0, 4.0], [-5.0, 1.0]]}, tol=1e-8, checkpoint=folder)


@pytest.mark.slow
def test_functions_are_compared_by_what_they_do(tmp_path, started):
    first = with_functions(tmp_path)
    started.clear()
    assert with_functions(tmp_path).identical(first)
    assert not started
    with pytest.raises(ValueError, match="a level function"):
        with_functions(tmp_path, radius=2.5)
    with pytest.raises(ValueError, match="a schedule"):
        with_functions(tmp_path, late=0.5)


@pytest.mark.thorough
def test_a_checkpoint_of_format_1_opens_under_other_versions(tmp_path, started, monkeypatch):
    shutil.copytree(Path(__file__).with_name("checkpoint-format-1"), tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(sfp, "__version__", "99")
    runs = with_functions(tmp_path)
    assert not started
    assert (runs.status == sfp.Status.FEASIBLE).all()
    with pytest.raises(ValueError, match="first steps lead elsewhere"):
        with_functions(tmp_path, first=0.5)


def test_a_later_format_or_a_file_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("sfpjax._sweep._checkpoint.FORMAT", 2)
        sfp.sweep(**CALL, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="format 2; upgrade"):
        sfp.sweep(**CALL, checkpoint=tmp_path)
    with pytest.raises(NotADirectoryError, match="is a folder"):
        sfp.sweep(**CALL, checkpoint=next(tmp_path.glob("chunk-*")))


LONG_SWEEP = """
import signal, sys
import jax, numpy as np
import sfpjax as sfp

signal.signal(signal.SIGINT, signal.default_int_handler)
jax.config.update("jax_enable_x64", True)
example = sfp.examples.hu_1(20, 50)
grid = {"theta": np.linspace(0.1, 1.9, 150), "rho": np.linspace(0.1, 1.9, 150)}
folder = sys.argv[1] or None
runs = sfp.sweep(example.problem, sfp.methods.LinearizedDR(), grid, example.x0, tol=1e-9, checkpoint=folder)
print(*(runs[name].values.tobytes().hex() for name in runs))
"""


@pytest.mark.slow
def test_ctrl_c_then_kill_then_two_processes_at_once_give_the_unbroken_result(tmp_path, tmp_path_factory):
    cache = tmp_path_factory.mktemp("compiled")  # so that only the first of the five processes compiles
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def launch(folder):
        command = [sys.executable, "-c", LONG_SWEEP, str(folder)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=env)

    for how in (signal.SIGINT, signal.SIGKILL):
        chunks, process = set(tmp_path.glob("chunk-*")), launch(tmp_path)
        while set(tmp_path.glob("chunk-*")) == chunks and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(how)
        process.communicate()
        assert process.returncode == -how
    assert 0 < len(saved_runs(*tmp_path.glob("chunk-*"))) < 150**2
    first, second, unbroken = (process.communicate()[0] for process in [launch(tmp_path), launch(tmp_path), launch("")])
    assert len({first, second, unbroken}) == 1
    assert saved_runs(*tmp_path.glob("chunk-*")) == list(range(150**2))

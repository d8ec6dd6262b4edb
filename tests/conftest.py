import gc
import os
from fnmatch import fnmatchcase
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)  # tracing makes many small objects, and JAX's caches make each collection slow


# Tests spend most of their time compiling tiny programs, and these flags save a third or more. They hold for this
# process alone: notebooks, commands and the engine's kernels compile as for users. With XLA_FLAGS set, all tests do.
QUICK = "--xla_backend_optimization_level=0" + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
XLA_FLAGS = os.environ.get("XLA_FLAGS", QUICK)
with mock.patch.dict(os.environ, XLA_FLAGS=XLA_FLAGS):
    jax.block_until_ready(jax.numpy.ones(2) + 1)  # XLA reads its flags once


def pytest_addoption(parser):
    parser.addoption("--all-cases", action="store_true", help="also run thorough tests, and what `sample` leaves out")
    parser.addoption("--seeds", metavar="FIRST:END", help="the seeds of the random tests, in place of their first few")


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would start with the files of most tests, which are not the longest


def pytest_generate_tests(metafunc):
    if marker := metafunc.definition.get_closest_marker("seeds"):
        given = metafunc.config.getoption("seeds")
        metafunc.parametrize("seed", range(*map(int, given.split(":") if given else marker.args)))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Leave out the extra cases, and put files with slow tests first, so that workers end together."""
    for item in filter(lambda item: item.get_closest_marker("thorough"), items):
        item.add_marker("slow")
        item.add_marker("extra")
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path not in slow)
    if config.getoption("seeds") or any("::" in argument for argument in config.args):
        return
    given, used = set(), set()
    for item in items:
        if sample := item.get_closest_marker("sample"):
            patterns = {(item.nodeid.partition("[")[0], pattern) for pattern in sample.args}
            matched = {(test, pattern) for test, pattern in patterns if fnmatchcase(item.callspec.id, pattern)}
            given, used = given | patterns, used | matched
            if not matched:
                item.add_marker("extra")
    if given - used:
        raise pytest.UsageError(f"These samples name no case: {sorted(given - used)}")
    if not config.getoption("all_cases"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("extra")])
        items[:] = [item for item in items if not item.get_closest_marker("extra")]


@pytest.fixture(scope="session")
def same_compiler():
    """The environment in which another process gives the same bits as this one."""
    return {"XLA_FLAGS": XLA_FLAGS}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def data():
    """The folder of public problems, which is not part of the repository."""
    folder = os.environ.get("SFPJAX_DATA")
    if not folder:
        pytest.skip("SFPJAX_DATA does not name the folder of public test problems")
    return Path(folder)

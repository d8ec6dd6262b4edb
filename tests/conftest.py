import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)  # tracing makes many small objects, and JAX's caches make each collection slow


@pytest.fixture(autouse=True, scope="module")
def quick_compilation(request):
    """Tests of the mathematics spend their time compiling tiny programs. All others run the code that users get."""
    jax.config.update("jax_disable_most_optimizations", request.path.parent.name in ("gradients", "methods"))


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

from unittest import mock

import pytest

from sfpjax._engine._pools import _plan
from sfpjax._tracing import _compiled

DEFAULTS = {"xla_backend_optimization_level": 3} | {name: True for name, _ in _compiled._QUICK_EMITTERS}


@pytest.fixture(scope="module", autouse=True)
def optimized_kernels():
    """The engine leans on what XLA's optimizer does and leaves alone, so its kernels compile here as for users."""
    options = _plan._cpu_options
    with (
        mock.patch.object(_plan, "_cpu_options", lambda *args: DEFAULTS | options(*args)),
        mock.patch.object(_compiled, "_kept", {}),
    ):
        yield

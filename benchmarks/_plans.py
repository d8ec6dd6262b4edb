"""The engine's plan for a sweep, without running it."""

from collections.abc import Callable
from typing import Any
from unittest import mock

from sfpjax._engine._pools import _engine
from sfpjax._engine._pools._plan import Plan, plan_for


class _PlannedError(Exception):
    """Ends a sweep once its plan is made."""


def plan_of(sweep: Callable[[], Any], backend: str) -> Plan:
    """The plan that a sweep would make for one core or device."""

    def stop(batch: Any, _: str, lanes: int | None, ways: int) -> Plan:
        raise _PlannedError(plan_for(batch, backend, lanes, 1))

    with mock.patch.object(_engine, "plan_for", stop):
        try:
            sweep()
        except _PlannedError as stopped:
            return stopped.args[0]
    raise AssertionError("The sweep made no plan.")

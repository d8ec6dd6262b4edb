"""Pools of lanes, and the threads or Dask workers that drive them."""

from sfpjax._engine._pools._dispatch import dask_executor, dispatch, local_executor
from sfpjax._engine._pools._engine import Engine

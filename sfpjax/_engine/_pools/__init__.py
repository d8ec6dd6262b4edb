"""Pools of lanes, and the threads or Dask workers that drive them."""

from sfpjax._engine._pools._dispatch import Crew, cluster_crew, dispatch, local_crew
from sfpjax._engine._pools._engine import Engine

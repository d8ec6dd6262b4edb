"""The batch engine: many runs of any method, in pools of lanes that are refilled as runs finish."""

from sfpjax._engine._pools import Engine, dask_executor, dispatch, local_executor
from sfpjax._engine._rewriting import Batch, Columns

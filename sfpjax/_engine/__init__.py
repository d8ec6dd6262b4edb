"""The batch engine: many runs of any method, in pools of lanes that are refilled as runs finish."""

from sfpjax._engine._pools import Crew, Engine, cluster_crew, dispatch, local_crew
from sfpjax._engine._rewriting import Batch, Columns

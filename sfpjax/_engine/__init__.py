"""The batch engine: many runs of any method, in pools of lanes that are refilled as runs finish."""

from sfpjax._engine._batch import Batch, Columns
from sfpjax._engine._dispatch import Crew, dispatch, local_crew
from sfpjax._engine._engine import Engine

__all__ = ["Batch", "Columns", "Crew", "Engine", "dispatch", "local_crew"]

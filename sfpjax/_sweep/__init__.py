"""Sweeps over grids and basin maps, as labelled results."""

from sfpjax._sweep._basin import basin_map
from sfpjax._sweep._sweep import sweep

__all__ = ["basin_map", "sweep"]

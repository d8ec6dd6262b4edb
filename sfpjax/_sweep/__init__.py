"""Sweeps over grids and basin maps, as labelled results."""

from sfpjax._sweep._basin import basin_map, start_at
from sfpjax._sweep._best import Choice, best, isolated_run, nearby_text, recommend
from sfpjax._sweep._divergence import diverged
from sfpjax._sweep._instances import spread_out
from sfpjax._sweep._paths import along
from sfpjax._sweep._ranking import (
    DECIBELS,
    STARTS,
    Index,
    case_dims,
    costs,
    has_values,
    index_of,
    least,
    median_runs,
    median_text,
    outcome,
    require_runs,
    setting,
    succeeded,
    texts_at,
    values_at,
)
from sfpjax._sweep._results import Results
from sfpjax._sweep._runs import row
from sfpjax._sweep._sweep import sweep

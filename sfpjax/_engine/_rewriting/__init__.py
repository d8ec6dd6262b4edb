"""One traced run, cut into stages and rewritten for many lanes."""

from sfpjax._engine._rewriting._columns import run_as_columns, worth_transposing
from sfpjax._engine._rewriting._costs import Counts, cost, counts, largest_lane_array, most_entries, size_in_bytes
from sfpjax._engine._rewriting._loops import with_guarded_loops
from sfpjax._engine._rewriting._reuse import with_stored_values
from sfpjax._engine._rewriting._scalars import on_scalars
from sfpjax._engine._rewriting._stages import Batch, Columns, Stages, cut_into_stages, uncut
from sfpjax._engine._rewriting._waits import without_waits

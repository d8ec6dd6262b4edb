"""The default solver and its machinery."""

from sfpjax.methods._default._accelerated import AcceleratedCQ
from sfpjax.methods._default._auto import Auto, Relay, RelayParams, relay_for
from sfpjax.methods._default._graph_splitting import GraphSplitting, factor_side
from sfpjax.methods._default._interior import MOST_STEPS, InteriorPoint
from sfpjax.methods._default._scaling import balanced_units

"""The default solver and its machinery."""

from sfpjax.methods._default._accelerated import AcceleratedCQ
from sfpjax.methods._default._auto import Auto
from sfpjax.methods._default._graph_splitting import GraphSplitting
from sfpjax.methods._default._handover import handover_step
from sfpjax.methods._default._interior import InteriorPoint
from sfpjax.methods._default._scaling import balanced_units

"""Pictures of results. Each function returns a matplotlib figure, to show or to `savefig`."""

from sfpjax.plot._basins import basins
from sfpjax.plot._convergence import convergence
from sfpjax.plot._heatmap import heatmap

__all__ = ["basins", "convergence", "heatmap"]

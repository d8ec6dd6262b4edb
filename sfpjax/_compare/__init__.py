"""Several methods on one problem, side by side."""

from sfpjax._compare._compare import compare
from sfpjax._compare._comparison import Comparison

__all__ = ["Comparison", "compare"]

"""Several methods side by side, on one problem or a suite."""

from sfpjax._compare._compare import compare
from sfpjax._compare._comparison import Comparison

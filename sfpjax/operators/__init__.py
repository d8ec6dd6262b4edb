"""Operators. `A @ x` applies one and, if it is linear, `A.H @ y` its adjoint.

Names outside `__all__` are for the package's other folders.
"""

from sfpjax.operators._base import Adjoint, NotLinearError, Operator
from sfpjax.operators._combine import Compose, Difference, Stack, as_operator
from sfpjax.operators._entries import Triplets, as_matrix, probed_terms, small_entries, to_scipy
from sfpjax.operators._linear import Linear, check_adjoint
from sfpjax.operators._mapped import Columnwise, all_of
from sfpjax.operators._matrices import Dense, Diagonal, Identity
from sfpjax.operators._nonlinear import Jacobian, Nonlinear, linearized, probed_slopes
from sfpjax.operators._norm import gram_spectrum, operator_norm
from sfpjax.operators._rows import RowBlocks, on_shape, row_blocks
from sfpjax.operators._sparse import Pattern, Sparse, padded_alike, stackable, without_patterns

__all__ = [
    "Compose",
    "Dense",
    "Diagonal",
    "Identity",
    "Linear",
    "Nonlinear",
    "Operator",
    "Sparse",
    "Stack",
    "check_adjoint",
]

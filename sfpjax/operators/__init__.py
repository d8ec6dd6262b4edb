"""Linear operators. `A @ x` applies one and `A.H @ y` its adjoint.

Names outside `__all__` are for the package's other folders.
"""

from sfpjax.operators._base import Adjoint as Adjoint, Operator
from sfpjax.operators._combine import Compose, Difference as Difference, Stack, as_operator as as_operator
from sfpjax.operators._linear import Linear, check_adjoint
from sfpjax.operators._matrices import Dense, Diagonal, Identity
from sfpjax.operators._norm import gram_spectrum as gram_spectrum, operator_norm as operator_norm
from sfpjax.operators._sparse import Sparse
from sfpjax.operators._terms import probed_terms as probed_terms, small_entries as small_entries
from sfpjax.operators._triplets import (
    Triplets as Triplets,
    as_matrix as as_matrix,
    is_explicit as is_explicit,
    stored_entries as stored_entries,
    to_scipy as to_scipy,
)

__all__ = [
    "Compose",
    "Dense",
    "Diagonal",
    "Identity",
    "Linear",
    "Operator",
    "Sparse",
    "Stack",
    "check_adjoint",
]

"""Linear operators. `A @ x` applies one and `A.H @ y` its adjoint.

Names outside `__all__` are for the package's other folders.
"""

from sfpjax.operators._base import Adjoint, Operator, as_input, prepared_norm
from sfpjax.operators._combine import Compose, Difference, Stack, as_operator
from sfpjax.operators._entries import Triplets, as_matrix, probed_terms, small_entries, to_scipy
from sfpjax.operators._linear import Linear, check_adjoint
from sfpjax.operators._matrices import Dense, Diagonal, Identity
from sfpjax.operators._norm import gram_spectrum, operator_norm
from sfpjax.operators._sparse import Pattern, Sparse, sparsity_pattern, stackable, without_patterns

__all__ = ["Compose", "Dense", "Diagonal", "Identity", "Linear", "Operator", "Sparse", "Stack", "check_adjoint"]

"""Linear operators. `A @ x` applies one and `A.H @ y` its adjoint."""

from sfpjax.operators._base import Operator
from sfpjax.operators._combine import Compose, Stack
from sfpjax.operators._linear import Linear, check_adjoint
from sfpjax.operators._matrices import Dense, Diagonal, Identity
from sfpjax.operators._sparse import Sparse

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

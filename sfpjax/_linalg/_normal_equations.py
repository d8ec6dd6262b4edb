"""Least squares on the graph {w = (x, Mx)} of a real matrix, for weights that change at every step."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from sfpjax._linalg._cholesky import Cholesky
from sfpjax._linalg._conjugate_gradients import refined_solve
from sfpjax._linalg._gram import Gram
from sfpjax._linalg._sparse import SparseCholesky, sparse_analysis
from sfpjax.operators import Dense, Operator, Triplets

_MAX_STEPS = {"exact": 6, "sampled": 32}  # of conjugate gradients, by the kind of factor that preconditions them
_SPARSE_SHARE = 1e-8  # of the tolerance: a sparse solve costs much beside its factor, and more digits save no step


class NormalEquations(eqx.Module):
    """What all weights share. M itself is passed to `factorize`, so that a method's parameters hold it once."""

    solver: Cholesky | SparseCholesky
    squared_lengths: Array  # of M's rows, by which they are sampled

    def __init__(self, M: Dense | Triplets, units_of_x: Array) -> None:
        self.solver = SparseCholesky(M) if sparse_analysis(M) else Cholesky(M)
        self.squared_lengths = lax.stop_gradient(M)._magnitudes(units_of_x.dtype, 2)._apply(units_of_x**2)

    def factorize(self, M: Operator, weights: Array) -> Callable[[Array, Array | float], Array]:
        """The function that takes (g, tol) to the w = (x, Mx) that minimizes ½⟨w, weights·w⟩ + ⟨g, w⟩.

        The weights of x must be positive. With a sparse or sampled factor, the value may exceed the least by `tol`.
        """
        of_x, of_rows = jnp.split(weights, [M.shape[1]])
        if tall := M.shape[0] > M.shape[1]:
            gram = Gram(M._adjoint, M._apply, of_x, of_rows)
        else:
            of_rows = jnp.maximum(of_rows, float(jnp.finfo(weights.dtype).tiny) ** 0.5)
            over_x = 1 / of_x
            gram = Gram(M._apply, M._adjoint, 1 / of_rows, over_x)
        sample = self.solver.sample(of_rows * self.squared_lengths) if isinstance(self.solver, Cholesky) else None
        precondition = self.solver.factorize(gram if sample is None else gram._replace(weights=of_rows * sample))

        def refined(v: Array, tol: Array | float) -> tuple[Array, Array]:
            if isinstance(self.solver, SparseCholesky):
                return refined_solve(gram, v, precondition, _MAX_STEPS["exact"], _SPARSE_SHARE * tol, exact=True)
            limits = (_MAX_STEPS["exact"], 0.0) if sample is None else (_MAX_STEPS["sampled"], tol)
            return refined_solve(gram, v, precondition, *limits)

        def solve(g: Array, tol: Array | float) -> Array:
            for_x, for_rows = jnp.split(g, [M.shape[1]])
            if tall:
                return jnp.concatenate(refined(-for_x - M._adjoint(for_rows), tol))
            right_side = for_rows * gram.diagonal - M._apply(for_x * over_x)
            multiplier, pulled_back = refined(right_side, tol)
            # Mx comes from the multiplier: the round-off of a product would be magnified by large weights.
            return jnp.concatenate([-(for_x + pulled_back) * over_x, (multiplier - for_rows) * gram.diagonal])

        return solve

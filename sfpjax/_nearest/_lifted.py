"""All the constraints as one, Mx ∈ K: M stacks a copy of x or Ax for each set, and K is the product of the sets."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._core import Pair, as_real, inner, real_size
from sfpjax._problem import Inequalities, Problem, both_sets, counts, origin, project, spread, times, total
from sfpjax.sets import Space, average_within_blocks

_WEIGHT = 1.8  # r for a row of length 1; the distance to the point has the weight 1
_PROBES = 16  # random vectors, to estimate the row lengths of a large matrix-free A


class Lifted(eqx.Module):
    """M and K for a prepared problem. A C that is the whole space gets an empty copy, and so costs nothing."""

    problem: Problem
    units: Pair  # dividing a copy by these makes it a distance in x. Only rows are scaled: the norm of x is the user's
    weights: Pair  # the penalty parameters r. The multiplier at z is λ = r(z − P(z))

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        x, image = origin(problem)
        lengths = _row_lengths(problem)
        self.units = Pair(jax.tree.map(lambda _: jnp.ones((), lengths.dtype), x), lengths)
        # Most rows of a tall A are inactive, and together they would slow x down, so each weighs less.
        tallness = max(real_size(image) / real_size(x), 1) ** 0.5
        each = jax.tree.map(lambda n, unit: _WEIGHT / n / unit**2, counts(both_sets(problem)), self.units)
        self.weights = Pair(each.x, each.y / tallness)

    @property
    def is_free(self) -> bool:
        """Whether only Ax is constrained."""
        return isinstance(self.problem.C, Space)

    def copies(self, pair: Pair) -> Pair:
        """The copies of a pair (x, Ax)."""
        return self._kept(spread(both_sets(self.problem), pair))

    def from_bounds(self, system: Inequalities, multipliers: Array) -> Pair:
        """λ, from the multipliers of a polyhedron's bounds."""
        return self._kept(system.directions(multipliers))

    def _kept(self, copies: Pair) -> Pair:
        return Pair(copies.x.ravel()[:0], copies.y) if self.is_free else copies

    def total(self, copies: Pair) -> Pair:
        """The sums of the copies of x and of Ax."""
        sums = total(both_sets(self.problem), copies)
        return Pair(self.problem._zeros(), sums.y) if self.is_free else sums

    def apply(self, x: PyTree) -> Pair:
        """Mx."""
        return self.copies(Pair(x, self.problem.A._apply(x)))

    def adjoint(self, copies: Pair) -> PyTree:
        """M* of the copies."""
        sums = self.total(copies)
        return sums.x + self.problem.A._adjoint(sums.y)

    def project(self, copies: Pair) -> Pair:
        """P_K of the copies."""
        return project(both_sets(self.problem), copies)


def norms(*vectors: PyTree) -> Array:
    """The norm of each, in one pass that compiles once. They share a guard against overflow and underflow."""
    flat = [as_real(vector)[0] for vector in vectors]
    rows = jnp.stack([jnp.pad(row, (0, max(map(len, flat)) - len(row))) for row in flat])
    largest = jnp.abs(rows).max(initial=jnp.finfo(rows.dtype).tiny)
    return largest * jnp.sqrt(jnp.einsum("ij,ij->i", rows / largest, rows / largest, precision="highest"))


def weighted_norm(copies: Pair, weights: Pair) -> Array:
    """√⟨copies, weights · copies⟩."""
    return jnp.sqrt(inner(copies, times(weights, copies)))


def _row_lengths(problem: Problem) -> Array:
    """The lengths of A's rows, averaged where a set needs one unit for several; 1 for an empty row."""
    A, zero = lax.stop_gradient(problem.A), problem._zeros()
    if A._structure().has_entries:
        ones = jax.tree.map(lambda part: jnp.ones_like(part.real), zero)
        squares = A._magnitudes(problem._dtype, power=2)._apply(ones).real
    else:
        flat, unflatten = as_real(zero)
        probes = jax.random.normal(jax.random.key(0), (_PROBES, flat.size), flat.dtype)
        squares = jnp.mean(jnp.abs(lax.map(lambda probe: A._apply(unflatten(probe)), probes)) ** 2, axis=0)
    squares = average_within_blocks(problem.Q, squares)
    return jnp.sqrt(jnp.where((squares > 0) & (squares < jnp.inf), squares, 1))

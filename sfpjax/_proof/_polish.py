"""From an interior-point method's multipliers to a certificate."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._core import inner, ratio, when_any
from sfpjax._linalg import NormalEquations
from sfpjax._problem import SIGNS, Inequalities
from sfpjax._proof._certificate import Candidate, balanced, judge, no_candidate, sizes_of

_ROUNDS = 8
_VANISHED = 1e-3  # of a multiplier, after one round


def polish(
    system: Inequalities, equations: NormalEquations, units: Array, multipliers: Array, binding: Array, due: Array
) -> Candidate:
    """A certificate from the multipliers as they are or, failing that, from the binding ones once they balance.

    The check judges each entry of the imbalance on its own scale. So each round makes the least *relative* change that
    balances, and a multiplier which that all but cancels is 0 from then on.
    """
    problem, info = system.problem, jnp.finfo(multipliers.dtype)
    sizes, row_sizes = sizes_of(problem), system.matrix._magnitudes(problem._dtype)
    noise, floor = float(info.eps) ** 0.8, float(info.tiny) ** 0.25

    # Of two opposite bounds only the net multiplier counts, unless they cross.
    crossed = system.present.all(0) & (system.bounds.sum(0) < 0)
    z = jnp.where(system.present, multipliers, 0)
    z = jnp.where(crossed, z, z - z.min(0))
    z = ratio(z, jnp.max(z * units, initial=0))

    def rebalanced(z: Array) -> Array:
        z = jnp.where((binding | binding[::-1]) & (z * units > noise), z, 0)
        of_x, of_rows = system.split(z.sum(0))
        terms = of_x + row_sizes._adjoint(of_rows)
        padding = jnp.zeros_like(of_rows)
        weights = (z**2).sum(0) + jnp.concatenate([noise * terms**2 + floor / system.split(units)[0] ** 2, padding])
        error = jnp.concatenate([system.adjoint((SIGNS * z).sum(0)), padding])
        factor = 1 + SIGNS * z * equations.factorize(system.matrix, weights)(error, 0.0)
        return jnp.where(factor > _VANISHED, z * factor, 0)

    def one_round(carry: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        z, count, _ = carry
        z = when_any(count > 0, lambda: rebalanced(z), z)
        return z, count + 1, judge(problem, sizes, balanced(problem, system.directions(z)))

    def goes_on(carry: tuple[PyTree, ...]) -> Array:
        z, count, candidate = carry
        return due & ~candidate.proven & (count <= _ROUNDS) & (inner(system.bounds, z) < 0)

    return lax.while_loop(goes_on, one_round, (z, jnp.int32(0), no_candidate(problem)))[-1]

"""The sizes of the terms in an operator's rows, for tolerances and bounds on round-off."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from sfpjax._core import irregular, ratio
from sfpjax.operators._base import Operator

_PROBES = 4


def small_entries(A: Operator, ones: PyTree) -> Array:
    """The harmonic mean of each row's entries that are not 0, on which a huge one has little effect."""
    dtype = jax.tree.leaves(ones)[0].dtype
    return ratio(A._magnitudes(dtype, 0)._apply(ones), A._magnitudes(dtype, -1)._apply(ones))


def probed_terms(A: Operator, x: PyTree) -> Array:
    """An estimate of |A||x| where the entries are unknown, from products with random-like parts x = u + v.

    Row i gets max(|Ax|, |Au|, |Au + Av − Ax|/eps)ᵢ. The last term measures the round-off really made, which in a fast
    transform reaches rows whose own terms are all 0.
    """
    whole = A._apply(x)
    eps = float(jnp.finfo(whole.dtype).eps)

    def probe(number: Array) -> Array:
        part = jax.tree.map(lambda leaf: leaf * irregular(leaf.shape, leaf.real.dtype, number), x)
        first, rest = jax.vmap(A._apply)(jax.tree.map(lambda a, b: jnp.stack([a, b - a]), part, x))
        return jnp.maximum(jnp.abs(first), jnp.abs(first + rest - whole) / eps)

    return jnp.maximum(jnp.abs(whole), jax.vmap(probe)(jnp.arange(1, _PROBES + 1, dtype=whole.real.dtype)).max(0))

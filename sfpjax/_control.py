"""Control flow that behaves under `vmap` and `grad`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._vectors import ratio, select

_ROOT_STEPS = 200


def when_any(due: Array, work: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """`work()` if due, else `otherwise`; a batch skips the work unless one of its runs is due.

    A plain `lax.cond` would run both branches under `vmap`, and copy a shared A once per run.
    """
    return lax.cond(unvmap_any(due), lambda: select(due, work(), otherwise), lambda: otherwise)


@jax.custom_jvp
def when_differentiating(plain: PyTree, guarded: PyTree) -> PyTree:
    """Of two ways to one value, take `guarded` only under differentiation; the other is compiled away."""
    return plain


when_differentiating.defjvp(lambda primals, tangents: (primals[1], tangents[1]))


def decreasing_root(fn: Callable[[Array], Array], guess: Array) -> tuple[Array, Array]:
    """The least t ≥ 0 with fn(t) ≤ 0, for a nonincreasing fn, and whether the search was cut short.

    Newton steps inside a bracket that starts as [0, ∞); `guess` > 0 sets the scale of its growth. The
    derivative is the implicit one, and 0 where t = 0.
    """
    zero = jnp.zeros_like(guess)
    eps = float(jnp.finfo(guess.dtype).eps)
    needed = fn(zero) > 0

    def search(f: Callable[[Array], Array], t: Array) -> tuple[Array, Array]:
        def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            t, low, high, _, count = carry
            value, slope = jax.jvp(f, (t,), (jnp.ones_like(t),))
            low, high = jnp.where(value > 0, t, low), jnp.where(value > 0, high, t)
            newton = t - ratio(value, slope)
            settled = (value == 0) | ((slope < 0) & (abs(newton - t) <= 4 * eps * t))
            settled |= ~(high * (1 - 4 * eps) > low) | jnp.isnan(value)
            fallback = jnp.where(jnp.isinf(high), 2 * low + lax.stop_gradient(guess), (low + high) / 2)
            following = jnp.where((low < newton) & (newton < high), newton, fallback)
            return jnp.where(settled, t, following), low, high, settled, count + 1

        start = t, zero, zero + jnp.inf, ~needed, jnp.int32(0)
        t, _, _, settled, _ = lax.while_loop(lambda c: ~c[3] & (c[4] < _ROOT_STEPS), refine, start)
        return t, (~settled).astype(t.dtype)

    t, cut_short = lax.custom_root(
        fn, zero, search, lambda linear, rhs: rhs * ratio(1.0, linear(zero + 1)), has_aux=True
    )
    return jnp.where(needed, t, 0), cut_short > 0

"""Taking a method's step, with a step index `state.k` on which arithmetic gives Python's values."""

import contextlib

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from sfpjax._tracing import with_python_integers


def take_step(method: PyTree, state: PyTree, params: PyTree) -> PyTree:
    """`method.step(state, params)`. The library calls a step that may be a user's in no other way."""
    k, (leaves, structure) = getattr(state, "k", None), jax.tree.flatten(state)
    place = next((place for place, leaf in enumerate(leaves) if leaf is k), None)
    if place is None or _is_ours(method) or not jnp.issubdtype(jnp.result_type(k), jnp.signedinteger):
        return method.step(state, params)

    def step(k: Array) -> PyTree:
        return method.step(jax.tree.unflatten(structure, [*leaves[:place], k, *leaves[place + 1 :]]), params)

    # JAX divides 32-bit integers in single precision.
    if any(leaf.dtype in (jnp.float64, jnp.complex128) for leaf in jax.tree.leaves(state.x)):
        with contextlib.suppress(TypeError):  # as from a lax.cond with k in one branch and an int32 in the other
            return with_python_integers(step, jnp.asarray(k, int), weak_type=True)
    return with_python_integers(step, jnp.asarray(k), weak_type=jax.typeof(k).weak_type)


def _is_ours(method: PyTree) -> bool:
    """The library's steps do no such arithmetic, and are spared a second tracing."""
    return getattr(getattr(type(method), "step", None), "__module__", "").startswith("sfpjax.")

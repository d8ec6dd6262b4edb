"""A fixed number of steps, differentiable in both modes with memory that grows like its square root."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._driver import Job, step
from sfpjax._names import unknown
from sfpjax._vectors import select

HISTORIES = ("residual", "proximity", "x")


def as_history(history: bool | str) -> str | None:
    """The name of what to record at each step, if anything."""
    if not isinstance(history, str):
        return "residual" if history else None
    if history not in HISTORIES:
        raise ValueError(unknown("history", history, HISTORIES))
    return history


def recorder(job: Job, history: str | None) -> Callable[[PyTree], PyTree]:
    """The function of x that `history` names."""
    if history is None:
        return lambda x: None
    return (lambda x: x) if history == "x" else getattr(job.problem, history)


def iterate(
    job: Job, state: PyTree, length: int, history: str | None, steps: Array | None = None
) -> tuple[PyTree, PyTree]:
    """The state after `length` steps, or after `steps` ≤ `length` if given, and `length` + 1 records."""
    record = recorder(job, history)
    block = max(math.isqrt(length), 1)
    # Where blocks of about this size fit exactly, no step needs a mask.
    block = next((size for size in range(block, 2 * block) if length % size == 0), block)
    masked = steps is not None or length % block != 0
    end = length if steps is None else steps

    def one_step(state: PyTree, k: Array) -> tuple[PyTree, PyTree]:
        following = step(job, state)
        return select(k < end, following, state) if masked else following, record(state.x)

    def one_block(state: PyTree, first: Array) -> tuple[PyTree, PyTree]:
        def work() -> tuple[PyTree, PyTree]:
            return lax.scan(one_step, state, first + jnp.arange(block))

        def skip() -> tuple[PyTree, PyTree]:
            return state, jax.tree.map(lambda r: jnp.broadcast_to(r, (block, *r.shape)), record(state.x))

        return work() if steps is None else lax.cond(unvmap_any(first < steps), work, skip)

    # Reverse mode keeps the state between blocks, and recomputes one block at a time.
    state, records = lax.scan(jax.checkpoint(one_block, prevent_cse=False), state, jnp.arange(0, length, block))

    def join(blocks: Array, last: Array) -> Array:
        return jnp.concatenate([blocks.reshape(-1, *last.shape)[:length], last[None]])

    return state, jax.tree.map(join, records, record(state.x))

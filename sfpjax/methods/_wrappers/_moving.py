"""Moving the iterate of a method, which is the x of its state unless the method says otherwise."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from sfpjax._core import Pair
from sfpjax._tracing import Program, Value
from sfpjax.methods._form import capabilities, take_step


def iterate_of(method: PyTree, state: PyTree) -> PyTree:
    """The point that the method's step maps to the next."""
    x = method.iterate_of(state) if hasattr(method, "iterate_of") else state.x
    return Pair(*x) if isinstance(x, tuple) else x


def with_iterate(method: PyTree, state: PyTree, x: PyTree, params: PyTree) -> PyTree:
    """The state from which the method's next step starts at x."""
    if hasattr(method, "with_iterate"):
        return method.with_iterate(state, x, params)
    return eqx.tree_at(lambda s: jax.tree.leaves(s.x), state, jax.tree.leaves(x))


def require_movable(method: PyTree, x0: PyTree, params: PyTree, wrapper: str) -> None:
    """Refuse a method whose state would be at odds with a new x."""
    if hasattr(method, "with_iterate"):
        return
    refusal = f"{wrapper} cannot wrap {type(method).__name__}"
    if capabilities(method).separation is not None:
        raise ValueError(f"{refusal}, which accelerates itself. Wrap a plain iteration, such as CQ or Simultaneous.")
    if reason := _obstacle(method, x0, params):
        raise ValueError(f"{refusal}: {reason}. Define with_iterate(self, state, x, params) to say how it is moved.")


def _obstacle(method: PyTree, x0: PyTree, params: PyTree) -> str | None:
    """Counters, keys, velocities and records of earlier steps stay true when x moves. A kept Ax does not.

    It shows as a field that `init` computes from the start, and `step` anew from the field's own last value.
    """
    traced, state = jax.make_jaxpr(lambda x0: method.init(x0, params), return_shape=True)(x0)
    places, structure = jax.tree.flatten_with_path(state)
    numbered = jax.tree.unflatten(structure, range(len(places)))
    try:
        in_x = jax.tree.leaves(numbered.x)
    except (AttributeError, TypeError):  # a property fails on the numbers
        in_x = []
    if not in_x or not all(type(index) is int for index in in_x):
        return "its state has no field x"

    init = Program.of(traced)
    step = Program.of(jax.make_jaxpr(lambda state: take_step(method, state, params))(state))
    from_start, from_x = _reached(init, init.inputs), _reached(step, [step.inputs[index] for index in in_x])
    tied = {
        jax.tree_util.keystr(keys[:1], simple=True): None
        for index, (keys, leaf) in enumerate(places)
        if index not in in_x and _is_inexact(leaf) and init.outputs[index] in from_start
        if step.outputs[index] not in step.inputs and step.outputs[index] in _reached(step, [step.inputs[index]])
    }
    if tied:
        return f"its state holds {', '.join(tied)}, which would not follow a move of x"
    return None if from_x.intersection(step.outputs) else "its step does not start from the x of its state"


def _is_inexact(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


def _reached(program: Program, sources: list[Value]) -> set[Value]:
    """The sources, and the values that are computed from them."""
    reached = set(sources)
    for operation in program.operations:
        if reached.intersection(operation.inputs):
            reached.update(operation.outputs)
    return reached

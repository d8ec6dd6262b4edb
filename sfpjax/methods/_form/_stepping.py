"""Taking a method's step: the index that it sees, the state that it returns, and its derivative at rest."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._core import norm, select, when_differentiating
from sfpjax._tracing import with_python_integers
from sfpjax.methods._form._base import Method, Params, State, parameter_names


def take_step(method: PyTree, state: PyTree, params: PyTree) -> PyTree:
    """`method.step(state, params)`. The library calls a step that may be a user's in no other way."""
    # The library's steps need neither Python's integers nor checks, and are spared a second tracing.
    is_ours = getattr(getattr(type(method), "step", None), "__module__", "").startswith("sfpjax.")
    following = method.step(state, params) if is_ours else _users_step(method, state, params)
    if isinstance(method, Method) and method.self_adaptive and isinstance(state, State) and isinstance(params, Params):
        return following._replace(x=_with_derivative_at_rest(state, following.x, params))
    return following


def _users_step(method: PyTree, state: PyTree, params: PyTree) -> PyTree:
    try:
        return _checked_step(method, state, params)
    except (TypeError, ValueError) as error:
        if not (names := _schedules_read_as_numbers(method, state, params)):
            raise
        raise TypeError(
            f"{type(method).__name__}.step takes self.{names[0]} for a number, but a parameter may be a schedule, or "
            f"None for its default. Its value at this step is params.at(state.k).{names[0]}."
        ) from error


def _checked_step(method: PyTree, state: PyTree, params: PyTree) -> PyTree:
    """The next state, in the containers of this one: a tuple or a list will do for a pair (x, y)."""

    def layout(tree: PyTree) -> PyTree:
        def is_pair(node: PyTree) -> bool:
            return node is not tree and isinstance(node, tuple | list) and len(node) == 2

        return jax.tree.map(lambda node: tuple(map(layout, node)) if is_pair(node) else 0, tree, is_leaf=is_pair)

    following, name = _with_python_index(method, state, params), type(method).__name__
    if jax.tree.structure(layout(following)) != jax.tree.structure(layout(state)):  # type: ignore[operator]
        kind = "an array" if eqx.is_array(following) else type(following).__name__
        raise TypeError(
            f"{name}.step must return a state with the fields of the one that it was given, as state.advance(x) "
            f"does; got {kind}{' with other parts' * (type(following) is type(state))}."
        )
    following = jax.tree.unflatten(jax.tree.structure(state), jax.tree.leaves(following))
    before, after = (jax.tree.map(jnp.shape, one.x) for one in (state, following))
    if before != after:
        raise TypeError(f"{name}.step must keep the shape of x, {before}; it returned {after}.")
    return following


def _with_python_index(method: PyTree, state: PyTree, params: PyTree) -> PyTree:
    """The step, with a `state.k` on which arithmetic gives Python's values."""
    k, (leaves, structure) = getattr(state, "k", None), jax.tree.flatten(state)
    place = next((place for place, leaf in enumerate(leaves) if leaf is k), None)
    if place is None or not jnp.issubdtype(jnp.result_type(k), jnp.signedinteger):
        return method.step(state, params)

    def step(k: Array) -> PyTree:
        return method.step(jax.tree.unflatten(structure, [*leaves[:place], k, *leaves[place + 1 :]]), params)

    def with_wide_index() -> PyTree:
        return with_python_integers(step, jnp.asarray(k, int), weak_type=True)

    def is_double(state: PyTree) -> bool:
        return any(leaf.dtype in (jnp.float64, jnp.complex128) for leaf in jax.tree.leaves(state.x))

    # JAX divides 32-bit integers in single precision, and cuts a constant such as 10**10 down to them.
    with contextlib.suppress(TypeError, AttributeError):  # as from a lax.cond between k and an int32
        if is_double(state) or (jax.enable_x64.value and not is_double(jax.eval_shape(with_wide_index))):
            return with_wide_index()
    return with_python_integers(step, jnp.asarray(k), weak_type=jax.typeof(k).weak_type)


def _schedules_read_as_numbers(method: PyTree, state: PyTree, params: PyTree) -> list[str]:
    """The parameters that make a step fail unless `self` holds one number for them."""

    def works(names: list[str]) -> bool:
        try:
            fields, numbers = lambda m: [getattr(m, name) for name in names], [0.5] * len(names)
            changed = eqx.tree_at(fields, method, numbers, is_leaf=lambda node: node is None)
            jax.eval_shape(lambda: _checked_step(changed, state, params))
        except Exception:  # whatever fails here, the first error is the one to show
            return False
        return True

    names = parameter_names(method)
    if not names or not works(names):
        return []
    return [name for name in names if len(names) == 1 or not works([other for other in names if other != name])]


def _with_derivative_at_rest(state: State, x: PyTree, params: Params) -> PyTree:
    """x after a self-adaptive step, with the derivative of the last x if the two differ only by round-off.

    The length of such a step is a ratio of two round-off errors, whose derivatives would grow until they overflow.
    """
    length, p = norm(state.x), params.at(state.k)
    at_rest = (state.k > 0) & (norm(x - state.x) <= float(jnp.finfo(length.dtype).eps) ** 0.8 * length)
    for name in params.schedules:  # a step that a parameter of 0 holds still has a derivative in that parameter
        at_rest &= getattr(p, name) != 0
    frozen = lax.stop_gradient(x) + (state.x - lax.stop_gradient(state.x))
    return when_differentiating(x, select(at_rest, frozen, x))

"""What the wrappers share: their state, and reading, moving and stepping the method inside."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from sfpjax._core import Pair, require_finite
from sfpjax._problem import AnyProblem, Problem, first_point
from sfpjax.methods._form import Params, Wrapper, take_step
from sfpjax.methods._wrappers._moving import iterate_of, require_movable, with_iterate


class Nested(eqx.Module):
    """A wrapper's parameters, and what the method inside has prepared."""

    own: Params
    inner: PyTree


class WrapperState(NamedTuple):
    """The state of the method inside, the number of steps, and what the wrapper remembers."""

    inner: PyTree
    k: Array
    memory: PyTree

    @property
    def x(self) -> PyTree:
        """The answer."""
        return self.inner.x

    @property
    def bound_hits(self) -> Array | None:
        """Those of the method inside."""
        return getattr(self.inner, "bound_hits", None)


class Mover(Wrapper):
    """A wrapper that moves the iterate before or after each step of its method."""

    def prepare(self, problem: AnyProblem) -> Nested:
        own = super().prepare(problem)
        return Nested(own, self.method.prepare(own.problem))

    def init(self, x0: PyTree, params: Nested) -> WrapperState:
        x0, k = super().init(x0, params.own)
        require_movable(self.method, x0, params.inner, type(self).__name__)
        inner = self.method.init(x0, params.inner)
        return WrapperState(inner, k, self._first_memory(iterate_of(self.method, inner), params.own))

    def iterate_of(self, state: WrapperState) -> PyTree:
        """The point that the innermost method iterates."""
        return iterate_of(self.method, state.inner)

    def with_iterate(self, state: WrapperState, x: PyTree, params: Nested) -> WrapperState:
        """The state with that point moved to x."""
        return state._replace(inner=with_iterate(self.method, state.inner, x, params.inner))

    def _first_memory(self, x: PyTree, params: Params) -> PyTree:
        raise NotImplementedError

    def _stepped(self, state: WrapperState, params: Nested) -> WrapperState:
        """The state after T, the step of the method inside."""
        return WrapperState(take_step(self.method, state.inner, params.inner), state.k + 1, state.memory)


def as_point(value: PyTree, problem: Problem, name: str) -> PyTree:
    """A user's point in the type and shape of x. One number fills it."""
    zeros = problem._zeros()
    if isinstance(zeros, Pair):
        parts = value if isinstance(value, tuple | list) or jnp.ndim(value) else (value, value)
        if len(parts) != 2:
            raise ValueError(f"{name} must be a pair (x, y), as every point of a SplitEquality is.")
        value = Pair(*map(jnp.asarray, parts))
    elif isinstance(value, tuple | list):
        value = jnp.asarray(value)
    for part, zero in zip(*(v if isinstance(v, Pair) else [v] for v in (value, zeros)), strict=True):
        if np.shape(part) not in ((), zero.shape):
            raise ValueError(f"{name} must have shape {zero.shape} to fit the operator, not {np.shape(part)}.")
        if jnp.iscomplexobj(part) and not jnp.iscomplexobj(zero):
            raise ValueError(f"{name} is complex, but x is real. For a complex run, give a complex start.")
    return first_point(problem, value)


def require_point(value: PyTree, name: str) -> None:
    """Refuse what cannot be a point of any problem."""
    for part in value if isinstance(value, tuple) else [] if value is None else [value]:
        if not eqx.is_array_like(part):
            raise TypeError(f"{name} must be a point, not {value!r:.60}.")
        require_finite(part, name)

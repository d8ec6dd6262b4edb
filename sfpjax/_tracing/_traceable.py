"""Calling users' functions, and noticing when one has come to compute something else."""

import functools
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, jaxprs_in_params
from jaxtyping import PyTree

from sfpjax._tracing._fingerprint import fingerprint
from sfpjax._tracing._opaque import is_known
from sfpjax._tracing._program import Program


class Witness(NamedTuple):
    """A user's function as it was when code was compiled from it. What it captures may change at any time."""

    trace: Callable[[], object]
    traced: object

    def holds(self) -> bool:
        """Whether the function still does the same."""
        return self.trace() == self.traced


Witnesses = dict[Hashable, Witness]

_noted: ContextVar[Witnesses | None] = ContextVar("noted", default=None)


def call_users(name: str, fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`fn(*args)` with products in full precision. If JAX cannot trace it, the error names it and the remedy."""
    try:
        if (noted := _noted.get()) is not None:
            _note(noted, (fn, args))
        with jax.default_matmul_precision("highest"):
            return fn(*args)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} must use jax.numpy: NumPy, SciPy, and Python's if, max and float cannot be traced."
        ) from error


@contextmanager
def witnessing() -> Iterator[Witnesses]:
    """Collect a witness of each user's function that is called in the block."""
    noted: Witnesses = {}
    token = _noted.set(noted)
    try:
        yield noted
    finally:
        _noted.reset(token)


def pass_on(witnesses: Witnesses) -> None:
    """Tell the enclosing `witnessing` block, if there is one, that its code holds these functions."""
    if (noted := _noted.get()) is not None:
        noted.update(witnesses)


def outline(tree: PyTree) -> tuple[list[PyTree], Any, Callable[[list[PyTree]], PyTree]]:
    """A pytree's arrays, a key for all else, and the function that puts other arrays in their places."""
    leaves, structure = jax.tree.flatten(tree)
    settings = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)

    def fill(arrays: list[PyTree]) -> PyTree:
        given = iter(arrays)
        return jax.tree.unflatten(structure, [next(given) if setting is None else setting[1] for setting in settings])

    return [leaf for leaf in leaves if eqx.is_array(leaf)], (structure, settings), fill


def shapes_of(arrays: list[PyTree]) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The shapes and types that JAX gives the arrays, wherever they lie."""
    return tuple(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in map(jax.typeof, arrays))


def _note(noted: Witnesses, call: PyTree) -> None:
    arrays, rest, fill = outline(call)
    if (key := (rest, shapes := shapes_of(arrays))) not in noted:
        trace = functools.partial(_trace, fill, shapes)
        noted[key] = Witness(trace, trace())


def _trace(fill: Callable[[list[PyTree]], PyTree], shapes: tuple[jax.ShapeDtypeStruct, ...]) -> object:
    def call(*arrays: PyTree) -> PyTree:  # a new function each time, or JAX would answer from its cache
        fn, args = fill(list(arrays))
        return fn(*args)

    with witnessing(), jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(call)(*shapes)
        derivative = _traced_derivative(call, shapes) if _has_derivative_rules(traced) else None
        return [fingerprint(Program.of(one)) for one in (traced, derivative) if one is not None]


def _has_derivative_rules(traced: Any) -> bool:
    """Such a rule, as of `custom_vjp`, is a function too, and what it captures does not show in the trace."""
    return any(
        eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        or not is_known(eqn.primitive)
        or any(map(_has_derivative_rules, jaxprs_in_params(eqn.params)))
        for eqn in traced.eqns
    )


def _traced_derivative(call: Callable[..., PyTree], shapes: tuple[jax.ShapeDtypeStruct, ...]) -> ClosedJaxpr | None:
    """In reverse mode, or else in forward mode. None if the function has neither, so that no code can hold one."""

    def floats(arrays: list[PyTree]) -> PyTree:
        return eqx.filter(call(*arrays), eqx.is_inexact_array)

    def reverse(*arrays: PyTree) -> PyTree:
        result, pull_back = eqx.filter_vjp(floats, list(arrays))
        return pull_back(result)

    def forward(*arrays: PyTree) -> PyTree:
        return eqx.filter_jvp(floats, [list(arrays)], [eqx.filter(list(arrays), eqx.is_inexact_array)])

    for derivative in (reverse, forward):
        with suppress(Exception):  # a user's rule may raise anything
            return jax.make_jaxpr(derivative)(*shapes)
    return None

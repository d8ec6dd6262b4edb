"""Tracing a function of an integer so that its arithmetic gives Python's values, which never wrap.

JAX sees an ordinary integer, which can index arrays and bound loops. The traced code is then run again, and each
product or power that comes from that integer is also computed in floating point, as an `Unbounded`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal, set_current_trace, take_current_trace
from jaxtyping import Array, PyTree

from sfpjax._tracing._unbounded import FLOAT_RULES, GROWING, INTEGER_RULES, Unbounded

_NEGATIVE_POWER = "Integers cannot be raised to negative powers"
_CONTROL_FLOW = {"cond": ("branches",), "while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",), "remat2": ("jaxpr",)}
_RESHAPING = {"broadcast_in_dim", "reshape", "squeeze", "copy"}


def with_python_integers(fn: Callable[[Array], PyTree], k: Array, *, weak_type: bool = False) -> PyTree:
    """`fn(k)`, in which powers and products of the integer k do not overflow, and negative powers are fractions."""
    traced, shapes = _trace(fn, jax.ShapeDtypeStruct(k.shape, k.dtype, weak_type=weak_type))
    results, _ = _run(traced, [k], [True], [None])
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _trace(fn: Callable[[Array], PyTree], k: jax.ShapeDtypeStruct) -> tuple[Any, PyTree]:
    def with_negative_powers(k: Array) -> PyTree:
        with take_current_trace() as trace, set_current_trace(_NegativePowers(trace)):
            return fn(k)

    # A new function each time, or JAX would answer from its cache.
    for attempt in (functools.partial(fn), with_negative_powers):
        try:
            return jax.make_jaxpr(attempt, return_shape=True)(k)
        except TypeError as error:
            if _NEGATIVE_POWER not in str(error):
                raise
    raise TypeError(
        "Inside lax.cond, a loop or jit, JAX takes no negative power of an integer. Write 1 / k ** 2 for k ** -2."
    )


class _NegativePowers:
    """JAX's current trace, but for n ** -2, which JAX refuses while tracing and Python takes as a fraction."""

    def __init__(self, trace: Any) -> None:
        self.trace = trace

    def __getattr__(self, name: str) -> Any:
        return getattr(self.trace, name)

    def process_primitive(self, primitive: Any, args: Sequence[Array], params: dict[str, Any]) -> Any:
        if primitive is lax.integer_pow_p and params["y"] < 0 and _is_integer(jax.typeof(args[0])):
            with set_current_trace(self.trace):
                return jnp.true_divide(1, lax.integer_pow(args[0], -params["y"]))
        return self.trace.process_primitive(primitive, args, params)


def _run(
    traced: Any, args: Sequence[Array], from_k: Sequence[bool], unbounded: Sequence[Unbounded | None]
) -> tuple[list[Array], list[Unbounded | None]]:
    """A jaxpr's results and their `Unbounded` values, given those of the arguments, and which come from k.

    It reads the jaxpr itself, since a `Program` has lost the rules for derivatives.
    """
    jaxpr = getattr(traced, "jaxpr", traced)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(traced, "consts", ()), *args], strict=True))
    # The integers that come from k, and the floats that were just made of them.
    followed = {var: number for var, taken, number in zip(jaxpr.invars, from_k, unbounded, strict=True) if taken}

    def read(variables: Sequence[Any]) -> tuple[list[Array], list[bool], list[Unbounded | None]]:
        found = [
            (v.val, False, None) if isinstance(v, Literal) else (values[v], v in followed, followed.get(v))
            for v in variables
        ]
        return [value for value, _, _ in found], [taken for _, taken, _ in found], [number for _, _, number in found]

    powers = _powers(jaxpr.eqns)
    for place, eqn in enumerate(jaxpr.eqns):
        operands, taken, given = read(eqn.invars)
        if not any(taken):
            results, made = _bind(eqn, operands), []
        elif place in powers:
            results, made = _bind(eqn, operands), [None]
        else:
            results, made = _apply(eqn, operands, taken, given)
        if place in powers and any((power := read(powers[place]))[1]):
            made = [Unbounded.power(*_filled(power[0], power[2]), results[0])]
        values.update(zip(eqn.outvars, results, strict=True))
        followed |= {v: number for v, number in zip(eqn.outvars, made, strict=False) if number or _is_integer(v.aval)}
    results, _, made = read(jaxpr.outvars)
    return results, made


def _apply(
    eqn: Any, args: list[Array], from_k: list[bool], unbounded: list[Unbounded | None]
) -> tuple[list[Array], list[Unbounded | None]]:
    """The results of an operation on something that comes from k, and their `Unbounded` values."""
    name, none = eqn.primitive.name, [None] * len(eqn.outvars)
    on_integers = all(_is_integer(var.aval) for var in eqn.invars[name == "select_n" :])
    if name == "jit" and not (on_integers and (name := eqn.params["name"]) in ("floor_divide", "remainder")):
        return _run(eqn.params["jaxpr"], args, from_k, unbounded)
    if name in _CONTROL_FLOW:
        bodies = {key: jax.tree.map(_retraced, eqn.params[key]) for key in _CONTROL_FLOW[name]}
        return _bind(eqn.replace(params=eqn.params | bodies), args), none
    results, first = _bind(eqn, args), unbounded[0]
    if not any(unbounded) and name not in GROWING:
        return results, none
    dtype = eqn.outvars[0].aval.dtype if eqn.outvars else None
    if first and name in _RESHAPING and on_integers:
        return results, [first.map(lambda part: _bind(eqn, [part])[0])]
    if first and name == "convert_element_type" and _is_integer(eqn.outvars[0].aval) and on_integers:
        return results, [first.holding(results[0])]
    if first and name == "convert_element_type" and jnp.issubdtype(dtype, jnp.inexact):
        return _bind(eqn, [first.as_float()]), [first]
    if name in FLOAT_RULES and not on_integers and all(unbounded):
        return [FLOAT_RULES[name](*unbounded).astype(dtype)], none
    if name not in INTEGER_RULES or not on_integers:
        return results, none
    operands = [args[0], *_filled(args[1:], unbounded[1:])] if name == "select_n" else _filled(args, unbounded)
    result = INTEGER_RULES[name](*operands, *([eqn.params["y"]] if name == "integer_pow" else []))
    return ([result.wrapped], [result]) if isinstance(result, Unbounded) else ([result], none)


def _bind(eqn: Any, args: Sequence[Array]) -> list[Array]:
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def _retraced(body: Any) -> Any:
    """A branch, or the body of a loop, in which every integer argument is taken to come from k."""
    avals = [var.aval for var in getattr(body, "jaxpr", body).invars]
    traced = jax.make_jaxpr(lambda *args: _run(body, args, list(map(_is_integer, avals)), [None] * len(args))[0])(
        *avals
    )
    return traced if isinstance(traced, type(body)) else traced.jaxpr


def _filled(args: Sequence[Array], unbounded: Sequence[Unbounded | None]) -> list[Unbounded]:
    return [number or Unbounded.of(arg) for arg, number in zip(args, unbounded, strict=True)]


def _is_integer(aval: Any) -> bool:
    """Unsigned integers are left to wrap, as hashes and random numbers need."""
    return isinstance(aval, jax.core.ShapedArray) and jnp.issubdtype(aval.dtype, jnp.signedinteger)


def _powers(eqns: Sequence[Any]) -> dict[int, list[Any]]:
    """The base and the exponent of each integer power, by the place of its last operation.

    JAX spells a power out as repeated squaring, over six bits of the exponent, so it is known by that sequence.
    """
    pattern, primitives = _power_pattern(), [eqn.primitive for eqn in eqns]
    starts = (first for first in range(len(eqns)) if primitives[first : first + len(pattern)] == pattern)
    return {first + len(pattern) - 1: [eqns[first].invars[0], eqns[first + 1].invars[0]] for first in starts}


@functools.cache
def _power_pattern() -> list[Any]:
    with jax.disable_jit(False):
        jaxpr = jax.make_jaxpr(jnp.power)(1, 1).jaxpr
    last = next(place for place, eqn in enumerate(jaxpr.eqns) if jaxpr.outvars[0] in eqn.outvars)
    return [eqn.primitive for eqn in jaxpr.eqns[: last + 1]]

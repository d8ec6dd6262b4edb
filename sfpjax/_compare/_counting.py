"""Run a function while counting its marked products, inside loops and branches too.

The function is traced and replayed with a counter. As in the compiler, repeated work is merged and unused work
dropped first, so the count is of the products performed and not of those written down.
"""

from collections.abc import Callable, Hashable, Sequence
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params
from jaxtyping import Array, PyTree

from sfpjax._compare._marks import mark

Program = Any  # a jaxpr, with or without constants; the classes differ between versions of JAX
Counted = tuple[list[Array], Array]

# The operations that only call a program, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


class UncountableError(Exception):
    """The function has no marked product, or has one where the counter cannot follow."""


def counting(fn: Callable[[], PyTree]) -> tuple[PyTree, Array]:
    """`fn()`, and the marked products that it performed."""
    program, shapes = jax.make_jaxpr(fn, return_shape=True)()
    if not _has_marks(program):
        raise UncountableError
    results, products = _replay(program, [])
    return jax.tree.unflatten(jax.tree.structure(shapes), results), products


class _Operation(NamedTuple):
    equation: Any
    inputs: tuple[int, ...]
    outputs: list[int]


def _replay(program: Program, args: Sequence[Array]) -> Counted:
    operations, values, results = _flatten(program, args)
    needed, kept = set(results), []
    for operation in reversed(operations):
        if operation.equation.effects or needed.intersection(operation.outputs):
            needed.update(operation.inputs)
            kept.append(operation)
    total = jnp.int32(0)
    for equation, inputs, outputs in reversed(kept):
        computed, products = _perform(equation, [values[number] for number in inputs])
        values.update(zip(outputs, computed, strict=True))
        total = total if products is None else total + products
    return [values[number] for number in results], total


def _flatten(program: Program, args: Sequence[Array]) -> tuple[list[_Operation], dict[int, Array], list[int]]:
    """The distinct operations with calls inlined, the known values by number, and the numbers of the results."""
    operations: dict[Hashable, _Operation] = {}
    values: dict[int, Array] = {}
    known: dict[Hashable, int] = {}
    fresh = count()

    def number_of(value: Array, key: Hashable) -> int:
        values[known.setdefault(key, next(fresh))] = value
        return known[key]

    def inline(program: Program, inputs: Sequence[int]) -> list[int]:
        body = getattr(program, "jaxpr", program)
        constants = [number_of(value, id(value)) for value in getattr(program, "consts", ())]
        numbers = dict(zip([*body.constvars, *body.invars], [*constants, *inputs], strict=True))

        def read(atom: Any) -> int:
            if isinstance(atom, Literal):
                return number_of(atom.val, (atom.aval, np.asarray(atom.val).tobytes()))
            return numbers[atom]

        for equation in body.eqns:
            operands = tuple(map(read, equation.invars))
            if equation.primitive.name in _CALLS:
                outputs = inline(equation.params[_CALLS[equation.primitive.name]], operands)
            else:
                new = _Operation(equation, operands, [next(fresh) for _ in equation.outvars])
                outputs = operations.setdefault(_identity(new), new).outputs
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, body.outvars))

    results = inline(program, [number_of(value, id(value)) for value in args])
    return list(operations.values()), values, results


def _identity(operation: _Operation) -> Hashable:
    """What two operations share if one can stand for the other."""
    equation = operation.equation
    key = equation.primitive, operation.inputs, tuple(equation.params.items())
    try:
        hash(key)
    except TypeError:
        return object()
    return object() if equation.effects else key


def _has_marks(program: Program) -> bool:
    return any(map(_holds_marks, getattr(program, "jaxpr", program).eqns))


def _holds_marks(equation: Any) -> bool:
    inner = equation.params.get("jaxprs") or jaxprs_in_params(equation.params)
    return equation.primitive is mark or any(_has_marks(program) for program in inner if program is not None)


def _perform(equation: Any, args: list[Array]) -> tuple[list[Array], Array | None]:
    primitive, params = equation.primitive, equation.params
    if primitive is mark:
        return args, params["products"]
    if not _holds_marks(equation):
        with equation.ctx.manager:
            result = primitive.bind(*args, **primitive.get_bind_params(params))
        return result if primitive.multiple_results else [result], None
    if primitive.name not in _CONTROL_FLOW:
        raise UncountableError
    return _CONTROL_FLOW[primitive.name](equation, args)


def _while(equation: Any, args: list[Array]) -> Counted:
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    i = equation.params["cond_nconsts"]
    j = i + equation.params["body_nconsts"]

    def judged(carry: list[Array], products: Array) -> tuple[Array, list[Array], Array]:
        (going,), more = _replay(test, [*args[:i], *carry])
        return going, carry, products + more

    def repeat(loop: tuple[Array, list[Array], Array]) -> tuple[Array, list[Array], Array]:
        going, carry, products = loop
        following, more = _replay(body, [*args[i:j], *carry])
        if going.ndim:  # under the method's own `vmap`, finished loops keep their values
            following = [jnp.where(going, new.T, old.T).T for new, old in zip(following, carry, strict=True)]
        return judged(following, products + more)

    return lax.while_loop(lambda loop: jnp.any(loop[0]), repeat, judged(args[j:], jnp.int32(0)))[1:]


def _scan(equation: Any, args: list[Array]) -> Counted:
    body = equation.params["jaxpr"]
    # Carries and constants keep their shape inside the body; what is scanned over loses an axis.
    carried = sum(
        outer.aval.shape == inner.shape for outer, inner in zip(equation.outvars, body.out_avals, strict=True)
    )
    j = sum(outer.aval.shape == inner.shape for outer, inner in zip(equation.invars, body.in_avals, strict=True))
    i = j - carried

    def repeat(loop: Counted, slices: list[Array]) -> tuple[Counted, list[Array]]:
        results, more = _replay(body, [*args[:i], *loop[0], *slices])
        return (results[:carried], loop[1] + more), results[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    (carry, products), stacked = lax.scan(repeat, (args[i:j], jnp.int32(0)), args[j:], **options)
    return [*carry, *stacked], products


def _cond(equation: Any, args: list[Array]) -> Counted:
    branches = [lambda branch=branch: _replay(branch, args[1:]) for branch in equation.params["branches"]]
    return lax.switch(args[0], branches)


def _linear_solve(equation: Any, args: list[Array]) -> Counted:
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    return _replay(equation.params["jaxprs"].solve, [*args[first : first + lengths.solve], *args[sum(lengths) :]])


_CONTROL_FLOW = {"while": _while, "scan": _scan, "cond": _cond, "custom_linear_solve": _linear_solve}

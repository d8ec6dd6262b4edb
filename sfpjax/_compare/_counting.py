"""Run a function while counting its marked products, inside loops and branches too.

The function is traced and replayed with a counter. As in the compiler, repeated work is merged and unused work
dropped first, so the count is of the products performed and not of those written down.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._compare._marks import mark
from sfpjax._tracing import Operation, Program

Counted = tuple[list[Array], Array]


class UncountableError(Exception):
    """The function has no marked product, or may have one where the counter cannot follow."""


def counting(fn: Callable[[], PyTree]) -> tuple[PyTree, Array]:
    """`fn()`, and the marked products that it performed."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)()
    program = Program.of(traced)
    if not _has_marks(program) or any(operation.is_opaque for operation in program.walk()):
        raise UncountableError
    results, products = _replay(program, [])
    return jax.tree.unflatten(jax.tree.structure(shapes), results), products


def _has_marks(program: Program) -> bool:
    return any(operation.primitive is mark for operation in program.walk())


def _replay(program: Program, args: Sequence[Array]) -> Counted:
    counts = []

    def perform(operation: Operation, args: list[Array]) -> list[Array]:
        if operation.primitive is mark:
            counts.append(operation.params["products"])
            return args
        if not any(map(_has_marks, operation.inner())):
            return operation.bind(args)
        if operation.name not in _CONTROL_FLOW:
            raise UncountableError
        results, products = _CONTROL_FLOW[operation.name](operation, args)
        counts.append(products)
        return results

    return program.run(args, perform), sum(counts, jnp.int32(0))


def _while(operation: Operation, args: list[Array]) -> Counted:
    parts = operation.as_loop(args)

    def judged(carry: list[Array], products: Array) -> tuple[Array, list[Array], Array]:
        (going,), more = _replay(parts.condition, [*parts.for_condition, *carry])
        return going, carry, products + more

    def repeat(loop: tuple[Array, list[Array], Array]) -> tuple[Array, list[Array], Array]:
        going, carry, products = loop
        following, more = _replay(parts.body, [*parts.for_body, *carry])
        if going.ndim:  # under the method's own `vmap`, finished loops keep their values
            following = [jnp.where(going, new.T, old.T).T for new, old in zip(following, carry, strict=True)]
        return judged(following, products + more)

    return lax.while_loop(lambda loop: jnp.any(loop[0]), repeat, judged(parts.carry, jnp.int32(0)))[1:]


def _scan(operation: Operation, args: list[Array]) -> Counted:
    def trip(body: Program, args: list[Array], products: Array) -> Counted:
        results, more = _replay(body, args)
        return results, products + more

    return operation.scan(args, trip, jnp.int32(0))


def _cond(operation: Operation, args: list[Array]) -> Counted:
    return lax.switch(args[0], [functools.partial(_replay, way, args[1:]) for way in operation.bodies["branches"]])


def _linear_solve(operation: Operation, args: list[Array]) -> Counted:
    return _replay(*operation.as_solve(args))


def _custom_vmap(operation: Operation, args: list[Array]) -> Counted:
    return _replay(operation.bodies["call"][0], args)


_CONTROL_FLOW = {
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "custom_vmap_call": _custom_vmap,
}

"""Traced functions that factorize one matrix at a time on a CPU.

jaxlib shares a batched LAPACK call out among XLA's threads, and waits for them on one of those threads. With
as many such calls in flight as there are threads, all wait for ever. A single matrix is never shared out.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array, PyTree

from sfpjax._tracing._opaque import expansion

# All of JAX's linear algebra, whatever a later version adds to it, but for what is known not to call LAPACK.
LAPACK = {"geqp3", "geqrf", *(one.name for one in vars(lax.linalg).values() if isinstance(one, Primitive))}
LAPACK -= {"cholesky_update", "lu_pivots_to_permutation", "symmetric_product"}


def guard_lapack(fn: Callable[..., PyTree], *args: PyTree) -> Callable[..., PyTree]:
    """`fn`, traced now for arguments of these shapes, in a form that is safe on whichever device it comes to run."""
    traced, shapes = jax.make_jaxpr(jax.jit(fn), return_shape=True)(*args)  # one call is quick to replay
    flat, structure = jaxpr_as_fun(_unbatched(traced)), jax.tree.structure(shapes)
    return lambda *args: jax.tree.unflatten(structure, flat(*jax.tree.leaves(args)))


def _batch_shape(eqn: JaxprEqn) -> tuple[int, ...]:
    return max((var.aval.shape for var in eqn.invars), key=len)[:-2] if eqn.primitive.name in LAPACK else ()  # type: ignore[attr-defined]


def _has_batches(code: Any) -> bool:
    return any(math.prod(_batch_shape(eqn)) > 1 or any(map(_has_batches, _inside(eqn))) for eqn in code.eqns)


def _inside(eqn: JaxprEqn) -> list[Any]:
    return list(jaxprs_in_params(eqn.params)) if (expanded := expansion(eqn)) is None else [expanded]


def _unbatched(param: Any) -> Any:
    """A primitive's parameter, with each batched LAPACK call in its code replaced by a loop."""
    if isinstance(param, tuple) and any(isinstance(part, ClosedJaxpr | Jaxpr) for part in param):
        return getattr(param, "_make", tuple)(map(_unbatched, param))
    if not isinstance(param, ClosedJaxpr | Jaxpr) or not _has_batches(param):
        return param
    if isinstance(param, ClosedJaxpr) and param.jaxpr is not param:
        return ClosedJaxpr(_unbatched(param.jaxpr), param.consts)
    return param.replace(eqns=[_unbatched_eqn(eqn) for eqn in param.eqns])


def _unbatched_eqn(eqn: JaxprEqn) -> JaxprEqn:
    def original(*args: Array) -> list[Array]:
        return jax.tree.leaves(eqn.primitive.bind(*args, **eqn.params))

    def in_turn(*args: Array) -> list[Array]:
        stacks = [arg.reshape(math.prod(batch), *arg.shape[len(batch) :]) for arg in args]
        results = lax.map(lambda matrices: original(*matrices), stacks)
        return [result.reshape(*batch, *result.shape[1:]) for result in results]

    if math.prod(batch := _batch_shape(eqn)) > 1:
        return _replaced(eqn, lambda *args: lax.platform_dependent(*args, cpu=in_turn, default=original))
    if (expanded := expansion(eqn)) is not None and _has_batches(expanded):
        # The plain operations lack the primitive's own derivative, such as the implicit one of a root.
        unbatched = jax.custom_jvp(jaxpr_as_fun(_unbatched(expanded)))
        unbatched.defjvp(lambda primals, tangents: jax.jvp(original, primals, tangents))
        return _replaced(eqn, unbatched)
    return eqn.replace(params={name: _unbatched(param) for name, param in eqn.params.items()})


def _replaced(eqn: JaxprEqn, fn: Callable[..., list[Array]]) -> JaxprEqn:
    (call,) = jax.make_jaxpr(jax.jit(lambda *args: fn(*args)))(*(var.aval for var in eqn.invars)).eqns
    return eqn.replace(primitive=call.primitive, params=call.params)

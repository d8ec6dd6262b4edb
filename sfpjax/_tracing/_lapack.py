"""Traced functions that factorize one matrix at a time on a CPU.

jaxlib shares a batched LAPACK call out among XLA's threads, and waits for them on one of those threads. With
as many such calls in flight as there are threads, all wait for ever. A single matrix is never shared out.
"""

import math
import weakref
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
_THREADS_FROM = 512  # rows and columns; below, BLAS gains little from threads, and loses much on a busy machine

# A program calls the same bodies many times, and looking inside a high-level primitive means tracing it.
_shapes = weakref.WeakKeyDictionary[Any, set[tuple[int, ...]]]()


def guard_lapack(fn: Callable[..., PyTree], *args: PyTree) -> Callable[..., PyTree]:
    """`fn`, traced now for arguments of these shapes, in a form that is safe on whichever device it comes to run."""
    traced, shapes = jax.make_jaxpr(jax.jit(fn), return_shape=True)(*args)  # one call is quick to replay
    flat, structure = jaxpr_as_fun(_unbatched(traced)), jax.tree.structure(shapes)
    return lambda *args: jax.tree.unflatten(structure, flat(*jax.tree.leaves(args)))


def factorizes_only_small(fn: Callable[..., PyTree], *args: PyTree) -> bool:
    """Whether `fn` calls LAPACK, and only on matrices so small that it should run under `one_blas_thread`."""
    return 0 < max((min(shape[-2:]) for shape in _shapes_in(jax.make_jaxpr(fn)(*args))), default=0) < _THREADS_FROM


def _shape(eqn: JaxprEqn) -> tuple[int, ...]:
    """Of the matrix or the stack of matrices that this operation gives to LAPACK; () if it gives none."""
    return max((var.aval.shape for var in eqn.invars), key=len) if eqn.primitive.name in LAPACK else ()  # type: ignore[attr-defined]


def _shapes_in(code: Any) -> set[tuple[int, ...]]:
    if code not in _shapes:
        inner = (_shapes_in(body) for eqn in code.eqns for body in _inside(eqn))
        _shapes[code] = set(map(_shape, code.eqns)).union(*inner) - {()}
    return _shapes[code]


def _has_batches(code: Any) -> bool:
    return any(math.prod(shape[:-2]) > 1 for shape in _shapes_in(code))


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

    if math.prod(batch := _shape(eqn)[:-2]) > 1:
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

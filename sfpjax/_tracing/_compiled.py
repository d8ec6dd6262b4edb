"""Compiled code, kept while the users' functions in it stay the same, and in bounded memory.

`jax.jit` knows a function by its identity. It would answer for values that the function no longer captures,
and keep the code of thousands of functions that were each used once.
"""

import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr, jaxprs_in_params
from jaxtyping import Array, PyTree

from sfpjax._host import one_blas_thread
from sfpjax._tracing._fingerprint import fingerprint
from sfpjax._tracing._lapack import factorizes_only_small, guard_lapack
from sfpjax._tracing._opaque import is_known
from sfpjax._tracing._program import Program
from sfpjax._tracing._sharding import wherever_placed

_MOST_KEPT, _MOST_WITH_FUNCTIONS = 128, 24
# Later versions have no other emitters to fall back on.
_QUICK_EMITTERS = [("xla_cpu_use_fusion_emitters", False)] if jax.__version_info__ < (0, 11) else []
_PLAIN_SUMS = [("xla_disable_hlo_passes", "tree_reduction_rewriter")]

P = ParamSpec("P")
T = TypeVar("T")
Settings = tuple[tuple[str, Any], ...]

# For each user's function in some code: the way to take its fingerprint, and what that gave when the code was traced.
Fingerprints = dict[Hashable, tuple[Callable[[], object], object]]

_kept: dict[Hashable, tuple[Any, Fingerprints]] = {}  # the latest used come last
_collected: ContextVar[Fingerprints | None] = ContextVar("collected", default=None)
_lock = threading.Lock()


def current_settings() -> Settings:
    """JAX's settings that change what code computes. Threads and workers do not inherit their caller's."""
    return tuple(
        (name, getattr(jax, name).value) for name in ("enable_x64", "default_prng_impl", "threefry_partitionable")
    )


def default_platform() -> str:
    """Where work goes that is placed nowhere: "cpu" or "gpu". `jax.default_backend` ignores `jax.default_device`."""
    chosen = jax.default_device.value
    return chosen.platform if isinstance(chosen, jax.Device) else chosen or jax.default_backend()


@contextmanager
def under(settings: Settings) -> Iterator[None]:
    """Work with the settings of another thread or process."""
    with ExitStack() as stack:
        for name, value in settings:
            stack.enter_context(getattr(jax, name)(value))
        yield


def cached_trace(key: Hashable, trace: Callable[[], T]) -> T:
    """`trace()`, or what it gave for this key before, unless a user's function that it called has changed since."""
    key = key, current_settings()
    entry = _kept.get(key)
    if entry is None or any(take() != taken for take, taken in entry[1].values()):
        with _collecting() as fingerprints:
            entry = trace(), fingerprints
    if (outer := _collected.get()) is not None:  # the code that is being traced holds these functions too
        outer.update(entry[1])
    with _lock:
        _kept.pop(key, None)
        _kept[key] = entry
        if len(_kept) > _MOST_WITH_FUNCTIONS:
            with_functions = [key for key, (_, fingerprints) in _kept.items() if fingerprints]
            for old in with_functions[:-_MOST_WITH_FUNCTIONS] + list(_kept)[:-_MOST_KEPT]:
                _kept.pop(old, None)
    return entry[0]


def compiled(fn: Callable[P, T], *, level: int | None = None, tree_sums: bool = True) -> Callable[P, T]:
    """`jax.jit` over the arrays among the arguments; all else in them is compiled in.

    On a CPU, the `level` 0 compiles several times quicker and runs slower, and 1 lies between. Ask for one only
    outside any trace, since JAX takes no options for an inner `jit`. Without `tree_sums` it also adds up in plain
    order, which is less accurate, and needs a fifth fewer kernels.
    """
    options = ("xla_backend_optimization_level", level), *_QUICK_EMITTERS, *(() if tree_sums else _PLAIN_SUMS)

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.config.jax_disable_jit:
            return fn(*args, **kwargs)
        arrays, rest, fill = outline((args, kwargs))
        chosen = options if level is not None and default_platform() == "cpu" else ()
        key = fn, chosen, rest, tuple(map(jax.typeof, arrays)), jax.sharding.get_abstract_mesh()
        return cached_trace(key, lambda: _jit(fn, fill, arrays, chosen))(arrays)

    return call


def _jit(fn: Callable[..., T], fill: Callable[..., PyTree], arrays: list[Array], options: Settings) -> Callable[..., T]:
    fill_result: Any = None

    def on_arrays(arrays: list[Array]) -> list[Array]:
        nonlocal fill_result
        args, kwargs = fill(arrays)
        results, _, fill_result = outline(fn(*args, **kwargs))
        return results

    traced = guard_lapack(functools.partial(wherever_placed, on_arrays), arrays)
    traced.__name__ = getattr(fn, "__name__", "compiled")  # for JAX's logs and profiles
    jitted = jax.jit(traced, compiler_options=dict(options) or None)
    if default_platform() == "cpu" and factorizes_only_small(traced, arrays):
        return one_blas_thread()(lambda arrays: fill_result(jax.block_until_ready(jitted(arrays))))
    return lambda arrays: fill_result(jitted(arrays))


def call_users(name: str, fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`fn(*args)` with products in full precision. If JAX cannot trace it, the error names it and the remedy."""
    try:
        if (collected := _collected.get()) is not None:
            arrays, rest, fill = outline((fn, args))
            if (key := (rest, shapes := shapes_of(arrays))) not in collected:
                take = functools.partial(_fingerprint_of, fill, shapes)
                collected[key] = take, take()
        with jax.default_matmul_precision("highest"):
            return fn(*args)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} must use jax.numpy: NumPy, SciPy, and Python's if, max and float cannot be traced."
        ) from error


@contextmanager
def _collecting() -> Iterator[Fingerprints]:
    """Collect the fingerprint of each user's function that is called in the block."""
    token = _collected.set(collected := Fingerprints())
    try:
        yield collected
    finally:
        _collected.reset(token)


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


def _fingerprint_of(fill: Callable[[list[PyTree]], PyTree], shapes: tuple[jax.ShapeDtypeStruct, ...]) -> object:
    def call(*arrays: PyTree) -> PyTree:  # a new function each time, or JAX would answer from its cache
        fn, args = fill(list(arrays))
        return fn(*args)

    with _collecting(), jax.default_matmul_precision("highest"):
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

"""Compiled code, kept while the users' functions in it stay the same, and in bounded memory.

`jax.jit` knows a function by its identity. It would answer for values that the function no longer captures,
and keep the code of thousands of functions that were each used once.
"""

import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, ParamSpec, TypeVar

import jax
from jaxtyping import Array, PyTree

from sfpjax._host import one_blas_thread
from sfpjax._tracing._lapack import factorizes_only_small, guard_lapack
from sfpjax._tracing._sharding import wherever_placed
from sfpjax._tracing._traceable import Witnesses, outline, pass_on, witnessing

_MOST_KEPT, _MOST_WITH_FUNCTIONS = 128, 24
# Later versions have no other emitters to fall back on.
_QUICK_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}

P = ParamSpec("P")
T = TypeVar("T")
Settings = tuple[tuple[str, Any], ...]

_kept: dict[Hashable, tuple[Any, Witnesses]] = {}  # the latest used come last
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


def remembered(key: Hashable, trace: Callable[[], T]) -> T:
    """`trace()`, or what it gave for this key before, unless a user's function that it called has changed since."""
    key = key, current_settings()
    entry = _kept.get(key)
    if entry is None or not all(witness.holds() for witness in entry[1].values()):
        with witnessing() as witnesses:
            entry = trace(), witnesses
    pass_on(entry[1])
    with _lock:
        _kept.pop(key, None)
        _kept[key] = entry
        if len(_kept) > _MOST_WITH_FUNCTIONS:
            with_functions = [key for key, (_, witnesses) in _kept.items() if witnesses]
            for old in with_functions[:-_MOST_WITH_FUNCTIONS] + list(_kept)[:-_MOST_KEPT]:
                _kept.pop(old, None)
    return entry[0]


def compiled(fn: Callable[P, T], *, level: int | None = None) -> Callable[P, T]:
    """`jax.jit` over the arrays among the arguments; all else in them is compiled in.

    On a CPU, the `level` 0 compiles several times quicker and runs slower, and 1 lies between. Ask for one only
    outside any trace, since JAX takes no options for an inner `jit`.
    """

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return fn(*args, **kwargs)
        arrays, rest, fill = outline((args, kwargs))
        chosen = level if default_platform() == "cpu" else None
        key = fn, chosen, rest, tuple(map(jax.typeof, arrays)), jax.sharding.get_abstract_mesh()
        return remembered(key, lambda: _jit(fn, fill, arrays, chosen))(arrays)

    return call


def _jit(
    fn: Callable[..., T], fill: Callable[..., PyTree], arrays: list[Array], level: int | None
) -> Callable[[list[Array]], T]:
    fill_result: Any = None

    def on_arrays(arrays: list[Array]) -> list[Array]:
        nonlocal fill_result
        args, kwargs = fill(arrays)
        results, _, fill_result = outline(fn(*args, **kwargs))
        return results

    traced = guard_lapack(functools.partial(wherever_placed, on_arrays), arrays)
    traced.__name__ = getattr(fn, "__name__", "compiled")  # for JAX's logs and profiles
    quickly = {"xla_backend_optimization_level": level, **_QUICK_EMITTERS}
    jitted = jax.jit(traced, compiler_options=quickly if level is not None else None)
    if default_platform() == "cpu" and factorizes_only_small(traced, arrays):
        return one_blas_thread()(lambda arrays: fill_result(jax.block_until_ready(jitted(arrays))))
    return lambda arrays: fill_result(jitted(arrays))

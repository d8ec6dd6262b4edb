"""Keeping BLAS to one thread for a while.

On a CPU, JAX factorizes with SciPy's OpenBLAS, whose threads spin while they wait for each other. Where other threads
or processes want the same cores, a small factorization then takes tens of times as long.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_holders = 0
_users_counts: list[int] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's: the first block to begin sets it, and the last to end restores the user's."""
    global _holders, _users_counts
    try:
        with _lock:
            _holders += 1
            if _holders == 1:
                _users_counts = []  # nothing to restore if Ctrl-C cuts the next line short
                _users_counts = [library.num_threads for library in _blas().lib_controllers]
                _set_counts([1] * len(_users_counts))
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0 and _users_counts:
                _set_counts(_users_counts)


def _set_counts(counts: list[int]) -> None:
    for library, count in zip(_blas().lib_controllers, counts, strict=True):
        library.set_num_threads(count)
    # Until a block of its own has ended in this thread, threadpoolctl ignores what other threads set.
    with _blas().select(prefix=[]).limit():
        pass


@functools.cache
def _blas() -> Any:
    """The libraries with one pool for the whole process. A limit for this thread alone would not reach XLA's."""
    import scipy.linalg  # noqa: F401  (jaxlib would load its BLAS only at the first factorization)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(threading_layer="pthreads")

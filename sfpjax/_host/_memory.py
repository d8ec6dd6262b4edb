"""How much memory a request may take."""

import contextlib
import functools
from pathlib import Path

import psutil

_SHARE = 0.75
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class TooLarge(ValueError, MemoryError):
    """The request is wrong for this machine, whichever of the two a caller expects."""


@functools.cache
def memory_limit() -> tuple[float, str]:
    """The limit in bytes, and in words."""
    limits = [psutil.virtual_memory().total]
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    limit = _SHARE * min(limits)
    return limit, f"{limit / 1e9:,.1f} GB ({_SHARE:.0%} of this machine's memory)"

"""What the benchmarks share: the set-up, the clock and the tables."""

import argparse
import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """The last call's result, the best time after compilation, and the time that tracing and compiling took."""

    result: Any
    seconds: float
    compile_seconds: float


def _configure() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)


def set_up() -> None:
    """Turn on float64, and print what the figures were taken on."""
    _configure()
    devices = jax.local_devices()
    print(
        f"JAX {jax.__version__}, Python {platform.python_version()}, float64, "
        f"{len(devices)} × {devices[0].device_kind} device, {os.cpu_count()} cores\n"
    )


def parser_for(doc: str | None) -> argparse.ArgumentParser:
    """A parser whose help is a script's docstring."""
    return argparse.ArgumentParser(description=doc, formatter_class=argparse.RawDescriptionHelpFormatter)


def parts_parser(doc: str | None, names: Iterable[str]) -> argparse.ArgumentParser:
    """The same, for a script whose parts can be named."""

    def part(name: str) -> str:
        if name not in names:
            raise argparse.ArgumentTypeError(f"no part is named {name}; choose from {', '.join(names)}")
        return name

    parser = parser_for(doc)
    parser.add_argument("parts", nargs="*", type=part, help=f"among {', '.join(names)}")
    return parser


def run_parts(parts: dict[str, Callable[[], None]], chosen: Sequence[str]) -> None:
    """Set up, and run the chosen parts, or else all."""
    set_up()
    for name in chosen or parts:
        parts[name]()


def in_own_process(work: Callable[..., Any], *args: Any) -> Any:
    """`work(*args)` in a fresh process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _configure) as worker:
        return worker.submit(work, *args).result()


def clock(work: Callable[[], Any]) -> Timing:
    """One call, with the time that JAX spent tracing and compiling taken out and reported apart."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start: float, end: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    seconds = time.perf_counter() - start
    jax.monitoring.unregister_event_time_span_listener(listen)
    compiling = reached = 0.0
    for begin, end in sorted(spans):  # spans nest, and threads overlap
        compiling += max(end - max(begin, reached), 0)
        reached = max(reached, end)
    return Timing(result, seconds - compiling, compiling)


def measure(work: Callable[[], Any], repeats: int = 3) -> Timing:
    """The best of `repeats` calls after a first that compiles. With 0 repeats, the first call alone."""
    first = clock(work)
    later = [clock(work) for _ in range(repeats)] or [first]
    return Timing(later[-1].result, min(t.seconds + t.compile_seconds * (t is not first) for t in later), first[2])


def peak_memory() -> float:
    """The most memory that this process has held, in GB."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, with floats to three digits."""

    def cell(value: object) -> str:
        return (f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}") if isinstance(value, float) else str(value)

    print(f"### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(cell, row))} |")
    print(flush=True)

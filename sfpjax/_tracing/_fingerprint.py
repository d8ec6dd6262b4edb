"""Digests of arrays and of traced programs, by which to tell whether two are the same."""

import hashlib
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from sfpjax._core import is_key, is_traced
from sfpjax._tracing._callbacks import contents_of
from sfpjax._tracing._opaque import UnreadableError, settings_text
from sfpjax._tracing._program import Program, Value


def digest(*parts: str | bytes) -> str:
    """Sixteen digits of the parts' SHA-256."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(part.encode() + b"\0" if isinstance(part, str) else part)
    return hasher.hexdigest()[:16]


def bytes_of(array: PyTree) -> bytes:
    """The entries of an array or a random key."""
    if is_key(array):
        with jax.ensure_compile_time_eval():
            array = jax.random.key_data(array)
    return np.ascontiguousarray(array).tobytes()


def fingerprint(program: Program) -> object:
    """Equal for programs that compile to the same code in this process. That of an opaque one equals no other."""
    try:
        return _traced_digest(program), list(map(_Same, _changing_constants(program))), _callbacks(program)
    except UnreadableError:
        return object()


def code_digest(program: Program) -> str:
    """A digest of what a program computes, the same in every process. Raises `UnreadableError` if it is opaque."""
    references = [reference[...] for reference in _changing_constants(program)]
    outside = contents_of([references, _callbacks(program)])
    return digest(_traced_digest(program), *(part if isinstance(part, str) else bytes_of(part) for part in outside))


def _traced_digest(program: Program) -> str:
    names = {value: f"input {place}" for place, value in enumerate(program.inputs)}

    def name(value: Value) -> str:
        return names.get(value) or digest(str(value.aval), bytes_of(value.constant) if _is_fixed(value) else b"")

    lines = []
    for line, operation in enumerate(program.operations):
        if operation.is_opaque:
            raise UnreadableError(f"the operation {operation.name!r}")
        lines += [operation.name, settings_text(operation.primitive, operation.params), *map(name, operation.inputs)]
        lines += map(_traced_digest, operation.inner())
        names |= {value: f"{line}.{place}" for place, value in enumerate(operation.outputs)}
    return digest(*lines, *map(name, program.outputs))


def _is_fixed(value: Value) -> bool:
    """Whether a constant has a content now. A tracer has none, and that of a reference is read as the code runs."""
    return isinstance(value.aval, jax.core.ShapedArray) and not is_traced(value.constant)


def _changing_constants(program: Program) -> list[Any]:
    read = [*(value for operation in program.walk() for value in operation.inputs), *program.outputs]
    return [value.constant for value in read if value.constant is not None and not _is_fixed(value)]


def _callbacks(program: Program) -> list[Any]:
    return [op.params["callback"] for op in program.walk() if op.outputs and "callback" in op.params]


class _Same:
    """Equal for the very same object."""

    def __init__(self, held: object) -> None:
        self.held = held

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.held is self.held

"""Digests of arrays and of traced programs, by which to tell whether two are the same.

JAX traces nothing of a callback, so that is known by its Python code and the values that it captures.
"""

import dataclasses
import functools
import hashlib
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from sfpjax._core import is_key, is_traced
from sfpjax._tracing._opaque import UnreadableError, settings_text
from sfpjax._tracing._program import Program, Value

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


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
    same_objects = [(id(one), one) for one in _changing_constants(program)]  # kept alive, so no id is used again
    try:
        return _traced_digest(program), same_objects, _callbacks(program)
    except UnreadableError:
        return object()


def code_digest(program: Program) -> str:
    """A digest of what a program computes, the same in every process. Raises `UnreadableError` if it is opaque."""
    references = [reference[...] for reference in _changing_constants(program)]
    outside = _contents_of([references, _callbacks(program)])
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


def _contents_of(thing: Any, within: tuple[int, ...] = ()) -> Iterator[str | np.ndarray | jax.Array]:
    """The texts and arrays in a function, its code and all that it captures. `within` guards against cycles."""
    if thing is None or isinstance(thing, int | float | complex | str | bytes | np.dtype | np.generic | np.ufunc):
        yield repr(thing)
    elif isinstance(thing, np.ndarray | jax.Array) and thing.dtype != object:
        yield from (repr((thing.shape, thing.dtype)), thing)
    elif id(thing) not in within:
        parts = _parts(thing)
        yield f"{type(thing).__name__} of {len(parts)}"
        for part in parts:
            yield from _contents_of(part, (*within, id(thing)))


def _parts(thing: Any) -> list[Any]:
    match thing:
        case tuple() | list():
            return list(thing)
        case dict():
            return list(thing.items())
        case functools.partial():
            return [thing.func, thing.args, thing.keywords]
        case types.CodeType():
            return [thing.co_code, thing.co_consts, thing.co_names]
        case types.FunctionType() if thing.__module__ == "equinox._errors":  # these only raise
            return []
        case types.FunctionType():
            captured = [[cell.cell_contents for cell in thing.__closure__ or ()], thing.__defaults__]
            if thing.__code__.co_filename.startswith(_LIBRARIES):
                return [thing.__qualname__, captured]
            used = [thing.__globals__.get(name) for name in _names_in(thing.__code__)]
            return [thing.__code__, captured, thing.__kwdefaults__, used]
        case types.ModuleType() if getattr(thing, "__file__", _LIBRARIES[0]).startswith(_LIBRARIES):
            return [thing.__name__]
        case types.BuiltinFunctionType():
            return [thing.__qualname__, thing.__self__]
        case jax.tree_util.PyTreeDef():
            return [thing.num_leaves]
        case _ if dataclasses.is_dataclass(type(thing)) and type(thing).__module__.startswith("jax."):
            return [getattr(thing, field.name) for field in dataclasses.fields(thing)]
    raise UnreadableError(f"a callback that uses a {type(thing).__name__}")


def _names_in(code: types.CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return [*code.co_names, *(name for one in inner for name in _names_in(one))]

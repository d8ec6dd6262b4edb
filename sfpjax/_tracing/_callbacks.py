"""What a callback is made of. JAX traces nothing of it, so a checkpoint knows it by its Python code and values."""

import dataclasses
import functools
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from sfpjax._tracing._opaque import UnreadableError

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def contents_of(thing: Any, within: tuple[int, ...] = ()) -> Iterator[str | np.ndarray | jax.Array]:
    """The texts and arrays in a function, its code and all that it captures. `within` guards against cycles."""
    if thing is None or isinstance(thing, int | float | complex | str | bytes | np.dtype | np.generic | np.ufunc):
        yield repr(thing)
    elif isinstance(thing, np.ndarray | jax.Array) and thing.dtype != object:
        yield from (repr((thing.shape, thing.dtype)), thing)
    elif id(thing) not in within:
        parts = _parts(thing)
        yield f"{type(thing).__name__} of {len(parts)}"
        for part in parts:
            yield from contents_of(part, (*within, id(thing)))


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

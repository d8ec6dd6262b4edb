"""Methods and examples by name, as in `LinearizedDR:theta=1.5` and `hu_1:m=20,n=50`, and the lists of them."""

import argparse
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import sfpjax as sfp
from sfpjax._cli._report import Report, blaming
from sfpjax._files import at, parse_array, settle, split_arguments
from sfpjax._host import unknown

Catalogue = Mapping[str, Callable[..., Any]]

# A file's name has a dot or a slash before any colon, or else a drive's letter.
_NAMED = re.compile(r"[A-Za-z_][\w-]*(:(?![\\/]).*)?", re.S)


def methods() -> Catalogue:
    found = {name: getattr(sfp.methods, name) for name in sorted(sfp.methods.__all__, key=str.lower)}
    base = sfp.methods.Method
    return {
        name: one for name, one in found.items() if inspect.isclass(one) and issubclass(one, base) and one is not base
    }


def examples() -> Catalogue:
    return {name: one for name in sfp.examples.__all__ if inspect.isfunction(one := getattr(sfp.examples, name))}


def is_named(text: str) -> bool:
    """Whether the text is a name, with or without arguments, rather than a file."""
    return bool(_NAMED.fullmatch(text))


def look_up(name: str, catalogue: Catalogue, kind: str) -> str:
    """The catalogue's spelling of a name, in which case, hyphens and underscores are free."""
    for known in catalogue:
        if _letters(known) == _letters(name):
            return known
    raise ValueError(unknown(kind, name, catalogue))


def build(text: str, catalogue: Catalogue, kind: str, more: Mapping[str, Any] | None = None) -> Any:
    """Call what the text names with the arguments after its colon, and with `more` from a grid."""
    given, _, rest = text.partition(":")
    name = look_up(given, catalogue, kind)
    return call(catalogue[name], name, rest, more)


def call(function: Callable[..., Any], name: str, arguments: str, more: Mapping[str, Any] | None = None) -> Any:
    known = parameters(function)
    values = dict(more or {})
    with at(name):
        for key, text in split_arguments("it", arguments, list(known)).items():
            if key in values:
                raise ValueError(f"{key} is given here and in --grid; keep one")
            with at(key):
                values[key] = value_from(text, known[key])
    with blaming(name if values else None):
        return function(**values)


def parameters(function: Callable[..., Any]) -> dict[str, Any]:
    """The default of each of a function's or a class's arguments."""
    return {name: one.default for name, one in inspect.signature(function).parameters.items() if name[0] != "_"}


def _letters(name: str) -> str:
    return re.sub(r"[-_]", "", name.lower())


def value_from(text: str, default: Any) -> Any:
    """An argument's value. It is text only if its default is."""
    if isinstance(default, str):
        return text
    if re.fullmatch(r"[-+]?\d+", text):
        return int(text)
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    array, _ = settle(lambda: parse_array(text))
    # Files hold a vector as a row or a column, and a number as both.
    if isinstance(array, np.ndarray) and array.size == max(array.shape, default=1):
        return array.item() if array.size == 1 and text[0] != "[" else array.ravel()
    return array


def listing(arguments: argparse.Namespace) -> Report:
    """`sfpjax methods` and `sfpjax examples`."""
    kind = arguments.command.removesuffix("s")
    catalogue = methods() if kind == "method" else examples()
    names = list(catalogue) if arguments.name is None else [look_up(arguments.name, catalogue, kind)]
    entries, lines = [], []
    for name in names:
        defaults, description = parameters(catalogue[name]), inspect.getdoc(catalogue[name]) or ""
        needed = [key for key, value in defaults.items() if value is inspect.Parameter.empty]
        # A function, like a value that follows the problem, has no text.
        defaults = {key: None if callable(value) else value for key, value in defaults.items()}
        entries.append({"name": name, "parameters": defaults, "description": description})
        listed = ",".join(
            key.upper() if key in needed else key if value is None else f"{key}={value}"
            for key, value in defaults.items()
        )
        lines.append(f"{name}:{listed}" if listed else name)
        lines.append(f"\n{description}" if arguments.name else f"    {description.splitlines()[0]}")
    if arguments.name is None:
        but = " but those in capitals, as in Inertial:CQ" if kind == "method" else ""
        lines.append(f"\n`sfpjax {kind}s NAME` says more. Every argument is optional{but}.")
    return Report("\n".join(lines), {arguments.command: entries})

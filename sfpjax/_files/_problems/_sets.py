"""Sets and their arrays from a description: a table in a problem file, or one short string."""

import inspect
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sfpjax import sets
from sfpjax._files._arrays import Array, as_dense, as_vector, inline_array, parse_array, read_array
from sfpjax._files._common import at, choose, known_keys, listing, quoted, shape_text, split_arguments


class _Kind(NamedTuple):
    build: type[sets.Set]
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()


def _kind_of(cls: type[sets.Set]) -> _Kind:
    """The keys are the constructor's arguments. A set of matrices needs their shape too."""
    arguments = inspect.signature(cls).parameters.values()
    required = tuple(one.name for one in arguments if one.default is one.empty)
    optional = tuple(one.name for one in arguments if one.default is not one.empty)
    return _Kind(cls, required, optional + ("shape",) * (cls in (sets.NuclearBall, sets.PSDCone)))


def _holds_function(cls: type[sets.Set]) -> bool:
    return any("Callable" in str(one.annotation) for one in inspect.signature(cls).parameters.values())


_CLASSES = [getattr(sets, name) for name in sorted(sets.__all__, key=str.lower) if name != "Set"]
_KINDS = {
    re.sub(r"(?<=.)(?=[A-Z][a-z])", "_", cls.__name__).lower(): _kind_of(cls)
    for cls in _CLASSES
    if not _holds_function(cls)
}
_ONE_NUMBER = ("radius", "offset", "total", "count", "fraction")


def build_set(entry: object, folder: Path, *, of_matrices: bool = False) -> sets.Set:
    """One set. Its points are vectors, unless it stands for a block of a product that is a matrix."""
    name, arguments = _from_string(entry) if isinstance(entry, str) else _from_table(entry)
    kind = _KINDS[name]
    if missing := [key for key in kind.required if key not in arguments]:
        raise ValueError(f"{name} needs {' and '.join(missing)}")
    if name == "product":
        return _product(arguments, folder)
    if name == "union":
        members = _members(arguments)
        return sets.Union(_build_each(members, "sets", folder, [of_matrices] * len(members)))

    shape = arguments.pop("shape", None)
    values = {}
    for key, value in arguments.items():
        with at(key):
            values[key] = _value(name, key, value, folder, of_matrices)
    built = kind.build(**values)
    if shape is not None:
        with at("shape"):
            return sets.Product([built], [lengths_entry(shape, folder)])
    if "shape" in kind.optional and not of_matrices:
        raise ValueError(f"{name} holds matrices, so it needs their shape, as in shape=[3,3]")
    return built


def _build_each(entries: list[object], name: str, folder: Path, of_matrices: list[bool]) -> list[sets.Set]:
    built = []
    for index, entry in enumerate(entries):
        with at(f"{name}[{index}]"):
            built.append(build_set(entry, folder, of_matrices=of_matrices[index]))
    return built


def _members(arguments: dict[str, object]) -> list[object]:
    if not isinstance(members := arguments["sets"], list) or not members:
        raise ValueError("sets must be a list of one or more sets")
    return members


def _product(arguments: dict[str, object], folder: Path) -> sets.Set:
    factors, given = _members(arguments), arguments.get("sizes")
    if given is None:
        return sets.Product(_build_each(factors, "sets", folder, [False] * len(factors)))
    with at("sizes"):
        sizes = [lengths_entry(size, folder) for size in (given if isinstance(given, list) else [given])]
        if len(sizes) != len(factors):
            raise ValueError(f"expected a list with one size for each of the {len(factors)} sets")
    return sets.Product(_build_each(factors, "sets", folder, [len(size) > 1 for size in sizes]), sizes)


def _value(kind: str, key: str, entry: object, folder: Path, of_matrices: bool) -> np.ndarray:
    if key == "matrix":
        return np.atleast_2d(as_dense(array_entry(entry, folder)))
    one_number = key in _ONE_NUMBER or (kind == "slab" and key != "normal")
    array = as_dense(array_entry(entry, folder, vector=not (of_matrices or one_number)))
    # MATLAB and spreadsheets save a number as a 1 x 1 matrix.
    if array.size == 1:
        return array.reshape(())
    if one_number:
        raise ValueError(f"expected one number, but the size is {shape_text(array.shape)}")
    return array


def _kind_named(name: str) -> str:
    """Case and punctuation are free, so that the class's name, HalfSpace, will do."""
    by_letters = {kind.replace("_", ""): kind for kind in _KINDS}
    letters = re.sub(r"[-_\s]", "", name.lower())
    if letters not in by_letters and any(letters == cls.__name__.lower() for cls in _CLASSES):
        raise ValueError(f"{name} is defined by a function, which a file cannot hold; build it in Python")
    return by_letters.get(letters) or choose(name, _KINDS, "type of set")


def _from_table(entry: object) -> tuple[str, dict[str, object]]:
    if not isinstance(entry, dict):
        raise ValueError(f'expected a set, such as {{ type = "box", lower = 0 }}, not {quoted(str(entry))}')
    given = next((value for key, value in entry.items() if key.lower() == "type"), None)
    if not isinstance(given, str):
        raise ValueError(f'a set needs a type, as in type = "box"; the types are {listing(_KINDS)}')
    name = _kind_named(given)
    arguments = known_keys(entry, ("type", *_KINDS[name].required, *_KINDS[name].optional))
    del arguments["type"]
    return name, arguments


def _from_string(text: str) -> tuple[str, dict[str, object]]:
    """`type:value,value,key=value`, with values in the order of the constructor's arguments; `union:set|set`."""
    given, _, rest = text.partition(":")
    name = _kind_named(given.strip())
    if name == "product":
        raise ValueError("a product does not fit in one string; write it as a table in a problem file")
    if name == "union":
        return name, {"sets": rest.split("|")} if rest.strip() else {}
    return name, dict(split_arguments(name, rest, _KINDS[name].required + _KINDS[name].optional))


def array_entry(entry: object, folder: Path, *, vector: bool = False) -> Array:
    if isinstance(entry, str):
        return parse_array(_without_escapes(entry), folder, vector=vector)
    if not isinstance(entry, dict):
        array = inline_array(entry)
        return as_vector(array) if vector else array
    table = known_keys(entry, ("file", "variable", "labels", "transpose"))
    file, transpose = table.get("file"), table.get("transpose", False)
    if not isinstance(file, str):
        raise ValueError('name the file, as in { file = "data.mat", variable = "A" }')
    if not isinstance(transpose, bool):
        raise ValueError(f"transpose must be true or false, not {transpose!r}")
    path = folder / Path(_without_escapes(file)).expanduser()
    variable, labels = (str(table[key]) if key in table else None for key in ("variable", "labels"))
    found = read_array(path, variable, vector=vector, labels=labels)
    return found.T if transpose else found


def lengths_entry(entry: object, folder: Path) -> tuple[int, ...]:
    """One length or several."""
    lengths = as_vector(array_entry(entry, folder))
    if np.iscomplexobj(lengths) or not np.all((lengths >= 1) & (lengths < 2**31) & (lengths == lengths.round())):
        raise ValueError(f"expected whole numbers from 1 up, not {quoted(str(entry))}")
    return tuple(map(int, lengths))


def _without_escapes(name: str) -> str:
    if any(character in name for character in "\b\f\n\r\t"):
        raise ValueError(
            f"a backslash in {quoted(name)} was read as an escape; write the path with / or in 'single quotes'"
        )
    return name

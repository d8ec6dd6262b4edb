"""Methods inside methods, and the keys by which their fields are reached from outside."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import PyTree

from sfpjax._problem import AnyProblem
from sfpjax.methods._form._base import Method, Ranges, require_method
from sfpjax.operators import NotLinearError

INNER = "method"


class Wrapper(Method):
    """A method made from another.

    Attributes:
        limits: closed intervals for its own parameters. What is proven inside them depends on the wrapped method.
    """

    method: PyTree = eqx.field(metadata={"wrapped": True})
    limits: ClassVar[Ranges] = {}
    takes_lists = True  # the wrapped method decides
    # The parameters that choose which solution is found. Tuning for speed would only switch them off.
    _chooses_solution: ClassVar[tuple[str, ...]] = ()

    def __check_init__(self) -> None:
        require_method(self.method, f"{type(self).__name__}'s method")

    def ranges(self, problem: AnyProblem) -> Ranges:
        keys = {(field.depth, field.name): key for key, field in fields_by_key(self).items()}
        return {
            keys[depth, name]: ends
            for depth in range(len(layers(self)))
            for name, ends in ranges_at(self, depth, problem).items()
        }

    def _inner_ranges(self, problem: AnyProblem) -> Ranges:
        """The wrapped method's own ranges, on what this wrapper gives it to solve."""
        return own_ranges(self.method, problem)


class Field(NamedTuple):
    """A field of the method that lies inside `depth` wrappers."""

    depth: int
    name: str

    @property
    def path(self) -> tuple[str, ...]:
        """The attributes that lead to it."""
        return *[INNER] * self.depth, self.name


def is_wrapper(cls: type) -> bool:
    """Whether the class takes a method as its first argument."""
    return issubclass(cls, Wrapper)


def layers(method: PyTree) -> list[PyTree]:
    """The method and those inside it, outermost first."""
    return [method, *layers(method.method)] if isinstance(method, Wrapper) else [method]


def method_name(method: PyTree) -> str:
    """Such as "CQ" or "Anchored(Inertial(CQ))"."""
    return nested_name([type(layer).__name__ for layer in layers(method)])


def nested_name(names: Sequence[str]) -> str:
    """One name from those of the layers."""
    return "(".join(names) + ")" * (len(names) - 1)


def own_ranges(layer: PyTree, problem: AnyProblem) -> Ranges:
    """The ranges of one layer's parameters."""
    return layer.limits if isinstance(layer, Wrapper) else ranges_of(layer, problem)


def ranges_of(method: PyTree, problem: AnyProblem) -> Ranges:
    """`method.ranges(problem)`, if there are any."""
    try:
        return method.ranges(problem) if callable(getattr(method, "ranges", None)) else {}
    except NotLinearError:  # no proof covers a nonlinear map
        return {}


def ranges_at(method: PyTree, depth: int, problem: AnyProblem) -> Ranges:
    """Those of the layer inside so many wrappers, on what its wrapper gives it to solve."""
    return layers(method)[depth - 1]._inner_ranges(problem) if depth else own_ranges(method, problem)


def field_names(cls: type) -> list[str]:
    """The public fields of a dataclass or a named tuple, but for a wrapped method."""
    if not dataclasses.is_dataclass(cls):
        return list(getattr(cls, "_fields", ()))
    given = (field for field in dataclasses.fields(cls) if field.init and not field.metadata.get("wrapped"))
    return [field.name for field in given if not field.name.startswith("_")]


def keyed(names: Sequence[Sequence[str]]) -> dict[str, Field]:
    """The fields of each layer by their keys: the name, after enough "method." to pass all that have it too."""
    fields, passed = {}, dict[str, int]()
    for depth, own in enumerate(names):
        for name in own:
            fields[f"{INNER}." * passed.get(name, 0) + name] = Field(depth, name)
            passed[name] = depth + 1
    return fields


def fields_by_key(method: PyTree) -> dict[str, Field]:
    """Every field of a method and of those inside it."""
    return keyed([field_names(type(layer)) for layer in layers(method)])


def field_at(fields: Mapping[str, Field], key: str) -> Field | None:
    """The field that a key means. It may spell out more of the way than it must, as in "method.gamma"."""
    *way, name = key.split(".")
    if any(part != INNER for part in way):
        return None
    return next((field for field in fields.values() if field.name == name and field.depth >= len(way)), None)


def shortest_key(fields: Mapping[str, Field], key: str) -> str:
    """The key as it is spelt among the fields; an unknown one stays as it is."""
    field = field_at(fields, str(key))
    return next((short for short in fields if fields[short] == field), key)


def value_of(method: PyTree, key: str) -> PyTree:
    """What the field with this key holds."""
    depth, name = fields_by_key(method)[key]
    return getattr(layers(method)[depth], name)


def assemble(classes: Sequence[type], arguments: Sequence[Mapping[str, PyTree]]) -> PyTree:
    """The method with these layers, outermost first."""
    cls, *inner = classes
    if is_wrapper(cls) and not inner:
        raise ValueError(f"{cls.__name__} needs a method to wrap, as in {cls.__name__}(CQ)")
    if inner and not is_wrapper(cls):
        raise ValueError(f"{cls.__name__} wraps no other method")
    return cls(assemble(inner, arguments[1:]), **arguments[0]) if inner else cls(**arguments[0])

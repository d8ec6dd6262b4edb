"""The TOML problem file, and a problem from parts whose shapes settle the doubts about each other's labels."""

import math
import re
import tomllib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import jax
import numpy as np

from sfpjax._files._common import Dependent, at, check_dense, known_keys, quoted, read_text, settle, too_new
from sfpjax._files._problems._sets import array_entry, build_set, lengths_entry
from sfpjax._problem import AnyProblem, Problem, SplitEquality
from sfpjax.operators import Identity, Operator, Stack, as_operator
from sfpjax.sets import Set, Space

_VERSION = 1
_KEYS = ("version", "A", "B", "C", "Q")
_OPERATOR_KEYS = ("file", "variable", "labels", "transpose", "identity", "stack")
# Strings and comments are matched first, to be left alone.
_INFINITY = re.compile(r""""(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*|(\binf(?:inity)?\b|\N{INFINITY})""", re.I)


def read_problem(path: Path) -> Problem | SplitEquality:
    with at(path):
        try:
            return _build(_parse(read_text(path)), path.parent)
        except RecursionError:
            raise ValueError("its lists or tables are nested too deeply") from None


def _parse(text: str) -> dict[str, object]:
    text = _INFINITY.sub(lambda found: "inf" if found[1] else found[0], text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r" \(at (line (\d+), column \d+)\)", str(error))
        if not place:
            raise ValueError(f"not valid TOML: {error}") from None
        line = text.split("\n")[int(place[2]) - 1].strip()
        cause = str(error).removesuffix(place[0])
        raise ValueError(f"{place[1]}: {quoted(line)} is not valid TOML ({cause}){_remedy(line)}") from None


def _remedy(line: str) -> str:
    remedies = {
        r"\\": "write a path with / or in 'single quotes'",
        "[\u2018\u2019\u201c\u201d\u201e]": "use straight quotes",
        r"=\s*-?\d+,\d+\s*$": "write decimals with a point",
        r"(?<![\w.])\.\d|\d\.(?!\w)": "a decimal point needs a digit on each side",
        r"=\s*[A-Za-z]": 'put text in "quotes"',
        r"\[.*(;|\d\s+-?\d)": "write a list as [1, 2] and a matrix as [[1, 2], [3, 4]]",
    }
    return next((f"; {remedy}" for sign, remedy in remedies.items() if re.search(sign, line)), "")


def _build(document: dict[str, object], folder: Path) -> Problem | SplitEquality:
    _check_version(document)
    entries = known_keys(document, _KEYS)
    split_equality = "B" in entries
    for name in ("A",) if split_equality else ("A", "Q"):
        if name not in entries:
            raise ValueError(f"{name} is missing; version, A and B go above the first [table]")
    C, Q = (_set_readers(entries.get(name, "space"), name, folder) for name in ("C", "Q"))
    return assemble(lambda: [at(name)(_operator)(entries[name], folder) for name in "AB" if name in entries], C, Q)


def _set_readers(entry: object, name: str, folder: Path) -> list[Callable[[], Set]]:
    members = {f"{name}[{i}]": one for i, one in enumerate(entry)} if isinstance(entry, list) else {name: entry}
    return [at(place)(partial(build_set, member, folder)) for place, member in members.items()]


def _check_version(document: dict[str, object]) -> None:
    """First of all, since a newer file may have keys that are unknown here."""
    version = next((value for key, value in document.items() if key.lower() == "version"), None)
    if version is None:
        raise ValueError(f"a problem file starts with the line: version = {_VERSION}")
    if not re.fullmatch(r"[1-9]\d*(\.\d+)?", str(version)):
        raise ValueError(f"version must be {_VERSION}, not {version!r}")
    if float(str(version)) > _VERSION:
        raise too_new(version, _VERSION)


def _operator(entry: object, folder: Path) -> Operator:
    table = known_keys(entry, _OPERATOR_KEYS) if isinstance(entry, dict) else {}
    if len(table) > 1 and table.keys() & {"identity", "stack"}:
        raise ValueError(f"give one of file, identity and stack, not {' and '.join(table)}")
    if "identity" in table:
        with at("identity"):
            length, *more = lengths_entry(table["identity"], folder)
            if more:
                raise ValueError("expected one number, the length of x")
            check_dense([length])
            return Identity(length)
    if "stack" in table:
        if not isinstance(table["stack"], list):
            raise ValueError("stack must be a list of matrices")
        parts = []
        for index, part in enumerate(table["stack"]):
            with at(f"stack[{index}]"):
                parts.append(_operator(part, folder))
        return Stack(*parts)
    return as_operator(array_entry(entry, folder))


def assemble(
    read_operators: Callable[[], Sequence[Operator]],
    C: Sequence[Callable[[], Set]],
    Q: Sequence[Callable[[], Set]],
    others: Sequence[Dependent] = (),
    *,
    presume: bool = True,
) -> AnyProblem:
    """The problem of A, or of A and B. `others`, such as starts, must fit it too; `presume` is as in `settle`."""
    dependents = [*(Dependent(read, _mismatch_in_C) for read in C), *(Dependent(read, _mismatch_in_Q) for read in Q)]
    without_sets, found = settle(
        lambda: _problem(read_operators(), Space(), Space()), [*dependents, *others], presume=presume
    )
    operators = [without_sets.A, without_sets.B] if isinstance(without_sets, SplitEquality) else [without_sets.A]
    lists = found[: len(C)], found[len(C) : len(dependents)]
    return _problem(operators, *(sets[0] if len(sets) == 1 else sets for sets in lists))


def _problem(operators: Sequence[Operator], C: Set | list[Set], Q: Set | list[Set]) -> AnyProblem:
    A, *B = operators
    return SplitEquality(A, B[0], C, Q) if B else Problem(A, C, Q)


def _mismatch_in_C(without_sets: AnyProblem, member: Set) -> float:
    return _mismatch(member, without_sets.A.in_shape)


def _mismatch_in_Q(without_sets: AnyProblem, member: Set) -> float:
    return _mismatch(
        member, without_sets.B.in_shape if isinstance(without_sets, SplitEquality) else without_sets.A.out_shape
    )


def _mismatch(member: Set, shape: tuple[int, ...]) -> float:
    return math.inf if member._shape_error(shape) else sum(np.ndim(leaf) == 0 for leaf in jax.tree.leaves(member))

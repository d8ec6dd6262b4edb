"""The constraints of a linear program in MPS format, fixed or free."""

import math
import re
from collections.abc import Container, Iterator

from sfpjax._files._common import damaged, listing, quoted
from sfpjax._files._programs._constraints import SCENARIOS_REFUSED, LinearProgram, LineError, ProgramBuilder, as_bound

ROW_SECTIONS = ("ROWS", "LAZYCONS", "USERCUTS")
_LINEAR = (*ROW_SECTIONS, "COLUMNS", "RHS", "RANGES", "BOUNDS")
_OBJECTIVE = ("OBJSENSE", "OBJNAME", "QUADOBJ", "QMATRIX")
_NOT_LINEAR = ("QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "GENCONS", "PWLOBJ")
_SECTIONS = frozenset((*_LINEAR, *_OBJECTIVE, *_NOT_LINEAR, "NAME", "QSECTION", "SCENARIOS", "ENDATA"))

_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][-+]?[0-9]+)?|inf|infinity)", re.I)
# Type, name, name, value, name, value. A value may spill into the blanks around its field.
_FIXED = re.compile(r" (..) (.{8})  (.{8}) (.{15}) (.{8}) (.*)")
_FIRST_NAME_END, _FIXED_WIDTH = 12, 49
# The lower and the upper bound that each type sets. _VALUE stands for the number on the line.
_VALUE = "value"
_BOUNDS: dict[str, tuple[float | str | None, float | str | None]] = {
    "LO": (_VALUE, None),
    "UP": (None, _VALUE),
    "FX": (_VALUE, _VALUE),
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
    "LI": (_VALUE, None),
    "UI": (None, _VALUE),
    "SC": (None, _VALUE),
    "SI": (None, _VALUE),
}
_NEED_NO_VALUE = ("FR", "MI", "PL", "BV", "SC", "SI")


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def as_number(text: str) -> float:
    """Fortran writes the exponent of a double with D."""
    return float(text.lower().replace("d", "e"))


def entries(text: str, free_rows: Container[str]) -> Iterator[tuple[int, str, str]]:
    """The number, section and text of each line that describes the linear constraints.

    `free_rows` are the objective's names, filled in by the caller as it reads.
    """
    section, begun = "", False
    for number, line in enumerate(text.split("\n"), start=1):
        words = line.split(None, 2)
        if not words or line[0] == "*" or not words[0].strip("*"):
            continue
        if _is_heading(line, words):
            section = words[0].upper()
            if section == "ENDATA":
                return
            if section == "SCENARIOS":
                raise LineError(number, SCENARIOS_REFUSED)
            if section == "QSECTION":  # of the row that it names
                section = "QMATRIX" if len(words) == 1 or words[1] in free_rows else "QCMATRIX"
        elif section in _LINEAR:
            begun = True
            yield number, section, line
        elif section in _NOT_LINEAR:
            raise LineError(number, f"{section} is not read: the constraints must be linear")
        elif begun and not (is_number(line.split()[-1]) if section.startswith("Q") else len(words) == 1):
            raise LineError(number, f"{quoted(line.strip())} is not an entry of {section}")
    if not section:
        raise ValueError("this is not an MPS file: it has no ROWS section")
    raise damaged(f"it ends in the section {section}, without ENDATA")


def _is_heading(line: str, words: list[str]) -> bool:
    """A row, a column or a set may be called RHS, but its line holds more."""
    if words[0].upper() not in _SECTIONS:
        return False
    if len(words) != 2 or line[0].isspace():
        return len(words) == 1
    return not is_number(words[1]) or words[0].upper() in ("LAZYCONS", "SCENARIOS")  # Gurobi adds a level or a count


def fixed_fields(line: str) -> list[str] | None:
    """The six fields of a line in fixed form, where names may hold spaces; None if it has another layout."""
    match = _FIXED.fullmatch(line.ljust(_FIXED_WIDTH))
    return match and [field.strip() for field in match.groups()]


def without_comment(line: str, section: str, *names: Container[str]) -> str:
    """The line up to a dollar sign that begins its third word or a later one, and no known name."""
    for word in list(re.finditer(r"\S+", line))[2:] if "$" in line else ():
        start = word.start()
        spellings = word[0], line[start : start + 8].strip()
        known = any(name in group for group in names for name in spellings)
        inside_new_name = section in ROW_SECTIONS and start < _FIRST_NAME_END and word[0] != "$"
        if line[start] == "$" and not known and not inside_new_name:
            return line[:start]
    return line


def parse_mps(text: str) -> LinearProgram:
    """The file in fixed form if every line fits that, else in free form."""
    try:
        return _Reader(fixed=True).read(text)
    except LineError as fixed:
        try:
            return _Reader(fixed=False).read(text)
        except LineError as free:  # the form that got further is the one that was meant
            raise max(free, fixed, key=lambda error: error.line) from None


class _Malformed(Exception):
    """The line is no entry of its section."""


class _Reader:
    def __init__(self, fixed: bool) -> None:
        self.fixed, self.builder, self.line = fixed, ProgramBuilder(), 0
        self.rows: dict[str, tuple[int, str]] = {}  # the number and the type
        self.free_rows: set[str] = set()
        self.row_lines: dict[str, int] = {}
        self.row_values: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self.filled: set[tuple[int, int]] = set()
        self.column_name, self.in_integer_block = "", False
        self.sets: dict[str, dict[str, int]] = {}  # for each section, the line on which each set begins
        self.set_names: dict[str, str] = {}  # the latest
        self.freed: set[int] = set()
        self.starred: list[str] = []  # the lines of entries that look like comments

    def read(self, text: str) -> LinearProgram:
        for number, section, line in entries(text, self.free_rows):
            self.line, starred = number, line.lstrip().startswith("*")
            try:
                self._entry(section, without_comment(line, section, self.rows, self.free_rows, self.builder.columns))
            except _Malformed:
                if not starred:  # else an indented comment
                    raise self._error(f"{quoted(' '.join(line.split()))} is not an entry of {section}") from None
            else:
                self.starred += [str(number)] * starred
        for name, (_, kind) in self.rows.items():
            bounds = _row_bounds(kind, self.row_values["RHS"].get(name, 0.0), self.row_values["RANGES"].get(name))
            self.builder.add_row(name, *bounds, self.row_lines.get(name, 0))
        for section, starts in self.sets.items():
            first, *others = (f"{quoted(name)} (line {line})" for name, line in starts.items())
            if others:
                self.builder.remarks.append(f"{section} has several sets: {first} is used, and not {listing(others)}")
        if self.starred:
            lines = listing(self.starred)
            self.builder.remarks.append(f"line(s) {lines} are read as entries; a comment's * is its first character")
        self._default_bounds()
        return self.builder.finish()

    def _error(self, message: str) -> LineError:
        return LineError(self.line, message)

    def _entry(self, section: str, line: str) -> None:
        words = line.split()
        if section == "COLUMNS" and len(words) > 1 and words[-2].upper().strip("'\"") == "MARKER":
            marker = words[-1].upper().strip("'\"")
            if marker in ("INTORG", "INTEND"):
                self.in_integer_block = marker == "INTORG"
                return
        fields = fixed_fields(line) if self.fixed else words
        if fields is None:
            raise _Malformed
        while fields and not fields[-1]:
            fields.pop()
        if section in ROW_SECTIONS:
            self._row(section, fields)
        elif section == "BOUNDS":
            self._bound(fields)
        elif self.fixed and fields.pop(0):
            raise _Malformed
        elif section == "COLUMNS":
            self._coefficients(fields)
        else:
            self._row_values(section, fields if self.fixed or len(fields) % 2 else ["", *fields])

    def _row(self, section: str, fields: list[str]) -> None:
        if len(fields) == 6 and fields[0].upper() == "N" and all(map(is_number, fields[2:])):
            fields = fields[:2]  # one of several objectives, with its priority, weight and two tolerances
        if len(fields) != 2 or (kind := fields[0].upper()) not in ("N", "E", "L", "G"):
            raise _Malformed
        if (name := fields[1]) in self.rows or (name in self.free_rows and kind != "N"):
            raise self._error(f"there is already a row called {quoted(name)}")
        if kind == "N" or section == "USERCUTS":  # cuts are no part of the model
            self.free_rows.add(name)
        else:
            self.rows[name] = len(self.rows), kind

    def _pairs(self, fields: list[str]) -> list[tuple[str, float]]:
        """The one or two rows and values after a line's first name, less those of free rows."""
        if len(fields) not in (3, 5) or not all(fields[1::2]) or not all(map(is_number, fields[2::2])):
            raise _Malformed
        for name in fields[1::2]:
            if name not in self.rows and name not in self.free_rows:
                raise _Malformed if fields[0].startswith("*") else self._error(f"ROWS has no row {quoted(name)}")
        pairs = zip(fields[1::2], fields[2::2], strict=True)
        return [(name, as_number(value)) for name, value in pairs if name in self.rows]

    def _coefficients(self, fields: list[str]) -> None:
        pairs = self._pairs(fields)
        self.column_name = fields[0] or self.column_name
        if not self.column_name:
            raise _Malformed
        column = self.builder.column(self.column_name)
        if self.in_integer_block:
            self.builder.integers.add(column)
        for name, value in pairs:
            if not value:
                continue
            if (place := (self.rows[name][0], column)) in self.filled:
                raise self._error(f"column {quoted(self.column_name)} has a second entry in row {quoted(name)}")
            self.filled.add(place)
            self.builder.add_entry(*place, value, self.line)

    def _in_first_set(self, section: str, name: str) -> bool:
        """A line without a set's name goes with the line before it."""
        name = self.set_names[section] = name or self.set_names.get(section, "")
        starts = self.sets.setdefault(section, {})
        starts.setdefault(name, self.line)
        return name == next(iter(starts))

    def _row_values(self, section: str, fields: list[str]) -> None:
        pairs = self._pairs(fields)
        for name, value in pairs if self._in_first_set(section, fields[0]) else ():
            if self.row_values[section].setdefault(name, value) != value:
                raise self._error(f"{section} gives row {quoted(name)} a second, different value")
            self.row_lines[name] = self.line

    def _bound(self, fields: list[str]) -> None:
        builder, kind = self.builder, fields[0].upper()
        if kind not in _BOUNDS:
            raise _Malformed
        rest = fields[1:] if self.fixed else self._with_set_name(kind, fields[1:])
        if not self.fixed and _VALUE not in _BOUNDS[kind]:  # whatever follows the name means nothing
            rest = rest[:2]
        if not (len(rest) == 3 and is_number(rest[2])) and not (len(rest) == 2 and kind in _NEED_NO_VALUE):
            raise _Malformed
        set_name, name = rest[:2]
        may_be_set = not set_name and (len(rest) == 3 or name in self.sets.get("BOUNDS", ()))
        if name not in builder.columns and (may_be_set or len(name.split()) != 1):  # a field may be missing
            raise self._error(f"COLUMNS has no column {quoted(name)}")
        if not self._in_first_set("BOUNDS", set_name):
            return
        column = builder.declared_column(name, self.line)
        value = as_bound(as_number(rest[2])) if rest[2:] else math.inf
        bounds = _BOUNDS[kind]
        if kind == "BV" and builder.lower.get(column) == builder.upper.get(column) in (0, 1):
            bounds = None, None  # Gurobi writes a fixed binary variable as FX and then BV
        for side, known, bound in zip(("lower", "upper"), (builder.lower, builder.upper), bounds, strict=True):
            if bound is not None:
                bound = value if isinstance(bound, str) else bound
                # Solvers differ on which of two bounds counts. Only after FR is a second one clearly meant.
                if known.get(column, bound) != bound and not (column in self.freed and math.isinf(known[column])):
                    raise self._error(f"variable {quoted(name)} already has the {side} bound {known[column]:g}")
                known[column] = bound
        builder.bound_lines[column] = self.line
        if kind == "FR":
            self.freed.add(column)
        if kind in ("BV", "LI", "UI", "SC", "SI"):
            (builder.semicontinuous if kind[0] == "S" else builder.integers).add(column)

    def _with_set_name(self, kind: str, words: list[str]) -> list[str]:
        """The words after a bound's type in free form, which may leave out the set, and for some types the value."""
        if len(words) != 2:
            return words if len(words) > 2 else ["", *words]
        if kind not in _NEED_NO_VALUE:
            return ["", *words]
        if words[0] not in self.builder.columns or not is_number(words[1]) or words[0] in self.sets.get("BOUNDS", ()):
            return words
        if words[1] in self.builder.columns and "BOUNDS" not in self.sets:
            raise self._error(f"both {quoted(words[0])} and {quoted(words[1])} are columns; give a set and a value")
        return ["", *words]

    def _default_bounds(self) -> None:
        """The two conventions by which a variable is not simply at least 0."""
        builder, names = self.builder, list(self.builder.columns)
        if negative := [j for j, upper in builder.upper.items() if upper < 0 and j not in builder.lower]:
            builder.lower.update(dict.fromkeys(negative, -math.inf))
            places = listing(f"{names[j]} (line {builder.bound_lines[j]})" for j in negative)
            builder.remarks.append(f"a negative upper bound with no lower bound makes that -inf, not 0, for {places}")
        for column in builder.integers - builder.bound_lines.keys():
            builder.upper[column], builder.bound_lines[column] = 1.0, self.line


def _row_bounds(kind: str, side: float, span: float | None) -> tuple[float, float]:
    side, width = as_bound(side), math.inf if span is None else abs(as_bound(span))
    if kind == "E":
        if not span:
            return side, side
        kind = "G" if span > 0 else "L"
    if kind == "G":
        return side, side + width if width < math.inf else math.inf
    return side - width if width < math.inf else -math.inf, side

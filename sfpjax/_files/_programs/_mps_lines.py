"""The lines of an MPS file: their sections, and their fields in fixed and in free form."""

import re
from collections.abc import Container, Iterator

from sfpjax._files._common import damaged, quoted
from sfpjax._files._programs._constraints import SCENARIOS_REFUSED, LineError

ROW_SECTIONS = ("ROWS", "LAZYCONS", "USERCUTS")
_LINEAR = (*ROW_SECTIONS, "COLUMNS", "RHS", "RANGES", "BOUNDS")
_OBJECTIVE = ("OBJSENSE", "OBJNAME", "QUADOBJ", "QMATRIX")
_NOT_LINEAR = ("QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "GENCONS", "PWLOBJ")
_SECTIONS = frozenset((*_LINEAR, *_OBJECTIVE, *_NOT_LINEAR, "NAME", "QSECTION", "SCENARIOS", "ENDATA"))

_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][-+]?[0-9]+)?|inf|infinity)", re.I)
# Type, name, name, value, name, value. A value may spill into the blanks around its field.
_FIXED = re.compile(r" (..) (.{8})  (.{8}) (.{15}) (.{8}) (.*)")
_FIRST_NAME_END, _FIXED_WIDTH = 12, 49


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

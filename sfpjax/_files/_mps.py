"""The constraints of a linear program in an MPS file, read by HiGHS."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse

from sfpjax._files._errors import at, damaged, listing, quoted
from sfpjax._files._text import read_text
from sfpjax._warn import warn

if TYPE_CHECKING:
    import highspy

MPS_SUFFIXES = (".mps", ".mps.gz")

_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[ed][-+]?[0-9]+)?|inf|infinity)", re.I)
_SECTION = re.compile(r"(ROWS|COLUMNS|RHS|RANGES|BOUNDS|ENDATA)\s*$", re.I)
_OTHER_SECTION = re.compile(
    r"(NAME|OBJSENSE|OBJNAME|QUADOBJ|QMATRIX|QSECTION|QCMATRIX|CSECTION|SOS|SETS|INDICATORS)(\s|$)", re.I
)
_BOUNDS_WITHOUT_VALUE = ("FR", "MI", "PL", "BV")
# Fixed form, in which names may hold spaces, is told by its columns.
_FIRST_VALUE, _SECOND_NAME, _SECOND_VALUE = slice(24, 39), slice(39, 47), slice(49, None)


class Constraints(NamedTuple):
    matrix: scipy.sparse.csr_array
    column_bounds: tuple[np.ndarray, np.ndarray]
    row_bounds: tuple[np.ndarray, np.ndarray]


def read_mps(path: Path) -> Constraints:
    """Bounds on x and on Ax. The objective is dropped, and integer variables are relaxed with a warning."""
    try:
        import highspy
    except ImportError:
        raise ImportError(f"{path}: reading MPS files needs highspy: pip install 'sfpjax[mps]'") from None

    with at(path):
        text, column_lines = _checked(read_text(path))
        program, remarks = _run_highs(text)
        if not program.num_row_ or not program.num_col_:
            raise ValueError(f"the program has {program.num_row_} constraints and {program.num_col_} variables")
        stored = program.a_matrix_
        matrix = scipy.sparse.csc_array(
            (stored.value_, stored.index_, stored.start_),
            shape=(program.num_row_, program.num_col_),
            dtype=float,
        )
        lower, upper = np.array(program.col_lower_), np.array(program.col_upper_)
        row_bounds = np.array(program.row_lower_), np.array(program.row_upper_)

        kinds, kind = program.integrality_, highspy.HighsVarType
        may_be_zero = [i for i, k in enumerate(kinds) if k in (kind.kSemiContinuous, kind.kSemiInteger)]
        lower[may_be_zero], upper[may_be_zero] = (
            lower[may_be_zero].clip(max=0),
            upper[may_be_zero].clip(min=0),
        )
        _check_order(lower, upper, program.col_names_)

    if relaxed := sum(k != kind.kContinuous for k in kinds):
        remarks.append(f"{relaxed} integer or semi-continuous variable(s) were relaxed to continuous ones")
    # HiGHS makes a new variable of a misspelt name in BOUNDS.
    if len(names := program.col_names_) == program.num_col_:
        unused = (names[j] for j in np.flatnonzero(np.diff(matrix.indptr) == 0))
        declared = {name for line in column_lines for name in (line.split()[0], line[4:12].strip())}
        if undeclared := [name for name in unused if name not in declared]:
            remarks.append(f"BOUNDS names variables that COLUMNS lacks: {listing(undeclared)}")
    for remark in remarks:
        warn(f"{path}: {remark}")
    return Constraints(matrix.tocsr(), (lower, upper), row_bounds)


def _checked(text: str) -> tuple[str, list[str]]:
    """The text with its keywords in capitals, and the lines of COLUMNS.

    HiGHS names no line in its messages, skips a name that has no value, and in fixed form reads
    any text as a number, so the values are looked at here first.
    """
    lines, column_lines, section = [], [], ""
    for number, line in enumerate(text.replace("\N{MINUS SIGN}", "-").split("\n"), start=1):
        words = line.split()
        if not words or line.lstrip().startswith("*"):
            continue
        if _SECTION.match(line.strip()) or (_OTHER_SECTION.match(line) and len(words) < 3):
            section = words[0].upper()
            line = " ".join([section, *words[1:]])
        elif section in ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS"):
            if not _has_its_values(section, line, words):
                raise ValueError(f"line {number}: {quoted(' '.join(words))} is not an entry of {section}")
            if section in ("ROWS", "BOUNDS"):
                line = line.replace(words[0], words[0].upper(), 1)
            elif section == "COLUMNS":
                line = re.sub(r"(?i)'(marker|intorg|intend)'", lambda word: word[0].upper(), line)
                column_lines.append(line)
        lines.append(line.rstrip())
        if section == "ENDATA":
            return "\n".join(lines) + "\n", column_lines
    if not section:
        raise ValueError("this is not an MPS file: it has no ROWS section")
    raise damaged(f"it ends in the section {section}, without ENDATA")


def _has_its_values(section: str, line: str, words: list[str]) -> bool:
    def are_numbers(*texts: str) -> bool:
        return all(_NUMBER.fullmatch(text.strip()) for text in texts)

    if section == "ROWS":
        return len(words) > 1 and words[0].upper() in ("N", "E", "L", "G")
    if section == "BOUNDS":
        return (
            len(words) > 1 if words[0].upper() in _BOUNDS_WITHOUT_VALUE else len(words) > 2 and are_numbers(words[-1])
        )
    if "'MARKER'" in line.upper():
        return True
    # One or two pairs of a row and a value, after a name that only RHS and RANGES may leave out.
    if len(words) in ((3, 5) if section == "COLUMNS" else (2, 3, 4, 5)) and are_numbers(*words[:0:-2]):
        return True
    second = [line[_SECOND_VALUE]] if line[_SECOND_NAME.start :].strip() else []
    return are_numbers(line[_FIRST_VALUE], *second)


def _run_highs(text: str) -> tuple[highspy.HighsLp, list[str]]:
    """The program, and what HiGHS had to say of it."""
    import highspy

    log: list[str] = []
    highs = highspy.Highs()
    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", 1e-12)  # the least it allows
    highs.setOptionValue("large_matrix_value", np.inf)
    highs.cbLogging.subscribe(lambda event: log.append(event.message.strip()))
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "program.mps"
        copy.write_text(text, encoding="utf-8", newline="\n")
        status = highs.readModel(str(copy))
    complaints = [
        line.partition(":")[2].strip().replace(str(copy), "the file")
        for line in log
        if line.startswith(("ERROR", "WARNING")) and "with spaces" not in line
    ]
    # What HiGHS skips would silently change the problem.
    skipped = [line for line in complaints if re.search(r"not defined|duplicate|same name|not in", line, re.I)]
    if skipped or status == highspy.HighsStatus.kError:
        raise ValueError((skipped or complaints or ["HiGHS cannot read it"])[0].removesuffix(": ignored"))
    return highs.getLp(), complaints


def _check_order(lower: np.ndarray, upper: np.ndarray, names: list[str]) -> None:
    for j in np.flatnonzero(lower > upper)[:1]:
        hint = "; the lower bound is 0 unless an LO or MI line sets it" if lower[j] == 0 else ""
        name = quoted(names[j]) if names else j + 1
        raise ValueError(f"variable {name} has the lower bound {lower[j]:g} above its upper bound {upper[j]:g}{hint}")

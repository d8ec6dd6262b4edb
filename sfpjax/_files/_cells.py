"""What the text of a spreadsheet's cell means."""

import cmath
import re

_LOGICALS = {"true": 1.0, "false": 0.0}
_MISSING = re.compile(r"[-+]?nan|<?n/?a>?|n\.a\.|null|none|nil|missing|undefined|#[a-z/0]+[!?]?|\W*", re.I)
_STARTS_LIKE_A_NUMBER = re.compile(r"[^\w]*\d|[-+\N{MINUS SIGN}]?(inf(inity)?\b|\N{INFINITY})", re.I)
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{INFINITY}": "inf"})


def number(cell: str) -> float | complex | None:
    """The value of a cell written with a decimal point, or None if it has none. NaN is no value."""
    if "_" in cell:  # Python would read 1_0 as 10
        return None
    try:
        value: float | complex = float(cell)
    except ValueError:
        text = cell.lower().translate(_PLAIN)
        if text in _LOGICALS:
            return _LOGICALS[text]
        text = re.sub(r"(?<=[\d.])d(?=[-+]?\d)", "e", text)  # Fortran
        text = re.sub(r"1\.#inf0*|\.inf", "inf", text)  # old Microsoft C, YAML
        if imaginary := re.search(r"[\d.f](im|i|j)\)?$", text):  # Julia, MATLAB, NumPy
            text = re.sub(r" ?([-+]) ?", r"\1", text[: imaginary.start(1)] + "j" + text[imaginary.end(1) :])
        try:
            value = complex(text.replace("+-", "-")) if imaginary else float(text)
        except ValueError:
            return None
    return None if cmath.isnan(value) else value


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or one of the marks that programs write for "no value"."""
    return bool(_MISSING.fullmatch(cell)) and number(cell) is None


def is_name(cell: str) -> bool:
    """Whether the cell is text that nobody meant as a value, and so may be skipped as a heading."""
    if is_missing(cell) or number(cell) is not None:
        return False
    # "3 beams" is a title, while "3x" and "1.5 Gy" are values gone wrong.
    return not _STARTS_LIKE_A_NUMBER.match(cell) or bool(re.search(r"[^\W\d]{4}", cell))

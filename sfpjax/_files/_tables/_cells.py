"""What the text of a spreadsheet's cell means."""

import cmath
import re

_LOGICALS = {"true": 1.0, "false": 0.0}
_MISSING = re.compile(r"[-+]?nan|<?n/?a>?|n\.a\.|null|none|nil|missing|undefined|#[¡¿]?[a-z/0]+[!?]?|\W*", re.I)
_STARTS_LIKE_A_NUMBER = re.compile(r"[^\w]*\d|[-+\N{MINUS SIGN}]?(inf(inity)?\b|\N{INFINITY})", re.I)
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{INFINITY}": "inf", "．": ".", "－": "-"})
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
_SPACED = re.compile(r"[-+\N{MINUS SIGN}]?[1-9]\d{0,2}([ '\u2019\u2009\u202f])\d{3}(?:\1\d{3})*([.,]\d+)?")


class Quoted(str):
    """A number that its file marks as text."""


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


def is_value(cell: str) -> bool:
    """Whether the cell is a number under some choice of decimal mark and thousands separator."""
    return number(cell.replace(",", ".")) is not None or bool(_GROUPED.fullmatch(cell) or _SPACED.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or one of the marks that programs write for "no value"."""
    return bool(_MISSING.fullmatch(cell)) and number(cell) is None


def is_name(cell: str) -> bool:
    """Whether the cell is text that nobody meant as a value, and so may be skipped as a heading."""
    if is_missing(cell) or number(cell) is not None:
        return False
    # "3 beams" is a title, while "3x" and "1.5 Gy" are values gone wrong.
    return not _STARTS_LIKE_A_NUMBER.match(cell) or bool(re.search(r"[^\W\d]{4}", cell))


def without_spacing(cells: list[str], delimiter: str | None) -> list[str]:
    """The cells without the spaces or apostrophes that group digits, as in 2 000,25 and 2'000.25."""

    def without_marks(cell: str) -> str:
        spaced = _SPACED.fullmatch(cell)
        # Between commas, "2 000" may be the first half of 2 000,25.
        return cell.replace(spaced[1], "") if spaced and (delimiter != "," or spaced[2]) else cell

    return list(map(without_marks, cells)) if re.search("[ '\u2019\u2009\u202f]", "".join(cells)) else cells


def without_grouping(cells: list[str]) -> list[str] | None:
    """The cells without thousands separators, if one such as 1,250.75 or 1.250,75 shows which mark they are."""
    both = next((cell for cell in cells if "," in cell and "." in cell), None)
    if both is None:
        return None
    mark, decimal = sorted(",.", key=both.index)
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{decimal}]\d+)?")
    if not all(grouped.fullmatch(cell) for cell in cells if mark in cell):
        return None
    return [cell.replace(mark, "").replace(decimal, ".") for cell in cells]


def doubtful_separator(cells: list[str], delimiter: str | None) -> int | None:
    """The index of a cell whose comma or point could group thousands, unless the table settles it."""

    def groups(index: int, mark: str) -> bool:
        return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+", cells[index]))

    with_comma = [i for i, cell in enumerate(cells) if "," in cell]
    if not with_comma and delimiter != ";":
        return None
    with_point = [i for i, cell in enumerate(cells) if "." in cell]
    if with_comma and with_point:
        grouped = [i for i in with_comma if groups(i, ",")] + [i for i in with_point if groups(i, ".")]
        both = [i for i in with_comma if "." in cells[i]]
        return min(grouped + both, default=None)
    if with_comma:
        return with_comma[0] if delimiter != ";" and all(groups(i, ",") for i in with_comma) else None
    # Where semicolons separate, 1.250 among integers is as likely to be 1250.
    among_integers = any(cell.lstrip("-").isdecimal() for cell in cells)
    return with_point[0] if with_point and among_integers and all(groups(i, ".") for i in with_point) else None


def is_decimal(cell: str) -> bool:
    """Whether the cell is a value that is not written as an integer. Infinity says nothing either way."""
    return bool(re.search(r"\d[.,eEj]|[.,]\d", cell)) or cell in ("True", "False")


def all_decimal(cells: list[str]) -> bool:
    return any(map(is_decimal, cells)) and all(is_decimal(cell) or "inf" in cell for cell in cells if cell)

"""Tables of numbers in CSV, TSV and plain text, as spreadsheets and scripts write them."""

import re
from pathlib import Path

import numpy as np

from sfpjax._files._cells import doubtful_separator, is_missing, is_name, number, without_grouping
from sfpjax._files._errors import choose, quoted
from sfpjax._files._rows import DECIMAL_COMMA_HINT, Row, split_rows
from sfpjax._files._text import read_text
from sfpjax._warn import warn


def read_table(path: Path, column: str | None) -> np.ndarray:
    """The table's numbers, or those of the column with the given heading or number."""
    rows, delimiter = split_rows(read_text(path), tabbed=".tsv" in path.name.lower())
    headings, rows = _split_headings(rows)
    columns = _used_columns(headings, rows)
    if column is not None:
        columns = [_find_column(column, headings, columns)]
        # Columns side by side may end at different rows.
        while len(rows) > 1 and not any(rows[-1].cells[columns[0] : columns[0] + 1]):
            rows.pop()
    else:
        _check_widths(rows, columns, delimiter)
        _warn_of_doubtful_headings(path, headings, rows)
    return _numbers(rows, columns, delimiter)


def _split_headings(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The columns' headings, if any, and the rows of values. Titles are dropped."""
    width = _width(rows[-1].cells) if rows else 0
    first = next((i for i, row in enumerate(rows) if any(row.cells) and not _is_heading(row.cells, width)), None)
    if first is None:
        raise ValueError("found no row of numbers" + (f"; line {rows[0].line} is text" if rows else ""))
    while first and not any(rows[first - 1].cells):  # an empty cell below the headings is a missing value
        first -= 1
    above, rows = rows[:first], rows[first:]
    if len(rows) > 1 and _is_pandas_heading(rows[0].cells, rows[1].cells):
        return rows[0].cells, rows[1:]
    # The first full row names the columns; a later one gives their units.
    width = max(_width(row.cells) for row in rows)
    full = [row.cells for row in above if _width(row.cells) >= width]
    if width == 1:
        return (full[-1] if full else []), rows
    return min(full, key=lambda cells: _width(cells) != width, default=[]), rows


def _width(cells: list[str]) -> int:
    return next((i + 1 for i in reversed(range(len(cells))) if cells[i]), 0)


def _is_heading(cells: list[str], table_width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if filled and all(map(is_name, filled)):
        return True
    # A title such as "Run 3, 2024" splits into words and numbers, but is not as wide as the table.
    return bool(filled) and is_name(filled[0]) and len(filled) != table_width and _mostly_words(filled)


def _mostly_words(cells: list[str]) -> bool:
    return 2 * sum(number(cell) is not None for cell in cells) < len(cells)


def _counts_from_zero(cells: list[str]) -> bool:
    return all(cell == str(i) for i, cell in enumerate(cells))


def _is_pandas_heading(cells: list[str], below: list[str]) -> bool:
    """pandas writes ",0,1,2" above a table without names, and starts each row with its label."""
    labelled = below[0] == "0" or is_name(below[0])
    return len(cells) > 1 and not cells[0] and _counts_from_zero(cells[1:]) and labelled


def _warn_of_doubtful_headings(path: Path, headings: list[str], rows: list[Row]) -> None:
    if _width(headings) == 1 and re.fullmatch(r"[^\W\d]+\.?:? +[-+]?\d+([.,]\d+)?", headings[0]):
        warn(f"{path}: {quoted(headings[0])} was skipped as a heading; if it is the first value, leave only the number")
    first = rows[0].cells
    numbered = not headings and len(first) > 1 and len(rows) > 1 and _counts_from_zero(first)
    if numbered and all("." in cell for row in rows[1:] for cell in row.cells):
        warn(
            f"{path}: line {rows[0].line} was read as numbers, but looks like the headings that pandas writes; "
            "save with header=False, or write 0.0 for 0 if they are numbers"
        )


def _used_columns(headings: list[str], rows: list[Row]) -> list[int]:
    """The columns of values: not the margins, nor a first column of labels."""
    end = max(_width(headings), *(_width(row.cells) for row in rows))
    table = [row.cells for row in rows] + ([headings] if headings else [])
    start = 0
    while len(table) > 1 and start < end - 1 and not any(any(cells[start : start + 1]) for cells in table):
        start += 1
    # Without headings, "voxel,1,2" could be headings itself, so labels are then an error.
    if headings and end - start > 1:
        unnamed = not headings[start]
        if unnamed or all(any(map(is_name, row.cells[start : start + 1])) for row in rows):
            start += 1
    return list(range(start, max(end, start + 1)))


def _find_column(name: str, headings: list[str], columns: list[int]) -> int:
    if name.isdecimal() and name not in headings:
        if not 1 <= int(name) <= columns[-1] + 1:
            raise ValueError(f"there is no column {name}; they run from 1 to {columns[-1] + 1}")
        return int(name) - 1
    if not headings:
        raise ValueError(f"the table has no headings, so name the column by its number, not {quoted(name)}")
    heading = choose(name, dict.fromkeys(filter(None, headings)), "column")
    if headings.count(heading) > 1:
        raise ValueError(f"several columns are headed {quoted(heading)}; name one by its number")
    return headings.index(heading)


def _check_widths(rows: list[Row], columns: list[int], delimiter: str) -> None:
    first = rows[0]
    for row in rows:
        if len(row.cells) != len(first.cells) and min(len(row.cells), len(first.cells)) <= columns[-1]:
            hint = f"; {DECIMAL_COMMA_HINT}" if delimiter == "," and len(columns) == 2 else ""
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cell(s), but line {first.line} has {len(first.cells)}{hint}"
            )


def _numbers(rows: list[Row], columns: list[int], delimiter: str) -> np.ndarray:
    start, end = columns[0], columns[-1] + 1
    cells = [cell for row in rows for cell in (row.cells + [""] * (end - len(row.cells)))[start:end]]

    def error(index: int, cause: str) -> ValueError:
        row, column = divmod(index, len(columns))
        return ValueError(f"line {rows[row].line}, column {columns[column] + 1}: {cause}")

    if (settled := without_grouping(cells)) is not None:
        cells = settled
    elif (doubtful := doubtful_separator(cells, delimiter)) is not None:
        raise error(
            doubtful,
            f"{quoted(cells[doubtful])} may have a decimal mark or a thousands separator; save the numbers "
            "with one kind of decimal mark, more than three decimals and no thousands separators",
        )
    values = [number(cell.replace(",", ".")) for cell in cells]
    if None in values:
        index = values.index(None)
        cell = cells[index]
        if is_missing(cell):
            what = f"{quoted(cell)} marks a missing value" if cell else "the cell is empty"
            raise error(index, f"{what}; give a number, or Inf for a bound that is absent")
        raise error(index, f"{quoted(cell)} is not a number")
    return np.array(values).reshape(len(rows), len(columns))

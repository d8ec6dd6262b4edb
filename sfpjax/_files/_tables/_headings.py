"""The rows of words above a table's values: titles, headings and units."""

import re

from sfpjax._files._tables._cells import is_decimal, is_name, is_value, number
from sfpjax._files._tables._rows import Row, Table, widest, width_of

_UNIT = re.compile(r"\W+|[\[(]?1 ?/ ?[^\W\d].*|\[1\]")  # besides words: -, %, 1/s
_VALUE_IN_WORDS = re.compile(r"unlimited|unbounded|no limit|tbd|(about|approx\.?|ca\.) ?[-+]?\d.*", re.I)
_DASHES = ({"-"}, {"\N{EN DASH}"}, {"\N{EM DASH}"})


def split_words(table: Table) -> tuple[list[Row], list[Row]]:
    """The rows of words at the top, and the rest."""
    rows = table.rows
    width = width_of(rows[-1].cells) if rows else 0
    named_rows = width > 1 and is_name(rows[-1].cells[0])
    full = 0
    for row in rows:
        # Below the headings, a row's own name does not make its missing values units.
        named = named_rows and full == 1 and not re.match(r"$|\W*units?\b", row.cells[0], re.I)
        cells = row.cells[named:]
        if full and any(map(_VALUE_IN_WORDS.fullmatch, cells)):
            break
        units = full and (_is_units(cells) or (full == 1 and _is_without_units(row, rows)))
        # Nor do its notes and empty cells make it a title.
        values = named and len(row.cells) == len(rows[-1].cells) and any(map(is_value, cells))
        if any(row.cells) and not (units or (not values and _is_words(cells, width - named))):
            break
        full += width_of(row.cells) >= width
    else:
        raise ValueError("found no row of numbers" + (f"; {table.line} {rows[0].line} is text" if rows else ""))
    first = rows.index(row)
    while first and not any(rows[first - 1].cells):  # an empty cell below the headings is a missing value
        first -= 1
    return rows[:first], rows[first:]


def find_headings(above: list[Row], rows: list[Row], table: Table) -> list[str]:
    """The first full row names the columns; a later one gives their units."""
    width = widest(rows)
    full = [row.cells for row in above if width_of(row.cells) >= width]
    if table.delimiter == " ":  # a title falls into words
        full = [cells for cells in full if width_of(cells) == width]
    if width == 1:  # the last word that is not a unit
        return ([cells for cells in full if is_name(cells[0]) and cells[0][0] not in "[("] or full or [[]])[-1]
    # A title may stand over any column.
    several = [cells for cells in full if sum(map(bool, cells)) > 1]
    if several or (width > 2 and any(is_decimal(cell) for row in rows for cell in row.cells[: width - 1])):
        full = several
    return min(full, key=lambda cells: width_of(cells) != width, default=[])


def _is_words(cells: list[str], table_width: int) -> bool:
    filled = [cell for cell in cells if cell]
    if filled and all(is_name(cell) or cell == "#" for cell in filled):
        return True
    # A title such as "Run 3, 2024" splits into words and numbers, but is not as wide as the table.
    mostly_words = 2 * sum(number(cell) is not None for cell in filled) < len(filled)
    return mostly_words and is_name(filled[0]) and len(filled) != table_width


def _is_units(cells: list[str]) -> bool:
    """Units with dashes among them, or a rule."""
    filled = [cell for cell in cells if cell]
    units = all(is_name(cell) or _UNIT.fullmatch(cell) for cell in filled)
    return units and any(re.search(r"[^\W\d]|[\[(%°=]|---", cell) for cell in filled)


def _is_without_units(row: Row, rows: list[Row]) -> bool:
    """A dash under each of several headings, in a table that does not mark missing values that way."""
    marks = [cell for cell in row.cells if cell]
    if len(marks) < 2 or set(marks) not in _DASHES:
        return False
    return not any(marks[0] in other.cells for other in rows if other is not row)

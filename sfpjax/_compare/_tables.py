"""A table of plain text in several formats. No cell can break out into markup or a formula."""

import csv
import html
import io
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from sfpjax._compare import _latex
from sfpjax._host import unknown

_ROWS_SHOWN = 60


class Column(NamedTuple):
    """A title and its cells. Numbers are aligned to the right."""

    title: str
    cells: list[str]
    numeric: bool = False


class Table:
    """Rows that print as a table, and can be written as one."""

    rows: Sequence[Any]

    def _columns(self, rows: Sequence[Any]) -> list[Column]:
        raise NotImplementedError

    def to_markdown(self) -> str:
        """The table in Markdown."""
        return as_markdown(self._filled())

    def to_latex(self, labels: Mapping[str, str] | None = None) -> str:
        r"""The table as a LaTeX `tabular` that pdfLaTeX compiles without any package.

        Args:
            labels: your own LaTeX for whole cells and titles, as in `{"Mine": r"Algorithm~\ref{alg:new}"}`.

        Raises:
            ValueError: A label has a character that pdfLaTeX lacks, and `labels` does not replace it.
        """
        return as_latex(self._filled(), {} if labels is None else labels)

    def __str__(self) -> str:
        return "\n".join([as_text(self._filled()), *self._footnotes()])

    def __repr__(self) -> str:
        return "\n".join([as_text(self._filled(_ROWS_SHOWN)), *self._footnotes(), self._rest()]).rstrip()

    def _repr_html_(self) -> str:
        notes = "".join(f"<pre>{html.escape(note)}</pre>" for note in self._footnotes())
        return as_html(self._filled(_ROWS_SHOWN)) + notes + self._rest()

    def _footnotes(self) -> list[str]:
        """Lines for the screen, which a paper's table leaves out."""
        return []

    def _filled(self, most_rows: int | None = None) -> list[Column]:
        return [column for column in self._columns(self.rows[:most_rows]) if any(column.cells)]

    def _rest(self) -> str:
        return f"… {len(self.rows):,} rows in all; print() shows them" if len(self.rows) > _ROWS_SHOWN else ""


def as_text(columns: Sequence[Column]) -> str:
    """Aligned columns, for a terminal."""
    header, *body = ("  ".join(row).rstrip() for row in _aligned(columns, str))
    return "\n".join([header, "-" * max(map(len, [header, *body])), *body])


def as_markdown(columns: Sequence[Column]) -> str:
    """A GitHub-flavoured table."""
    header, *body = _aligned(columns, lambda text: re.sub(r"[\\`*_\[\]<>|&~$@]|:(?=//)", r"\\\g<0>", text))
    rule = ["-" * (len(cell) - 1) + (":" if c.numeric else "-") for cell, c in zip(header, columns, strict=True)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))


def as_latex(columns: Sequence[Column], labels: Mapping[str, str]) -> str:
    """A `tabular` that needs no package. Only the values of `labels` go in unescaped."""
    if not isinstance(labels, Mapping) or not all(isinstance(text, str) for text in labels.values()):
        raise TypeError(f'labels must be a dict of texts, such as {{"snr": "SNR (dB)"}}, not {labels!r:.60}.')
    words = [one_line(text) for c in columns for text in (c.title, *(() if c.numeric else c.cells)) if text]
    for name in labels:
        if name not in words:
            raise ValueError(unknown("label", name, words))
    rows = _aligned(columns, lambda text: _latex.own_latex(labels[text]) if text in labels else _latex.escape(text))
    header, *body = (f"{' & '.join(row)} \\\\" for row in rows)
    layout = "".join("r" if column.numeric else "l" for column in columns)
    return "\n".join(
        [f"\\begin{{tabular}}{{{layout}}}", r"\hline", header, r"\hline", *body, r"\hline", "\\end{tabular}\n"]
    )


def as_html(columns: Sequence[Column]) -> str:
    """A table for a notebook, which MathJax is told to leave alone."""

    def line(tag: str, row: Sequence[str]) -> str:
        sides = ("right" if column.numeric else "left" for column in columns)
        cells = (
            f'<{tag} style="text-align:{side}">{text.strip()}</{tag}>' for side, text in zip(sides, row, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    header, *body = _aligned(columns, html.escape)
    rows = "".join(line("td", row) for row in body)
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><thead>{line("th", header)}</thead><tbody>{rows}</tbody></table>'
    )


def as_csv(rows: Sequence[Sequence[object]]) -> str:
    """Numbers in full, None as an empty cell, and an apostrophe before text that a spreadsheet would evaluate."""

    def guard(cell: object) -> object:
        if not isinstance(cell, str):
            return cell
        text = one_line(cell)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

    stream = io.StringIO()
    # Quoted, text also stays one cell in spreadsheets that split at semicolons.
    csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(map(guard, row) for row in rows)
    return stream.getvalue()


def _aligned(columns: Sequence[Column], escape: Callable[[str], str]) -> list[tuple[str, ...]]:
    """The header and the rows, escaped and padded."""

    def padded(column: Column) -> list[str]:
        texts = [escape(one_line(text)) for text in (column.title, *column.cells)]
        width = max(map(len, texts))
        return [text.rjust(width) if column.numeric else text.ljust(width) for text in texts]

    return list(zip(*map(padded, columns), strict=True))


def one_line(text: str) -> str:
    """Line breaks, tabs and a terminal's control codes become spaces."""
    return "".join(sign if sign.isprintable() else " " for sign in text)

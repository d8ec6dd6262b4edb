"""A table of plain text in several formats. No cell can break out into markup or a formula."""

from __future__ import annotations

import csv
import html
import io
import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from sfpjax._compare._latex import escape, own_latex
from sfpjax._compare._tabular import Cells, mathematics, tabular
from sfpjax._host import unknown

MISSING = "–"

_ROWS_SHOWN = 60
_COSTS = ("steps", "applications", "seconds", "compile_seconds")


class Column(NamedTuple):
    """A title and its cells. The columns that label the rows come first, and end with the method's."""

    title: str
    cells: list[str]
    name: str = ""  # by which `to_latex` chooses it; none for labels
    values: Sequence[float | None] = ()  # for a column of numbers; None where a run failed


class Table:
    """Rows that print as a table, and can be written as one."""

    rows: Sequence[Any]
    maximized: tuple[str, ...]
    _not_for_print: tuple[str, ...] = ()

    def _columns(self, rows: Sequence[Any]) -> list[Column]:
        raise NotImplementedError

    def to_markdown(self) -> str:
        """The table in GitHub's Markdown."""
        columns = self._filled()
        header, *body = _aligned(columns, lambda text: re.sub(r"[\\`*_\[\]<>|&~$@]|:(?=//)", r"\\\g<0>", text))
        rule = ["-" * (len(cell) - 1) + (":" if c.values else "-") for cell, c in zip(header, columns, strict=True)]
        return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *body))

    def to_latex(
        self,
        labels: Mapping[str, str] | None = None,
        *,
        columns: Sequence[str] | None = None,
        methods_across: bool = False,
        bold_best: bool | Mapping[str, Literal["min", "max"]] = False,
    ) -> str:
        r"""The table for a paper. It fits the width of an `article`, and pdfLaTeX compiles it without any package.

        Args:
            labels: your own LaTeX for whole cells and titles, as in `{"Mine": r"Algorithm~\ref{alg:new}"}`.
            columns: the figures to print, in order: "steps", "applications", "seconds", "note" and the measures' names;
                for a comparison also "compile_seconds", "residual" and "status", and for a summary "solved". By
                default, all but a comparison's "compile_seconds" and "note".
            methods_across: give each method a column, and each figure a row.
            bold_best: print the best method's figures in bold, for each problem and start or for each group. The best
                is the least, except for "solved", `psnr`, `snr` and `ssim`. A dict such as `{"accuracy": "max"}`
                says otherwise. Unless all took equal steps, only the methods that solved most runs compete on cost.

        Returns:
            A `tabular`, in a smaller font if need be. Columns that still do not fit go into a second block below.

        Raises:
            ValueError: A label has a character that pdfLaTeX lacks, and `labels` does not replace it.
        """
        every = self._columns(self.rows)
        write, figures = _latex_writer({} if labels is None else labels, every), self._chosen(every, columns)
        *keys, method = (column for column in every if not column.name)
        keys, cases = [key for key in keys if any(key.cells)], defaultdict(list)
        for row in range(len(self.rows)):
            cases[tuple(key.cells[row] for key in keys)].append(row)
        senses = dict.fromkeys(["solved", *self.maximized], "max") | _senses(bold_best, every)
        (steps,) = self._chosen(every, ["steps"])

        def typeset(column: Column) -> list[str]:
            rivals = cases.values() if bold_best and column.values else ()
            maximize = senses.get(column.name) == "max"
            best = {row for rows in rivals for row in self._best(column, steps, rows, maximize)}
            cells = [
                "$" + (r"\mathbf{%s}" if row in best else "%s") % mathematics(cell) + "$"
                if column.values and cell != MISSING
                else write(cell)
                for row, cell in enumerate(column.cells)
            ]
            return [write(column.title), *cells]

        left, right = list(map(typeset, [*keys, method])), list(map(typeset, figures))
        groups = [[row + 1 for row in rows] for rows in cases.values()]  # the titles are row 0
        if methods_across:
            return tabular(*_across(left, right, groups))
        return tabular(left, right, [rows[0] for rows in groups if len(rows) > 1])

    def _chosen(self, every: list[Column], names: Sequence[str] | None) -> list[Column]:
        """A measure, whose title is its name, may share that name with another column."""
        figures = [column for column in every if column.name]
        if names is None:
            return [c for c in figures if any(c.cells) and (c.name == c.title or c.name not in self._not_for_print)]
        if isinstance(names, str) or not len(names):
            raise TypeError(f'columns must be a list of names, such as ["steps", "seconds"], not {names!r}.')
        for name in set(names).difference(known := [column.name for column in figures]):
            raise ValueError(unknown("column", name, known))
        return [column for name in names for column in figures if column.name == name]

    def _best(self, column: Column, steps: Column, rows: list[int], maximize: bool) -> list[int]:
        """Those of the rows that print as the best does; none if all do."""
        rivals = len(rows)
        # A run that gave up does not win on cost, unless all took the same steps.
        if column.name in _COSTS and len({steps.values[row] for row in rows} - {None}) > 1:
            most = max(self.rows[row].solved for row in rows)
            rows = [row for row in rows if self.rows[row].solved == most]
        values = {row: value for row in rows if (value := column.values[row]) is not None and not math.isnan(value)}
        ranked = sorted(values, key=values.__getitem__, reverse=maximize)
        best = [row for row in ranked if column.cells[row] == column.cells[ranked[0]]]
        return [] if len(best) == rivals else best

    def __str__(self) -> str:
        return self._text(None)

    def __repr__(self) -> str:
        return f"{self._text(_ROWS_SHOWN)}\n{self._rest()}".rstrip()

    def _text(self, most_rows: int | None) -> str:
        header, *body = ("  ".join(row).rstrip() for row in _aligned(self._filled(most_rows), str))
        return "\n".join([header, "-" * max(map(len, [header, *body])), *body, *self._footnotes()])

    def _repr_html_(self) -> str:
        """A table for a notebook, which MathJax is told to leave alone."""
        columns = self._filled(_ROWS_SHOWN)

        def line(tag: str, row: Sequence[str]) -> str:
            sides = zip(("right" if column.values else "left" for column in columns), row, strict=True)
            cells = (f'<{tag} style="text-align:{side}">{text.strip()}</{tag}>' for side, text in sides)
            return f"<tr>{''.join(cells)}</tr>"

        header, *body = _aligned(columns, html.escape)
        table = f"<thead>{line('th', header)}</thead><tbody>{''.join(line('td', row) for row in body)}</tbody>"
        notes = "".join(f"<pre>{html.escape(note)}</pre>" for note in self._footnotes())
        return f'<table class="tex2jax_ignore mathjax_ignore">{table}</table>{notes}{self._rest()}'

    def _footnotes(self) -> list[str]:
        """Lines for the screen, which a paper's table leaves out."""
        return []

    def _filled(self, most_rows: int | None = None) -> list[Column]:
        return [column for column in self._columns(self.rows[:most_rows]) if any(column.cells)]

    def _rest(self) -> str:
        return f"… {len(self.rows):,} rows in all; print() shows them" if len(self.rows) > _ROWS_SHOWN else ""


def _latex_writer(labels: Mapping[str, str], columns: list[Column]) -> Callable[[str], str]:
    """What turns a cell into LaTeX. Only the values of `labels` go in unescaped."""
    if not isinstance(labels, Mapping) or not all(isinstance(text, str) for text in labels.values()):
        raise TypeError(f'labels must be a dict of texts, such as {{"snr": "SNR (dB)"}}, not {labels!r:.60}.')
    words = [one_line(text) for c in columns for text in (c.title, *(() if c.values else c.cells)) if text]
    for name in labels.keys() - words:
        raise ValueError(unknown("label", name, words))
    return lambda text: own_latex(labels[line]) if (line := one_line(text)) in labels else escape(line)


def _senses(bold_best: bool | Mapping[str, Any], columns: list[Column]) -> dict[str, str]:
    senses, names = dict(bold_best) if isinstance(bold_best, Mapping) else {}, [c.name for c in columns if c.values]
    if senses.keys() - names or set(senses.values()) - {"min", "max"}:
        raise ValueError(f'bold_best must give "min" or "max" for some of: {", ".join(names)}; got {bold_best!r:.60}.')
    return senses


def _across(
    labels: list[Cells], figures: list[Cells], groups: list[list[int]]
) -> tuple[list[Cells], list[Cells], Sequence[int]]:
    """The same cells with a column for each method. Each group of rows holds all methods, in one order."""
    *keys, methods = labels
    below = [""] * (len(figures) - 1)
    left = [[key[0], *(cell for rows in groups for cell in (key[rows[0]], *below))] for key in keys]
    names = ["", *[figure[0] for figure in figures] * len(groups)]
    right = (
        [methods[rows[0]], *(figure[row] for row in rows for figure in figures)] for rows in zip(*groups, strict=True)
    )
    return [*left, names], list(right), range(1, len(names), len(figures)) if below else ()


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


def _aligned(columns: Sequence[Column], write: Callable[[str], str]) -> list[tuple[str, ...]]:
    """The header and the rows, escaped and padded."""

    def padded(column: Column) -> list[str]:
        texts = [write(one_line(text)) for text in (column.title, *column.cells)]
        width = max(map(len, texts))
        return [text.rjust(width) if column.values else text.ljust(width) for text in texts]

    return list(zip(*map(padded, columns), strict=True))


def one_line(text: str) -> str:
    """Line breaks, tabs and a terminal's control codes become spaces."""
    return "".join(sign if sign.isprintable() else " " for sign in text)

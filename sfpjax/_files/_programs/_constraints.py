"""The constraints of a linear program, gathered line by line from a file of either format."""

import math
from array import array
from typing import NamedTuple

import numpy as np
import scipy.sparse

from sfpjax._files._common import check_sparse, listing, quoted

SCENARIOS_REFUSED = "scenarios are not read; write the one that you want as a model of its own"
_INFINITE_FROM = 1e20  # as in `sets`, which a reader must not import, since that loads JAX


class LinearProgram(NamedTuple):
    """Bounds on x and on Ax, with the file's names for their entries, and what the user should be warned of."""

    matrix: scipy.sparse.csr_array
    column_bounds: tuple[np.ndarray, np.ndarray]
    row_bounds: tuple[np.ndarray, np.ndarray]
    column_names: list[str]
    row_names: list[str]
    remarks: list[str]


class LineError(ValueError):
    """A mistake on a known line."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__(line, message)
        self.line, self.message = line, message

    def __str__(self) -> str:
        return f"line {self.line}: {self.message}"


def as_bound(value: float) -> float:
    """Writers spell infinity as 1e20 or 1e30."""
    return value if abs(value) < _INFINITE_FROM else math.copysign(math.inf, value)


class ProgramBuilder:
    """A program that is being read. Rows and columns are numbered in the order in which they first appear."""

    def __init__(self) -> None:
        self.columns: dict[str, int] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.bound_lines: dict[int, int] = {}
        self.integers: set[int] = set()
        self.semicontinuous: set[int] = set()  # each is 0, or between its bounds
        self.remarks: list[str] = []
        self._rows: list[tuple[str, float, float]] = []
        self._entries = array("d"), array("i"), array("i")
        self._unused: list[str] = []

    @property
    def height(self) -> int:
        return len(self._rows)

    def column(self, name: str) -> int:
        return self.columns.setdefault(name, len(self.columns))

    def declared_column(self, name: str, line: int) -> int:
        """The column that a bound or a type is for. One that is new by then may be misspelt."""
        if name not in self.columns:
            self._unused.append(f"{name} (line {line})")
        return self.column(name)

    def add_entry(self, row: int, column: int, value: float, line: int) -> None:
        if not math.isfinite(value):
            raise LineError(line, "a coefficient must be finite")
        values, rows, columns = self._entries
        values.append(value)
        rows.append(row)
        columns.append(column)

    def add_row(self, name: str, lower: float, upper: float, line: int) -> None:
        lower, upper = as_bound(lower), as_bound(upper)
        _check_interval(lower, upper, "row", name, line)
        self._rows.append((name, lower, upper))

    def finish(self) -> LinearProgram:
        """The constraints, with integer and semi-continuous variables relaxed."""
        names, shape = list(self.columns), (self.height, len(self.columns))
        if not names:
            raise ValueError("the program has no variables")
        check_sparse(shape, len(self._entries[0]))
        bounds = np.zeros(len(names)), np.full(len(names), np.inf)
        for column, line in self.bound_lines.items():
            lower, upper = as_bound(self.lower.get(column, 0.0)), as_bound(self.upper.get(column, math.inf))
            if column in self.semicontinuous:
                lower, upper = (min(lower, 0.0), max(upper, 0.0)) if lower <= upper else (0.0, 0.0)
            hint = "; the lower bound is 0 unless a line sets it" if column not in self.lower else ""
            _check_interval(lower, upper, "variable", names[column], line, hint)
            bounds[0][column], bounds[1][column] = lower, upper

        values, rows, columns = map(np.asarray, self._entries)
        matrix = scipy.sparse.coo_array((values, (rows, columns)), shape).tocsr()
        matrix.eliminate_zeros()
        if self._unused:
            self.remarks.append(f"these variables are in no constraint, nor in the objective: {listing(self._unused)}")
        if relaxed := len(self.integers | self.semicontinuous):
            self.remarks.append(f"{relaxed} integer or semi-continuous variable(s) were relaxed to continuous ones")
        row_bounds = np.array([row[1] for row in self._rows]), np.array([row[2] for row in self._rows])
        return LinearProgram(matrix, bounds, row_bounds, names, [row[0] for row in self._rows], self.remarks)


def _check_interval(lower: float, upper: float, kind: str, name: str, line: int, hint: str = "") -> None:
    if lower > upper:
        cause = f"the lower bound {lower:g} above its upper bound {upper:g}{hint}"
    elif not (lower < math.inf and upper > -math.inf):
        cause = f"no finite value between its bounds, {lower:g} and {upper:g}"
    else:
        return
    raise LineError(line, f"{kind} {quoted(name)} has {cause}")

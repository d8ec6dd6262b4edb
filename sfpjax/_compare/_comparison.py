"""What `compare` returns: a row for each run, and their means and deviations as papers print them."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import PyTree

from sfpjax._compare._tables import Column, Table, as_csv, one_line
from sfpjax._host import unknown
from sfpjax._run import Status
from sfpjax._sweep import succeeded

_COSTS = {"steps": "Steps", "applications": "Applications", "seconds": "Time (s)"}
_GROUPINGS = ("group", "problem", "start")
_ERRORS_SHOWN = 5


class _Fields(NamedTuple):
    method: str
    start: str
    steps: int | None = None
    applications: int | None = None
    seconds: float | None = None
    compile_seconds: float | None = None
    residual: float | None = None
    status: Status | None = None
    bound_hits: int | None = None
    error: str | None = None
    x: PyTree = None
    history: np.ndarray | None = None


class Row(_Fields):
    """One method from one start. If the method raised, `error` says why and the figures are None.

    `problem`, `group` and `measures` are attributes beside the tuple, which unpacks alike in every comparison.
    """

    problem: str = ""
    group: str = ""
    measures: Mapping[str, float | None] = MappingProxyType({})

    @property
    def solved(self) -> bool:
        """Whether the run met its stopping rule."""
        return self.status is not None and bool(succeeded(np.asarray(self.status)))

    def _replace(self, **changes: Any) -> Self:
        beside = {name: changes.pop(name) for name in ("problem", "group", "measures") if name in changes}
        row = super()._replace(**changes)
        vars(row).update(vars(self), **beside)
        return row

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {name: value for name, value in vars(self).items() if value}


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Table):
    """The table that `compare` measured. `sfpjax.plot.convergence` and `sfpjax.plot.profile` draw it.

    Attributes:
        rows: for each problem and start in turn, one named tuple per method: `method` and `start` (labels), `steps`,
            `applications`, `seconds`, `compile_seconds`, `residual`, `status`, `bound_hits`, `error`, `x`
            and `history` (one value for each of the steps 0, 1, …). A row also has the attributes `problem` and
            `group` (labels), `solved`, and `measures` (a dict).
        quantity: the name of what the histories hold; None without histories.
        stop: the stopping rule's name.
        tol: the tolerance in force; None under a rule of your own, for a suite's default, or if nothing ran.
    """

    rows: tuple[Row, ...]
    quantity: str | None
    stop: str
    tol: float | None

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods' labels."""
        return tuple(dict.fromkeys(row.method for row in self.rows))

    @property
    def starts(self) -> tuple[str, ...]:
        """The starts' labels; a single start has the label ""."""
        return tuple(dict.fromkeys(row.start for row in self.rows))

    @property
    def problems(self) -> tuple[str, ...]:
        """The problems' labels; a problem that is in no suite has the label ""."""
        return tuple(dict.fromkeys(row.problem for row in self.rows))

    @property
    def measures(self) -> tuple[str, ...]:
        """The measures' names."""
        return tuple(self.rows[0].measures) if self.rows else ()

    def summary(self, by: str | None = "group") -> "Summary":
        """For each group and method, the share solved and the mean ± deviation of the costs and the measures.

        Args:
            by: "group", "problem", "start", or None for all runs together. Problems that `compare` was given in no
                group are grouped by the size of A.
        """
        if by is not None and by not in _GROUPINGS:
            raise ValueError(f"{unknown('grouping', by, _GROUPINGS)} Or give None, for all runs together.")
        groups: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
        for row in self.rows:
            groups[getattr(row, by) if by else ""][row.method].append(row)
        lines = (_line(name, method, runs, self.measures) for name in groups for method, runs in groups[name].items())
        errors = dict.fromkeys(one_line(f"{row.method} failed: {row.error}") for row in self.rows if row.error)
        return Summary(tuple(lines), (by or "").capitalize(), tuple(errors))

    def to_csv(self) -> str:
        """The table as CSV, unrounded: a suite's `problem` and `group`, a row's fields up to `error`, the measures."""
        fields = [*("problem", "group") * any(self.problems), *Row._fields[: Row._fields.index("error") + 1]]
        lines = (
            [*(_status(row) if name == "status" else getattr(row, name) for name in fields), *row.measures.values()]
            for row in self.rows
        )
        return as_csv([[*fields, *self.measures], *lines])

    def _columns(self, rows: Sequence[Row]) -> list[Column]:
        def numbers(title: str, values: list[float | None], form: str) -> Column:
            return Column(title, ["–" if value is None else format(value, form) for value in values], numeric=True)

        return [
            Column("Problem", [row.problem for row in rows]),
            Column("Start", [row.start for row in rows]),
            Column("Method", [row.method for row in rows]),
            numbers("Steps", [row.steps for row in rows], ","),
            numbers("Applications", [row.applications for row in rows], ","),
            numbers("Time (s)", [row.seconds for row in rows], ".5f"),
            numbers("Compile (s)", [row.compile_seconds for row in rows], ".2f"),
            numbers("Residual", [row.residual for row in rows], ".1e"),
            *(numbers(name, [row.measures[name] for row in rows], ".4g") for name in self.measures),
            Column("Status", list(map(_status, rows))),
            Column("Note", list(map(_note, rows))),
        ]


def _status(row: Row) -> str:
    return "ERROR" if row.status is None else row.status.name


def _note(row: Row) -> str:
    return row.error or (f"inner search reached its bound in {row.bound_hits:,} steps" if row.bound_hits else "")


class SummaryRow(NamedTuple):
    """One method on one group. `mean` and `std` hold None where there are too few values."""

    group: str
    method: str
    runs: int
    solved: float
    failed: int
    mean: dict[str, float | None]
    std: dict[str, float | None]


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Table):
    """What `Comparison.summary` returns.

    Attributes:
        rows: for each group in turn, one named tuple per method: `group`, `method`, the number of `runs`, the share
            `solved`, the number that `failed` (raised or overflowed), and the dicts `mean` and `std` of "steps",
            "applications", "seconds" and each measure, over the runs that did not fail.
        title: of the groups' column.
        errors: each different reason why a run raised, after its method's label.
    """

    rows: tuple[SummaryRow, ...]
    title: str
    errors: tuple[str, ...] = ()

    def to_csv(self) -> str:
        """The table as CSV, unrounded, with the columns `steps_mean`, `steps_std` and so on."""
        names = list(self.rows[0].mean)
        header = [*SummaryRow._fields[:5], *(f"{name}_{part}" for name in names for part in ("mean", "std"))]
        lines = ([*row[:5], *(part[name] for name in names for part in (row.mean, row.std))] for row in self.rows)
        return as_csv([header, *lines])

    def _footnotes(self) -> list[str]:
        rest = len(self.errors) - _ERRORS_SHOWN
        return [*self.errors[:_ERRORS_SHOWN], *[f"… and {rest:,} other errors"] * (rest > 0)]

    def _columns(self, rows: Sequence[SummaryRow]) -> list[Column]:
        def figures(name: str) -> Column:
            form = ",.1f" if name in ("steps", "applications") else _form([row.mean[name] for row in rows])
            cells = (" ± ".join(format(v, form) for v in (r.mean[name], r.std[name]) if v is not None) for r in rows)
            return Column(_COSTS.get(name, name), [cell or "–" for cell in cells], numeric=True)

        return [
            Column(self.title, [row.group for row in rows]),
            Column("Method", [row.method for row in rows]),
            Column("Solved", [f"{round(row.solved * row.runs)}/{row.runs}" for row in rows], numeric=True),
            *map(figures, rows[0].mean),
            Column("Note", [f"{row.failed:,} failed" if row.failed else "" for row in rows]),
        ]


def _line(group: str, method: str, runs: list[Row], measures: Sequence[str]) -> SummaryRow:
    ended = [run for run in runs if run.status not in (None, Status.NONFINITE)]
    given = {name: [getattr(run, name) for run in ended] for name in _COSTS}
    given |= {name: [run.measures[name] for run in ended] for name in measures}
    values = {name: [value for value in column if value is not None] for name, column in given.items()}
    with np.errstate(all="ignore"):  # the PSNR of an exact answer is infinite
        mean = {name: float(np.mean(v)) if v else None for name, v in values.items()}
        std = {
            name: float(np.std(v, ddof=1)) if len(v) > 1 and np.isfinite(v).all() else None
            for name, v in values.items()
        }
    return SummaryRow(
        group, method, len(runs), sum(run.solved for run in runs) / len(runs), len(runs) - len(ended), mean, std
    )


def _form(means: Sequence[float | None]) -> str:
    """One format for a column, in which its smallest mean has three digits."""
    sizes = [abs(mean) for mean in means if mean and math.isfinite(mean)] or [1.0]
    decimals = max(2, 2 - math.floor(math.log10(min(sizes))))
    return f",.{decimals}f" if decimals <= 6 and max(sizes) < 1e7 else ".2e"

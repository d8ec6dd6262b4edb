"""The commands' flags, and their `--help`."""

import argparse
import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from typing import Any, NoReturn

from sfpjax import __version__
from sfpjax._host import unknown

_OVERVIEW = "Split feasibility problems: find x in C with Ax in Q."

_ENDING = """\
first try:
  sfpjax solve hu_1
  sfpjax basin bejenaru --method CQ --plot basins.png
  sfpjax sweep --help

exit codes:
  0 done, and for solve feasible   2 bad input   3 proved infeasible   4 undecided"""

_NOTATION = """\
notation:
  ARRAY   3, or [1,2,3], or a file: b.csv, b.npy, A.mtx.gz, table.csv:COLUMN,
          data.mat:dij.physicalDose, book.xlsx:SHEET!COLUMN, scan.h5:exchange/data,
          fields.nc:VARIABLE, image.png, stack.tif:PAGE. If a table's labels are in
          doubt and no shape settles it, add :labels=row, column, both or none
  SET     ball:CENTER,RADIUS   box:LOWER,UPPER   point:VALUE   space
          half_space:NORMAL,OFFSET   hyperplane:NORMAL,OFFSET   simplex:TOTAL
          slab:NORMAL,LOWER,UPPER   l1_ball:CENTER,RADIUS   affine:MATRIX,RHS
          ellipsoid:CENTER,MATRIX   second_order_cone   psd_cone:SHAPE
          nuclear_ball:RADIUS,SHAPE   sphere:CENTER,RADIUS   sparsity:COUNT
          dose_volume:FRACTION,LOWER,UPPER   union:SET|SET; each value is an ARRAY
  START   an ARRAY with one start a row, or random:COUNT,LOW,HIGH,SEED"""


# Each command's summary, and its examples.
_COMMANDS = {
    "solve": (
        "find a feasible point, or a proof that there is none",
        (
            "sfpjax solve hu_1:m=20,n=50 --method CQ --plot convergence.png",
            "sfpjax solve program.mps.gz --tol 1e-6 --out x.mat",
            "sfpjax solve A.mtx --C box:0,inf --Q ball:b.csv,0.5 --out x.csv",
        ),
    ),
    "sweep": (
        "run a method at every point of a grid of parameters, starts or data",
        (
            "sfpjax sweep hu_1 --method LinearizedDR --grid theta=0.1:1.9:16 \\\n"
            "      --grid rho=0.1:1.9:16 --out sweep.nc --plot sweep.png",
            "sfpjax sweep problem.toml --grid Q.radius=0.01:10:30:log --grid x0=random:8",
        ),
    ),
    "basin": (
        "map the steps taken, or the point reached, from every start in a rectangle",
        (
            "sfpjax basin bejenaru --method CQ:gamma=0.25 --max-steps 100 --plot basins.png",
            "sfpjax basin dang_1 --method CQ --plane 0,2 --xlim -9:9 --ylim -9:9 --out map.nc",
            "sfpjax basin A.csv --C sphere:0,1 --Q point:0.5 --color limit --path 1,1 --plot map.png",
        ),
    ),
    "compare": (
        "tabulate several methods on one problem or a suite",
        (
            "sfpjax compare hu_1 --out table.tex --plot convergence.png",
            "sfpjax compare problem.toml --method Auto --method CQ --x0 random:3",
            "sfpjax compare sparse_recovery --grid seed=0:19:20 --method CQ --method AdaptiveCQ \\\n"
            "      --measure snr --out table.tex --profile profile.pdf",
        ),
    ),
    "tune": (
        "find the parameters with which a method takes the fewest steps",
        (
            "sfpjax tune hu_1 --method LinearizedDR --out tuned.toml",
            "sfpjax solve hu_1 --method tuned.toml",
        ),
    ),
    "methods": ("list the methods, or describe one", ()),
    "examples": ("list the example problems, or describe one", ()),
}

_METHOD = (
    "a name from `sfpjax methods`, with parameters as in LinearizedDR:theta=1.5,rho=1.8 or Inertial:CQ,gamma=0.1; "
    "a class of yours, as in mine.py:MyMethod; or a file from tune"
)


class _Parser(argparse.ArgumentParser):
    """A parser that raises its errors. It takes no abbreviations, which a flag added later would break."""

    def __init__(self, **settings: Any) -> None:
        self.flags: list[str] = []
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def add_argument(self, *names: str, **settings: Any) -> argparse.Action:
        self.flags += [name for name in names if name.startswith("-")]
        return super().add_argument(*names, **settings)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `{self.prog} --help`)")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments; raises SystemExit once it has answered --help or --version."""
    parser = _Parser(prog="sfpjax", description=_OVERVIEW, epilog=_ENDING)
    parser.add_argument("--version", action="version", version=f"sfpjax {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND", required=True)
    for name, (summary, examples) in _COMMANDS.items():
        ending = "\n  ".join([f"{_NOTATION}\n\nexamples:", *examples]) if examples else None
        description = f"{summary[0].upper()}{summary[1:]}."
        usage = f"sfpjax {name} {'PROBLEM' if examples else '[NAME]'} [options]"
        settings = {"prog": f"sfpjax {name}", "usage": usage, "description": description, "epilog": ending}
        _add_flags(commands.add_parser(name, help=summary, **settings), name)  # type: ignore[arg-type]

    words = list(_join_negative_values(argv)) or ["--help"]
    if words[0] in commands.choices:
        _refuse_unknown_flags(commands.choices[words[0]], words[1:])
    elif words[0].startswith("-"):
        _refuse_unknown_flags(parser, words[:1])
    else:
        raise ValueError(unknown("command", words[0], commands.choices))
    return parser.parse_args(words)


def _add_flags(parser: _Parser, command: str) -> None:
    add = parser.add_argument
    if command in ("methods", "examples"):
        add("name", nargs="?", metavar="NAME", help="the one to describe")
    else:
        _add_problem(parser, several=command == "compare")
        _OWN_FLAGS[command](parser)
        _add_stopping(parser)
    add("--json", action="store_true", help="print JSON in place of the summary")


def _add_problem(parser: _Parser, *, several: bool) -> None:
    add = parser.add_argument
    kinds = "a name from `sfpjax examples`, with arguments as in hu_1:m=20,n=50; a problem file (.toml, .mps, .lp)"
    kinds += "; or the matrix A, as an ARRAY" + ". Several make a suite" * several
    add("problem", nargs="+" if several else None, metavar="PROBLEM", help=kinds)
    add("--C", action="append", metavar="SET", help="with a matrix: a set for x; repeat to intersect (default: space)")
    add("--Q", action="append", metavar="SET", help="with a matrix: a set for Ax; repeat to intersect")
    add("--x0", metavar="START", help="the start (default: the example's, or zero)")


def _add_stopping(parser: _Parser) -> None:
    add = parser.add_argument
    add("--tol", type=float, help="absolute tolerance (default: the example's, or from the data's scale)")
    add("--max-steps", type=count, metavar="N", help="the most steps in a run (default: the example's, or 10000)")
    add(
        "--stop",
        metavar="RULE",
        help="what --tol bounds: residual, proximity or step (default: the example's, or residual)",
    )
    add("--precision", choices=("float64", "float32"), default="float64", help="default: float64")


def _add_solve(parser: _Parser) -> None:
    add = parser.add_argument
    add("--method", help=f"{_METHOD} (default: Auto)")
    add("--nearest", action="store_true", help="find the feasible point nearest to --x0, or else to the default start")
    add("--out", metavar="FILE", help="write x: .npy or .csv, or with the status and any certificate .mat or .nc")
    add("--plot", metavar="FILE", help="draw the residual against the step: .png, .pdf or .svg")


def _add_sweep(parser: _Parser) -> None:
    keys = "KEY is a method's parameter, x0, data such as Q.radius, or an example's argument such as seed"
    values = "VALUES is LOW:HIGH:COUNT, LOW:HIGH:COUNT:log, or an ARRAY such as 1,2,5"
    parser.add_argument(
        "--grid",
        action="append",
        required=True,
        metavar="KEY=VALUES",
        help=f"one axis; repeat for more. {keys}. {values}",
    )
    _add_batch(parser)


def _add_basin(parser: _Parser) -> None:
    add = parser.add_argument
    add("--xlim", default="-1:1", metavar="LOW:HIGH", help="the starts' horizontal range (default: -1:1)")
    add("--ylim", default="-1:1", metavar="LOW:HIGH", help="the starts' vertical range (default: -1:1)")
    add("--resolution", type=count, default=512, metavar="N", help="starts along each side (default: 512)")
    add("--plane", default="0,1", metavar="I,J", help="the entries of x that vary; --x0 gives the rest (default: 0,1)")
    add("--color", choices=("steps", "limit"), default="steps", help="what --plot colours by (default: steps)")
    add("--path", action="append", metavar="X1,X2", help="draw the path from this start in --plot; repeat for more")
    _add_batch(parser)


def _add_batch(parser: _Parser) -> None:
    add = parser.add_argument
    add("--method", help=f"{_METHOD} (default: Auto)")
    add("--out", metavar="FILE", help="write every run's steps, status and residual: .nc or .csv")
    _add_measure(parser)
    add("--keep-x", action="store_true", help="keep every run's x too, in a .nc file")
    add("--plot", metavar="FILE", help="draw the map: .png, .pdf or .svg")
    add("--checkpoint", metavar="FOLDER", help="save finished runs here; the same command then resumes")
    add("--scheduler", metavar="ADDRESS", help="run on the Dask cluster whose scheduler has this address")


def _add_measure(parser: _Parser) -> None:
    text = "judge each answer against the example's truth: mse, snr or psnr; repeat for more"
    parser.add_argument("--measure", action="append", metavar="NAME", help=text)


def _add_compare(parser: _Parser) -> None:
    add = parser.add_argument
    add("--method", action="append", help=f"{_METHOD}; repeat for each (default: those of the example's source)")
    add("--grid", action="append", metavar="KEY=VALUES", help="make a suite by an example's argument: seed=0:19:20")
    _add_measure(parser)
    add("--each", action="store_true", help="of a suite, tabulate every run and not the means of each group")
    add("--out", metavar="FILE", help="write the table: .md, .csv or .tex")
    add("--profile", metavar="FILE", help="draw the performance profile of the steps: .png, .pdf or .svg")
    add("--plot", metavar="FILE", help="draw the convergence curves: .png, .pdf or .svg")


def _add_tune(parser: _Parser) -> None:
    add = parser.add_argument
    add("--method", required=True, help=_METHOD)
    add("--fields", metavar="NAME,...", help="the parameters to learn (default: all)")
    add("--schedule", action="store_true", help="learn a value for each step, not one constant")
    add(
        "--steps",
        type=count,
        metavar="N",
        help="leave the least residual after N steps (default: end whole runs soonest)",
    )
    add("--epochs", type=count, metavar="N", help="how long to search or train (default: 200)")
    add("--out", metavar="FILE", help="write the tuned method, for --method: .toml")


_OWN_FLAGS = {"solve": _add_solve, "sweep": _add_sweep, "basin": _add_basin, "compare": _add_compare, "tune": _add_tune}


def count(text: str) -> int:
    """A whole number, which may be written 1e5."""
    try:
        if (value := float(text)).is_integer() and value >= 0:
            return int(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a whole number, not {text!r}")


def _join_negative_values(argv: Sequence[str]) -> Iterator[str]:
    """Turn `--xlim -1:1` into `--xlim=-1:1`, since argparse would take the value for a flag."""
    words = list(argv)
    while words:
        word = words.pop(0)
        negative = word.startswith("--") and "=" not in word and words and re.match(r"-(\.?\d|inf)", words[0], re.I)
        yield f"{word}={words.pop(0)}" if negative else word


def _refuse_unknown_flags(parser: _Parser, words: Sequence[str]) -> None:
    by_letters = {flag.lstrip("-").lower(): flag for flag in parser.flags}
    for word in words:
        flag = word.partition("=")[0]
        if flag == "--":
            return
        if flag.startswith("-") and flag not in parser.flags:
            close = get_close_matches(flag.lstrip("-").lower(), by_letters, n=1)
            parser.error(f"Unknown option {flag}" + (f". Did you mean {by_letters[close[0]]}?" if close else "."))

"""The ways in to problems and sets. JAX is imported on the first call, not with this module."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from sfpjax._files._arrays import ARRAY_SUFFIXES, parse_array
from sfpjax._files._common import Dependent, PathLike, at, find_file, listing, quoted, suffix_of
from sfpjax._files._programs import PROGRAM_SUFFIXES, holds_program, read_program

if TYPE_CHECKING:
    from sfpjax._problem import Problem, SplitEquality
    from sfpjax.sets import Set

PROBLEM_SUFFIXES = (".toml", *PROGRAM_SUFFIXES)


def load(path: PathLike) -> Problem | SplitEquality:
    """Read a problem from a TOML problem file, or from a linear program's MPS or LP file.

    A problem file names A and the sets, with arrays inline or in files beside it:

        version = 1
        A = "data.mat:A"
        C = { type = "box", lower = 0 }
        Q = { type = "ball", center = "b.csv", radius = 0.5 }

    A linear program (.mps, or .lp in CPLEX's format; gzipped too) gives bounds on x and on Ax. Its objective
    is dropped, and integer variables are relaxed with a warning. Loading never runs code from a file.

    Raises:
        OSError: A file cannot be opened.
        ValueError: A file's content is wrong. The message names the file, the place and the cause.
    """
    path = find_file(path)
    suffix = suffix_of(path)
    if suffix not in PROBLEM_SUFFIXES and not holds_program(path):
        hint = "; name this array in a problem file, along with the sets" if suffix in ARRAY_SUFFIXES else ""
        raise ValueError(f"{path}: a problem's file ends in one of {listing(PROBLEM_SUFFIXES)}{hint}")
    if suffix == ".toml":
        from sfpjax._files._problems._toml import read_problem

        return read_problem(path)

    from sfpjax._problem import Problem, label
    from sfpjax.sets import Box

    program = read_program(path)
    with at(path):
        problem = Problem(program.matrix, Box(*program.column_bounds), Box(*program.row_bounds))
    label(problem, {"C": program.column_names, "Q": program.row_names})
    return problem


def parse_problem(
    matrix: str, C: Sequence[str], Q: Sequence[str], others: Sequence[Dependent] = ()
) -> Problem | SplitEquality:
    """The problem of a command's matrix, --C and --Q. A doubt about the matrix that no shape settles is refused."""
    from sfpjax._files._problems._toml import assemble
    from sfpjax.operators import as_operator

    in_C, in_Q = ([at(flag)(partial(parse_set, one)) for one in texts] for flag, texts in (("--C", C), ("--Q", Q)))
    return assemble(lambda: [as_operator(parse_array(matrix))], in_C, in_Q, others, presume=False)


def parse_set(text: str, folder: PathLike = "") -> Set:
    """The set that a string describes, such as `box:0,inf`, `ball:b.mtx,20` or `ball:center=[1,2],radius=3`.

    Each value is anything that `parse_array` takes, with files looked for from `folder`.
    """
    from sfpjax._files._problems._sets import build_set

    with at(quoted(text)):
        return build_set(text, Path(folder))

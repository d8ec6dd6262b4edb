"""What every working command starts from: the problem, its starts, the stopping options and the outputs."""

import argparse
import dataclasses
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

import sfpjax as sfp
from sfpjax._cli import _named
from sfpjax._cli._grid import read_starts, starts_as_dependents
from sfpjax._cli._outputs import Outputs
from sfpjax._core import cast
from sfpjax._files import PROBLEM_SUFFIXES, at, holds_program, parse_array, parse_problem, settle, suffix_of
from sfpjax._problem import AnyProblem, label, labels_of
from sfpjax.examples import Example


class Member(NamedTuple):
    """One of a command's problems."""

    text: str
    values: dict[str, Any]  # of the example's arguments that --grid varies
    example: Example
    starts: PyTree  # from --x0, along a first axis

    def one_start(self) -> PyTree:
        if self.starts is None:
            return self.example.x0
        if (count := len(jax.tree.leaves(self.starts)[0])) > 1:
            raise ValueError(f"--x0 gives {count:,} starts; for more than one, use `sfpjax sweep --grid x0=...`.")
        return jax.tree.map(lambda starts: starts[0], self.starts)


@dataclasses.dataclass(frozen=True)
class Task:
    """A command's common arguments, read and checked. Where it has many problems, `example` is the first."""

    members: list[Member]
    options: dict[str, Any]
    measures: dict[str, Any]
    outputs: Outputs

    @property
    def example(self) -> Example:
        return self.members[0].example

    @property
    def starts(self) -> PyTree:
        return self.members[0].starts

    @property
    def problem(self) -> AnyProblem:
        return self.example.problem

    @property
    def rule(self) -> str:
        """The name of the stopping rule; "example" for a function of the example's."""
        stop = self.options.get("stop", "residual")
        return stop if isinstance(stop, str) else "example"

    @property
    def history(self) -> bool | str:
        """What a convergence plot needs recorded."""
        return bool(self.outputs.plot) and ("proximity" if self.rule == "proximity" else "residual")

    def rule_text(self, tol: float | None) -> str:
        if self.rule == "example":
            return "the example's own rule"
        return f"{self.rule} within {'the default tolerance' if tol is None else f'{tol:.3g}'}"

    def one_start(self) -> PyTree:
        return self.members[0].one_start()


def set_precision(arguments: argparse.Namespace) -> None:
    """Follow --precision. It must come before any array is made, a method's too."""
    jax.config.update("jax_enable_x64", arguments.precision == "float64")


def read_task(arguments: argparse.Namespace, outputs: Outputs, varied: Mapping[str, list[Any]] | None = None) -> Task:
    """Read the inputs. An example is built for each combination of the `varied` values of its arguments."""
    set_precision(arguments)
    texts, varied = [arguments.problem] if isinstance(arguments.problem, str) else arguments.problem, varied or {}
    settings = [dict(zip(varied, values, strict=True)) for values in itertools.product(*varied.values())]
    members = [_member(arguments, text, values) for text in texts for values in settings]
    options = _options(arguments, _common([member.example.options for member in members]))
    return Task(members, options, _measures(arguments, members), outputs)


def _member(arguments: argparse.Namespace, text: str, values: dict[str, Any]) -> Member:
    example = _read_problem(arguments, text, values)
    # Work follows the data's precision, and a file may hold float32.
    problem = cast(example.problem, np.dtype(arguments.precision))
    label(problem, labels_of(example.problem))
    example = dataclasses.replace(example, problem=problem)
    with at("--x0"):
        return Member(text, values, example, None if arguments.x0 is None else read_starts(arguments.x0, example))


def _common(sources: list[dict[str, Any]]) -> dict[str, Any]:
    """The options on which all sources agree. A tolerance means nothing without its rule."""
    first = sources[0]
    agreed = {name for name in ("tol", "stop", "max_steps") if all(one.get(name) == first.get(name) for one in sources)}
    return {name: value for name, value in first.items() if name in agreed and (name != "tol" or "stop" in agreed)}


def _measures(arguments: argparse.Namespace, members: list[Member]) -> dict[str, Any]:
    known = {name: getattr(sfp.measures, name) for name in sfp.measures.__all__}
    names = [_named.look_up(name, known, "measure") for name in getattr(arguments, "measure", None) or ()]
    if names and all(member.example.truth is None for member in members):
        raise ValueError(f"--measure needs an example with a truth, such as deblurring; {members[0].text} has none.")
    return {name: known[name] for name in names}


def _read_problem(arguments: argparse.Namespace, text: str, values: dict[str, Any]) -> Example:
    named = _named.is_named(text) and not (arguments.Q and Path(text.partition(":")[0]).is_file())
    if named or suffix_of(Path(text)) in PROBLEM_SUFFIXES or (not arguments.Q and holds_program(Path(text))):
        if arguments.C or arguments.Q:
            raise ValueError(f"--C and --Q go with a matrix file, and {text} is not one.")
        return _named.build(text, _named.examples(), "example", values) if named else Example(sfp.load(text))

    if not arguments.Q:
        settle(lambda: parse_array(text))  # a fault in the file comes first
        raise ValueError(f"{text} is a matrix, so name the set for Ax too, as in --Q ball:b.csv,0.5 or --Q box:0,1.")
    return Example(parse_problem(text, arguments.C or ["space"], arguments.Q, starts_as_dependents(arguments)))


def _options(arguments: argparse.Namespace, source: dict[str, Any]) -> dict[str, Any]:
    """The flags, over the options of the example's source."""
    options = dict(source)
    if arguments.stop not in (None, source.get("stop", "residual")):
        options.pop("tol", None)  # it bounded something else
    if arguments.tol is not None and callable(source.get("stop")):
        del options["stop"]  # it would ignore the tolerance
    given = {name: getattr(arguments, name) for name in ("tol", "max_steps", "stop")}
    return options | {name: value for name, value in given.items() if value is not None}

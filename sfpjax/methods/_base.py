"""The form of a method: parameters, `prepare`, `init` and `step`."""

import dataclasses
from types import SimpleNamespace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._data import Record, cast
from sfpjax._problem import AnyProblem, Problem, first_point, prepare
from sfpjax._vectors import Pair, ratio
from sfpjax.methods._schedules import as_schedule, value_at
from sfpjax.operators import Operator
from sfpjax.sets import Set
from sfpjax.sets._many import LISTS_NEED, count

Ranges = dict[str, tuple[ArrayLike, ArrayLike]]


class State(NamedTuple):
    """The current answer, and the number of steps that led to it."""

    x: Array
    k: Array

    def advance(self, x: Array) -> "State":
        """The state one step later, at x."""
        return State(x, self.k + 1)


class Params(eqx.Module):
    """All that a method's `step` reads and never changes."""

    problem: Problem
    schedules: dict[str, PyTree]
    constants: dict[str, PyTree]

    def at(self, k: Array) -> SimpleNamespace:
        """The constants, and each parameter's value at step k, by name."""
        real = np.finfo(self.problem._dtype).dtype
        values = {name: value_at(schedule, k, real) for name, schedule in self.schedules.items()}
        return SimpleNamespace(**values, **self.constants)

    def relaxed(self, x: Array) -> tuple[Operator, Set, Set]:
        """A, C and Q, with level sets relaxed at x and Ax."""
        A, C, Q = self.problem.A, self.problem.C, self.problem.Q
        return A, C.relax(x), Q.relax(A @ x)


def constant(default: PyTree = None) -> PyTree:
    """A field that is not a step parameter, such as a vector of weights."""
    return eqx.field(default=default, metadata={"constant": True})


class Method(Record):
    """The base of every method. Subclass it, declare parameters as fields, and write `step`.

    Each field takes a number, an array indexed by step, or a function of the step index, except fields
    that are static or annotated `int`. Any other pytree with `prepare`, `init` and `step` is a method too.
    """

    _takes_lists: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name in self._parameter_names():
            value = getattr(self, name)
            if value is not None or self.__dataclass_fields__[name].default is not None:
                object.__setattr__(self, name, as_schedule(value, f"{type(self).__name__}'s {name}"))

    def prepare(self, problem: AnyProblem) -> PyTree:
        """Everything that stays constant over a run: data, parameters, norms and factors."""
        problem = prepare(problem)
        if not self._takes_lists and max(count(problem.C), count(problem.Q)) > 1:
            raise ValueError(f"{type(self).__name__} takes one set C and one set Q. {LISTS_NEED}")
        given = {name: getattr(self, name) for name in self._parameter_names()}
        defaults = self._defaults(problem) if any(value is None for value in given.values()) else {}
        schedules = {name: defaults.get(name) if value is None else value for name, value in given.items()}
        schedules = {name: value for name, value in schedules.items() if value is not None}
        return Params(problem, *cast((schedules, self._constants(problem)), problem._dtype))

    def init(self, x0: PyTree, params: PyTree) -> PyTree:
        """The state before the first step."""
        start = Pair(*x0) if isinstance(params.problem._zeros(), Pair) else x0
        return State(first_point(params.problem, start), jnp.int32(0))

    def step(self, state: PyTree, params: PyTree) -> PyTree:
        """The next state. It reads nothing but its two arguments."""
        raise NotImplementedError(f"{type(self).__name__} must define step(self, state, params).")

    def ranges(self, problem: AnyProblem) -> Ranges:
        """For each parameter, the open interval in which convergence is proven.

        An interval may depend on the problem, and on the parameters listed before it.
        """
        return {}

    def _parameter_names(self) -> list[str]:
        def is_parameter(field: dataclasses.Field[PyTree]) -> bool:
            marked = field.metadata.get("static") or field.metadata.get("constant")
            return not marked and field.type not in (int, bool, str, "int", "bool", "str")

        return [field.name for field in dataclasses.fields(self) if is_parameter(field)]

    def _defaults(self, problem: Problem) -> dict[str, Array]:
        """Values for the parameters left at None."""
        return {}

    def _constants(self, problem: Problem) -> dict[str, PyTree]:
        return {}


def inverse_lipschitz(problem: Problem) -> Array:
    """1/‖A‖² for a prepared problem, and 0 for A = 0."""
    return ratio(1.0, problem._norm()) ** 2


def squared_norm(problem: AnyProblem) -> Array:
    """‖A‖² for `ranges`, which users call on a problem as they gave it."""
    problem = problem._standard()
    return (problem.A.norm() if problem._kind is None else problem._norm()) ** 2

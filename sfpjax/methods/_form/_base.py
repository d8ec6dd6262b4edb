"""The form of a method: `prepare`, `init` and `step`, and parameters that may change with the step."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import ClassVar, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import (
    Function,
    Pair,
    Record,
    as_arguments,
    as_data,
    as_function,
    cast,
    is_key,
    ratio,
    require_finite,
    require_real,
)
from sfpjax._problem import AnyProblem, Problem, as_given, first_point, prepare, standard_form, weighted
from sfpjax._tracing import call_users, with_python_integers
from sfpjax.operators import Jacobian, NotLinearError, Operator
from sfpjax.sets import LISTS_NEED, Moved, Set, count

Ranges = dict[str, tuple[ArrayLike, ArrayLike]]
Parameter = ArrayLike | Sequence[float] | Callable[[Array], ArrayLike]

_SAMPLED_STEPS = 128


class State(NamedTuple):
    """The current answer x, and the number k of steps that led to it."""

    x: PyTree
    k: Array

    def advance(self, x: PyTree) -> State:
        """The state one step later, at x."""
        is_pair = isinstance(self.x, Pair) and isinstance(x, tuple | list) and len(x) == 2
        return State(Pair(*x) if is_pair else x, self.k + 1)


class _Values(SimpleNamespace):
    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"params.at has no {name}, only: {', '.join(vars(self)) or 'nothing'}. To make it a parameter, annotate "
            f"the field, as in `{name}: float = 1.0`. A field that is static, or annotated int, bool or str, is read "
            "from self; one left at None needs a value from defaults."
        )


class Params(eqx.Module):
    """All that a step reads and never changes: the `problem` in standard form, the `schedules` and the `constants`."""

    problem: Problem
    schedules: dict[str, PyTree]
    constants: dict[str, PyTree]

    @property
    def given(self) -> AnyProblem:
        """The problem in the form that the user wrote, with `A`, `B`, `C` and `Q`, or `As`, `C`, `Qs` and `weights`."""
        return as_given(self.problem)

    def at(self, k: Array) -> SimpleNamespace:
        """The constants, and each parameter's value at step k, by name."""
        real = np.finfo(self.problem._dtype).dtype
        values = {name: value_at(schedule, k, real) for name, schedule in self.schedules.items()}
        return _Values(**values, **self.constants)

    def relaxed(self, x: Array) -> tuple[Operator, Set, Set]:
        """A, C and Q, with level sets relaxed at x and Ax. For a nonlinear h: its Jacobian J, and Q + Jx − h(x)."""
        A, C, Q = self.problem.A, self.problem.C.relax(x), self.problem.Q.relax(self.problem.A @ x)
        if A._structure().is_linear:
            return A, C, Q
        return (J := Jacobian(A, x)), C, Moved(Q, shift=J @ x - A @ x)


def constant(default: PyTree = None, *, kw_only: bool = False) -> PyTree:
    """Declare a field that is no step parameter: a vector, a matrix, a set or a function, taken as it is.

    The field has this `default`, and with `kw_only` must be given by name.
    """
    return eqx.field(default=default, kw_only=kw_only, metadata={"constant": True})


class Method(Record):
    """The base of every method. Subclass it, declare parameters as fields, and write `step`.

    Each field takes a number, an array indexed by step, or a function of the step index, except fields that are
    static, declared by `constant`, or annotated `int`, `bool` or `str`. Any other pytree with `prepare`, `init`
    and `step` is a method too.

    Attributes:
        takes_lists: set it to True in a subclass whose `step` handles lists of sets.
        self_adaptive: set it to True if the step's length is a ratio of residuals. The derivative of x then stays
            as it is once x moves only by round-off.
        is_local: set it to True if the step is P_C(x − A*v) for a v that depends on x only through A and Ax.
            `Blockwise` then gives each block of a sparse matrix only the entries of x that it reads.
    """

    takes_lists: ClassVar[bool] = False
    self_adaptive: ClassVar[bool] = False
    is_local: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name in parameter_names(self):
            value = getattr(self, name)
            if value is not None or self.__dataclass_fields__[name].default is not None:
                object.__setattr__(self, name, as_schedule(value, f"{type(self).__name__}'s {name}"))
        for name in _constant_names(self):
            object.__setattr__(self, name, _as_constant(getattr(self, name), f"{type(self).__name__}'s {name}"))

    def prepare(self, problem: AnyProblem) -> PyTree:
        """Everything that stays constant over a run: data, parameters, norms and factors."""
        problem = weighted(prepare(problem))
        if not self.takes_lists and max(count(problem.C), count(problem.Q)) > 1:
            raise ValueError(f"{type(self).__name__} takes one set C and one set Q. {LISTS_NEED}")
        given = {name: getattr(self, name) for name in parameter_names(self)}
        missing = [name for name, value in given.items() if value is None]
        try:
            defaults = self.defaults(problem) if missing else {}
        except NotLinearError:
            raise NotLinearError(
                f"{type(self).__name__}'s default needs ‖A‖, which a Nonlinear map does not have. Give a value for "
                f"{' and '.join(missing)}, or use AdaptiveCQ or Auto, which need none."
            ) from None
        schedules = {name: defaults.get(name) if value is None else value for name, value in given.items()}
        schedules = {name: value for name, value in schedules.items() if value is not None}
        constants = {name: getattr(self, name) for name in _constant_names(self)} | self.constants(problem)
        schedules, constants = cast((schedules, constants), problem._dtype)
        ready = {name: value._prepared() for name, value in constants.items() if isinstance(value, Set | Operator)}
        return Params(problem, schedules, constants | ready)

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

    def defaults(self, problem: AnyProblem) -> dict[str, Array]:
        """Values, from the problem, for the parameters that are left at None."""
        return {}

    def constants(self, problem: AnyProblem) -> dict[str, PyTree]:
        """What to compute from the problem once a run, such as a norm. `params.at` gives it by name."""
        return {}


def is_method(value: object) -> bool:
    """Whether an object, or a class, has the three functions."""
    names = "prepare", "init", "step"
    # The class is asked first, since Equinox is slow to bind a method.
    return all(callable(getattr(type(value), name, None) or getattr(value, name, None)) for name in names)


def require_method(method: object, name: str = "method") -> None:
    """Refuse what is no method."""
    if isinstance(method, type):
        raise TypeError(f"{name} must be an instance: write {method.__name__}(), with parentheses.")
    if not is_method(method):
        raise TypeError(f"{name} must be one of sfpjax.methods, or have prepare, init and step; got {method!r:.60}.")


def is_default(value: PyTree, default: PyTree) -> bool:
    """Whether a field holds the very object that it defaults to, which may be a function."""
    return (value.fn if isinstance(value, Function) else value) is default


def parameter_names(method: PyTree) -> list[str]:
    """The fields that take a schedule."""

    def is_parameter(field: dataclasses.Field[PyTree]) -> bool:
        marked = any(map(field.metadata.get, ("static", "constant", "wrapped")))
        return not marked and field.type not in (int, bool, str, "int", "bool", "str")

    fields = dataclasses.fields(method) if isinstance(method, Method) else ()
    return [field.name for field in fields if is_parameter(field)]


def _constant_names(method: Method) -> list[str]:
    return [field.name for field in dataclasses.fields(method) if field.metadata.get("constant")]


def _as_constant(value: PyTree, name: str) -> PyTree:
    if callable(value):
        return as_function(value, name)
    if type(value) is tuple and any(map(np.ndim, value)):  # such as a point of a split equality
        parts = [_as_constant(part, name) for part in value]
        return Pair(*parts) if len(parts) == 2 else tuple(parts)
    if is_key(value) or not (isinstance(value, list | tuple | numbers.Number) or hasattr(value, "__array__")):
        return value
    if isinstance(value, jax.Array) and value.dtype.kind in "iu":  # a seed, or an index
        return value
    if isinstance(value, numbers.Integral) and abs(int(value)) < 2**31:
        return np.asarray(value)
    return as_arguments((list(value) if type(value) is tuple else value,), name)[0]


def squared_norm(problem: AnyProblem) -> Array:
    """‖A‖² for a problem: that of [A, −B] for a `SplitEquality`, and ‖ΣwᵢAᵢ*Aᵢ‖ for a `MultipleOutputs`."""
    return _norm(problem) ** 2


def inverse_lipschitz(problem: AnyProblem) -> Array:
    """1/`squared_norm(problem)`, and 0 for A = 0."""
    return ratio(1.0, _norm(problem)) ** 2


def _norm(problem: AnyProblem) -> Array:
    problem = weighted(standard_form(problem))
    return problem.A.norm() if problem._kind is None else problem.A._norm(problem._dtype)


def as_schedule(value: PyTree, name: str) -> PyTree:
    """A step parameter as a pytree, checked."""
    if callable(value):
        return as_function(value, name)
    value = as_data(value, name)
    if np.ndim(value) > 1 or np.size(value) == 0:
        raise ValueError(
            f"{name} must be a number, a list with one value per step, or a function of the step; "
            f"got shape {np.shape(value)}. To hold data in a field, declare it with sfpjax.methods.toolkit.constant()."
        )
    require_real(value, name)
    require_finite(value, name)
    return value


def value_at(schedule: PyTree, k: Array, dtype: np.dtype) -> Array:
    """The parameter at step k, counted from 0. An array holds its last value."""
    if callable(schedule):
        value = _called(schedule, k)
        if value.shape or jnp.iscomplexobj(value):
            raise ValueError(
                f"A parameter that is a function of the step must return one real number, not {value.dtype} of "
                f"shape {value.shape}."
            )
        return value.astype(dtype)
    values = jnp.asarray(schedule, dtype)
    return values[jnp.minimum(k, len(values) - 1)] if values.ndim else values


def _called(schedule: Callable[[Array], ArrayLike], k: Array) -> Array:
    try:
        # The widest integer, since k / (k + 1) of an int32 would be a float32.
        return call_users("A parameter that is a function of the step", _as_in_python, schedule, jnp.asarray(k, int))
    except TypeError as error:
        if "positional argument" not in str(error):
            raise
        raise TypeError(
            f"A parameter that is a function is called with the step alone, as in lambda k: 1 / (k + 2); but {error}. "
            "A value that depends on x belongs in a method's step."
        ) from error


def _as_in_python(schedule: Callable[[Array], ArrayLike], k: Array) -> Array:
    def as_float(k: Array) -> Array:
        value = jnp.asarray(schedule(k))
        return value if jnp.issubdtype(value.dtype, jnp.inexact) else value.astype(float)

    return jnp.asarray(with_python_integers(as_float, k))


def values_taken(schedule: PyTree) -> PyTree:
    """The values of a schedule that convergence depends on: an array's last, and a function's first ones."""
    if callable(schedule):
        return jax.vmap(lambda k: value_at(schedule, k, jnp.result_type(float)))(jnp.arange(_SAMPLED_STEPS))
    return schedule[-1] if np.ndim(schedule) else schedule

"""Users' functions of x that monitor a run: a stopping rule, a history and measures, and what each asks to be given."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import Function, as_function, as_vector, norm, replace, select
from sfpjax._host import unknown
from sfpjax._problem import Problem
from sfpjax._tracing import call_users, with_python_integers

HISTORIES = ("residual", "proximity", "step", "x")
FUNCTION = "a function"  # the kind of history that a user's function records

History = bool | str | Callable[..., ArrayLike]
Measures = Mapping[str, Callable[..., ArrayLike]] | Sequence[Callable[..., ArrayLike]]


class Snapshot(NamedTuple):
    """A run as a user's function may see it. The function names the fields that it wants besides x."""

    x: PyTree
    previous: PyTree
    truth: PyTree
    problem: Problem
    k: Array
    state: PyTree


_OFFERED = Snapshot._fields[1:]


class Measure(eqx.Module):
    """A function of x. It is also given the fields of a `Snapshot` that it names without a default."""

    fn: Callable[..., Array]
    role: str = eqx.field(static=True)  # what messages call it
    wants: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, x: PyTree, wanted: dict[str, PyTree]) -> PyTree:
        fn = self.fn.fn if isinstance(self.fn, Function) else self.fn
        if "k" not in wanted:
            return fn(x, **wanted)
        return with_python_integers(lambda k: fn(x, **wanted | {"k": k}), jnp.asarray(wanted["k"], int), weak_type=True)

    def __repr__(self) -> str:
        return repr(self.fn)


class Monitor(eqx.Module):
    """What is recorded of a run, at each step and at its end."""

    kind: str | None = eqx.field(static=True, default=None)  # of the history: one of `HISTORIES`, or `FUNCTION`
    recorded: str | None = eqx.field(static=True, default=None)  # the history's name, for tables and plots
    history: Measure | None = None  # unless it is x or one of the problem's own methods
    names: tuple[str, ...] = eqx.field(static=True, default=())
    measures: tuple[Measure, ...] = ()

    def record(self, snapshot: Snapshot) -> PyTree:
        """What the history holds of one step."""
        if self.history is not None:
            return value_of(self.history, snapshot, padded=True)
        return snapshot.x if self.kind == "x" else getattr(snapshot.problem, str(self.kind))(snapshot.x)

    def measured(self, last: Snapshot, answer: PyTree) -> dict[str, Array] | None:
        """Each measure of the returned x. With `previous` or `state` goes the last iterate, which may be another."""
        at_answer = last._replace(x=answer)
        values = (value_of(one, last if {"previous", "state"} & {*one.wants} else at_answer) for one in self.measures)
        return dict(zip(self.names, values, strict=True)) or None


def as_monitor(history: History | None = False, measures: Measures | None = None) -> Monitor:
    """Check the arguments `history` and `measures`."""
    if callable(history):
        monitor = Monitor(FUNCTION, name_of(history) or "history", as_measure(history, "history"))
    elif history is None or (isinstance(history, int | np.integer | np.bool_) and history in (0, 1)):
        monitor = Monitor("residual", "residual") if history else Monitor()
    elif not isinstance(history, str):
        kinds = ", ".join(map(repr, HISTORIES))
        raise TypeError(f"history must be True, False, a function of x, or one of {kinds}; got {history!r:.60}.")
    elif history in HISTORIES:
        monitor = Monitor(history, history, as_measure(_step_length, "history") if history == "step" else None)
    else:
        raise ValueError(f"{unknown('history', history, HISTORIES)} Or give a function of x.")
    named = _by_name({} if measures is None else measures)
    checked = tuple(as_measure(fn, f"The measure {name!r}") for name, fn in named.items())
    return replace(monitor, names=tuple(named), measures=checked)


def as_measure(fn: Callable[..., PyTree], role: str) -> Measure:
    """A user's function, with what its signature asks for."""
    if isinstance(fn, Measure):
        return fn
    checked, required = as_function(fn, role), _required(fn)
    for name in (name for name in required if name not in _OFFERED):
        if not hasattr(fn, "__wrapped__"):  # a decorator may supply it
            raise TypeError(f"{role} takes x, and then arguments by name. {unknown('argument', name, _OFFERED)}")
    return Measure(checked, role, tuple(name for name in required if name in _OFFERED))


def wanting(name: str, *trees: PyTree) -> list[Measure]:
    """The functions in the trees that ask for this argument."""
    nodes = jax.tree.leaves(trees, is_leaf=lambda node: isinstance(node, Measure))
    return [node for node in nodes if isinstance(node, Measure) and name in node.wants]


def name_of(fn: Any) -> str | None:
    """What a function is called; None for a lambda."""
    fn = fn.fn if isinstance(fn, Function) else fn
    name = getattr(getattr(fn, "func", fn), "__name__", type(fn).__name__)
    return name if name.isidentifier() else None


def ask(measure: Measure, snapshot: Snapshot) -> PyTree:
    """What a user's function says of a run."""
    snapshot = snapshot._replace(truth=as_vector(snapshot.truth)) if "truth" in measure.wants else snapshot
    return call_users(measure.role, measure, snapshot.x, {name: getattr(snapshot, name) for name in measure.wants})


def value_of(measure: Measure, snapshot: Snapshot, *, padded: bool = False) -> Array:
    """The array that a history or a measure takes. One that may be `padded` with NaN has a floating-point type."""
    begun, looks_back = snapshot.k > 0, "previous" in measure.wants
    if looks_back:
        # The start has no value. The one at previous = x is dropped, and so is its derivative, which may be NaN.
        x, previous = select(begun, points := (snapshot.x, snapshot.previous), lax.stop_gradient(points))
        snapshot = snapshot._replace(x=x, previous=previous)
    value = ask(measure, snapshot)
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex):
        raise TypeError(f"{measure.role} must return a number or one array, not {type(value).__name__}.")
    dtype = jnp.result_type(value)
    if (padded or looks_back) and not jnp.issubdtype(dtype, jnp.inexact):
        dtype = jnp.finfo(snapshot.problem._dtype).dtype
    value = jnp.asarray(value, dtype)
    return jnp.where(begun, value, jnp.nan) if looks_back else value


def _required(fn: Callable[..., PyTree]) -> list[str]:
    """The arguments after the first that have no default."""
    try:
        _, *others = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p.name for p in others if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def _by_name(measures: Measures) -> Mapping[str, Callable[..., ArrayLike]]:
    if isinstance(measures, list | tuple) and all(map(callable, measures)):
        named = {name: fn for fn in measures if (name := name_of(fn))}
        if len(named) == len(measures):
            return named
    if not isinstance(measures, Mapping) or not all(isinstance(name, str) and name for name in measures):
        raise TypeError(
            'measures must be a dict from names to functions of x, such as {"psnr": sfpjax.measures.psnr}, '
            f"or a list of functions with different names; got {measures!r:.60}."
        )
    return measures


def _step_length(x: PyTree, previous: PyTree) -> Array:
    return norm(jax.tree.map(jnp.subtract, x, previous))

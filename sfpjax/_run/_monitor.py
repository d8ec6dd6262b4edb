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

from sfpjax._core import Function, as_function, as_vector, norm, select
from sfpjax._host import unknown
from sfpjax._problem import Problem
from sfpjax._tracing import call_users

HISTORIES = ("residual", "proximity", "step", "x")
FUNCTION = "a function"  # the kind of history that a user's function records
_OFFERED = ("previous", "truth", "problem")

History = bool | str | Callable[..., ArrayLike]
Measures = Mapping[str, Callable[..., ArrayLike]] | Sequence[Callable[..., ArrayLike]]


class Snapshot(NamedTuple):
    """A run as a user's function may see it."""

    x: PyTree
    previous: PyTree
    truth: PyTree
    problem: Problem
    steps: Array


class Measure(eqx.Module):
    """A function of x. It is also given those of `previous`, `truth` and `problem` that it names without a default."""

    fn: Callable[..., Array]
    role: str = eqx.field(static=True)  # what messages call it
    wants: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, x: PyTree, *wanted: PyTree) -> PyTree:
        fn = self.fn.fn if isinstance(self.fn, Function) else self.fn
        return fn(x, **dict(zip(self.wants, wanted, strict=True)))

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
        """Each measure of the returned x. Those that use `previous` get the last iterate, which may be another."""
        values = (value_of(one, last if "previous" in one.wants else last._replace(x=answer)) for one in self.measures)
        return dict(zip(self.names, values, strict=True)) or None


def _kind_of(history: History | None) -> str | None:
    """The kind of thing to record at each step, if anything."""
    if callable(history):
        return FUNCTION
    if history is None or (isinstance(history, int | np.integer | np.bool_) and history in (0, 1)):
        return "residual" if history else None
    if not isinstance(history, str):
        kinds = ", ".join(map(repr, HISTORIES))
        raise TypeError(f"history must be True, False, a function of x, or one of {kinds}; got {history!r:.60}.")
    if history not in HISTORIES:
        raise ValueError(f"{unknown('history', history, HISTORIES)} Or give a function of x.")
    return history


def as_monitor(history: History | None = False, measures: Measures | None = None) -> Monitor:
    """Check the arguments `history` and `measures`."""
    kind = _kind_of(history)
    recorded, recorder = kind, None
    if callable(history):
        recorded, recorder = name_of(history) or "history", as_measure(history, "history")
    elif kind == "step":
        recorder = as_measure(_step_length, "history")
    named = _by_name({} if measures is None else measures)
    checked = tuple(as_measure(fn, f"The measure {name!r}") for name, fn in named.items())
    return Monitor(kind, recorded, recorder, tuple(named), checked)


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
    name = getattr(getattr(fn, "func", fn), "__name__", type(fn).__name__)
    return name if name.isidentifier() else None


def ask(measure: Measure, snapshot: Snapshot) -> PyTree:
    """What a user's function says of a run."""
    snapshot = snapshot._replace(truth=as_vector(snapshot.truth)) if "truth" in measure.wants else snapshot
    return call_users(measure.role, measure, snapshot.x, *(getattr(snapshot, name) for name in measure.wants))


def value_of(measure: Measure, snapshot: Snapshot, *, padded: bool = False) -> Array:
    """The array that a history or a measure takes. One that may be `padded` with NaN has a floating-point type."""
    begun, looks_back = snapshot.steps > 0, "previous" in measure.wants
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

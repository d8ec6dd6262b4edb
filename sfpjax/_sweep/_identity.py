"""What makes two sweeps the same sweep, in a form that a checkpoint can hold."""

import functools
import pathlib
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from sfpjax._core import is_key, is_numeric, signature
from sfpjax._engine import Columns, Engine
from sfpjax._problem import prepare, set_violations, standard_form
from sfpjax._run import Snapshot
from sfpjax._sweep._first_release import as_first_released
from sfpjax._sweep._paths import Changes, Path, children
from sfpjax._sweep._results import versions
from sfpjax._sweep._runs import MEASURE, Runs
from sfpjax._tracing import Program, UnreadableError, bytes_of, code_digest, digest
from sfpjax.methods._form import Method
from sfpjax.operators import Sparse, linearized, without_patterns
from sfpjax.sets import displacements

Identity = dict[str, Any]
Differences = Callable[[Identity, Columns], list[str]]

_PROBED_RUNS = 8
_PROBED_STEPS = 3
_DIFFERENCES_SHOWN = 6
_UNREADABLE = "a function holds"


def identify(runs: Runs, engine: Engine, lanes: int | None) -> Identity:
    """The sweep's data by name, and digests of the code that it runs."""
    base = runs.base
    swept = dict(zip(chain(*runs.paths), chain(*runs.values), strict=True))
    data = {
        "the precision": base.dtype.name,
        "the option stop": "a function" if callable(base.stop) else str(base.stop),
        "the option tol": _summary(base.tol),
        "the option max_steps": _summary(base.max_steps),
        "the option keep_x": str(runs.keep_x),
        "the option history": str(base.monitor.kind),
        "the option lanes": str(lanes),
        "the grid's keys": " × ".join(",".join(map(_key, paths)) for paths in runs.paths),
        **{f"the grid's values of {_key(path)}": labels for path, labels in runs.chosen},
    }
    if base.monitor.names:
        data["the option measures"] = ", ".join(sorted(base.monitor.names))
    for path, values in swept.items():
        values = _with_floats(values, base.dtype) if path[0] == "method" and np.ndim(values) == 1 else values
        data |= {f"the grid's values of {_key(place)}": text for place, text in _summaries(values, path, {})}
    directions = {name: getattr(runs, name) for name in ("u", "v") if hasattr(runs, name)}
    method = _with_floats(base.method, base.dtype) if isinstance(base.method, Method) else base.method
    roots = {"problem": base.problem, "method": method, "x0": base.x0, **directions}
    roots |= {} if base.truth is None else {"truth": base.truth}
    functions = {} if base.monitor.history is None else {"history": base.monitor.history}
    functions |= {f"measure {name}": fn for name, fn in zip(base.monitor.names, base.monitor.measures, strict=True)}
    replaced = {path: values for path, values in swept.items() if not isinstance(values, Changes)}
    for root, tree in (roots | functions).items():
        data |= {_name(place): text for place, text in _summaries(tree, (root,), replaced)}
    zeros = jax.eval_shape(lambda: standard_form(base.problem).A._zeros(base.dtype))
    code = {
        "a function in the problem (a level function, a projection or an operator)": _trace(_uses, base.problem, zeros),
        "the stopping function": _trace(_says, base.stop, base.problem, zeros) if callable(base.stop) else "",
        **{f"the {name}": _trace(_says, fn, base.problem, zeros) for name, fn in functions.items()},
        "the method's code (a schedule, a setting or its step)": _digest_of(*engine.plan.code),
    }
    # Trial runs must not print, count or call back.
    probed = {"residual": np.zeros(0)} if engine.plan.has_effects else _probe(runs, lanes, _PROBED_STEPS)
    probe = [str(float(residual)) for residual in probed["residual"]]
    identity = {"data": data, "code": code, "versions": f"{versions()}, source {_source()}", "probe": probe}
    columns = {name.replace(MEASURE, "measure ", 1): column for name, column in probed.items()}
    return identity | {"watched": {name: _sample(columns[name]) for name in functions if name in columns}}


def comparer(now: Identity, runs: Runs, lanes: int | None) -> Differences:
    """A function that says in words how a chunk's sweep differs from this one: not at all if it is the same."""
    judged: dict[str, list[str]] = {}

    def differences(saved: Identity, stored: Columns) -> list[str]:
        if found := _other_data(saved, now) or why_not_resumable(saved):
            return found
        if saved["versions"] == now["versions"]:
            return [name for name in now["code"] if saved["code"][name] != now["code"][name]][:1]
        # Other versions trace other code from the same functions, so only what they compute can be compared.
        if (key := repr(saved)) not in judged:
            judged[key] = _other_results(saved, stored, now, runs, lanes) if _holds_users_code(runs) else []
            if judged[key] and signature(plain := without_patterns(runs)) != signature(runs):
                then = identify(plain, Engine(plain.before_handover(), lanes), lanes)  # no release had a sparse factor
                judged[key] = _other_results(saved, stored, then, plain, lanes)
        return judged[key]

    return differences


def _other_results(saved: Identity, stored: Columns, now: Identity, runs: Runs, lanes: int | None) -> list[str]:
    precision, there = runs.base.dtype, saved["probe"]
    if there and not _agree(there, [now["probe"] or _probe(runs, lanes, _PROBED_STEPS)["residual"]], precision):
        # Under the first release's default tolerance, a run may have ended at any step.
        steps = range(_PROBED_STEPS + 1) if runs.base.tol is None else [_PROBED_STEPS]
        if not _agree(there, [_probe(as_first_released(runs), lanes, count)["residual"] for count in steps], precision):
            return [f"a function, since the first steps lead elsewhere than under {saved['versions']}"]
    # Whole runs say more than first steps, but a later sfpjax may rightly end them otherwise.
    if (not there or saved["versions"].endswith(_source())) and not _ends_alike(stored, runs, lanes):
        return [f"a function, or else round-off, since stored runs end otherwise than under {saved['versions']}"]
    return [
        f"the {name}, since it takes other values"
        for name, values in now["watched"].items()
        if not _agree(saved["watched"].get(name, values), [values], precision)
    ]


def _ends_alike(stored: Columns, runs: Runs, lanes: int | None) -> bool:
    """Whether a few of the stored runs, made again, end with the same status, after as many steps, at the same x."""
    rows = np.argsort(stored["runs"])[_spread(len(stored["runs"]))]
    again = _run(runs, lanes, stored["runs"][rows])
    slack = np.finfo(runs.base.dtype).eps ** 0.25
    return (
        np.array_equal(again["status"], stored["status"][rows])
        and np.allclose(again["steps"], stored["steps"][rows], rtol=0.02, atol=1)
        and all(
            np.allclose(again[name], stored[name][rows], slack, slack * _largest(again[name]), equal_nan=True)
            for name in again.keys() & {"x", "y"}
        )
    )


def _spread(count: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, _PROBED_RUNS).astype(np.int32))


def _other_data(saved: Identity, now: Identity) -> list[str]:
    found = [
        f"{name} ({saved['data'].get(name, 'none')} there, {now['data'].get(name, 'none')} here)"
        for name in saved["data"] | now["data"]
        if saved["data"].get(name) != now["data"].get(name)
    ]
    return found[:_DIFFERENCES_SHOWN] + ["more"] * (len(found) > _DIFFERENCES_SHOWN)


def _holds_users_code(node: PyTree) -> bool:
    """Without any, the data says all there is to say of a sweep, whatever this package now makes of it."""
    if node is None or is_numeric(node):
        return False
    if callable(node) or type(node).__module__.partition(".")[0] not in ("sfpjax", "builtins"):
        return True
    return any(map(_holds_users_code, children(node).values()))


def _agree(saved: list[str], candidates: list[PyTree], precision: np.dtype) -> bool:
    """Whether each saved number is in its column of the candidates."""
    there, here, slack = np.array(saved, float), np.array(candidates, float), np.finfo(precision).eps ** 0.4
    return bool(np.isclose(there, here, slack, slack * _largest(there), equal_nan=True).any(0).all())


def _largest(values: np.ndarray) -> float:
    return np.max(abs(values), where=np.isfinite(values), initial=0)


@functools.cache
def _source() -> str:
    """A digest of this package, since two commits can share a version number and yet trace other code."""
    return digest(*(file.read_bytes() for file in sorted(pathlib.Path(__file__).parents[1].rglob("*.py"))))


def _with_floats(tree: PyTree, dtype: np.dtype) -> PyTree:
    """Format 1 knows a method's whole numbers by the digests of their floating-point values."""

    def convert(leaf: PyTree) -> PyTree:
        return leaf.astype(np.finfo(dtype).dtype) if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu" else leaf

    return jax.tree.map(convert, tree)


def _key(path: Path) -> str:
    return ".".join(path[1:] if path[0] in ("problem", "method") else path)


def _name(path: Path) -> str:
    if path[0] in ("problem", "method"):
        return f"the {path[0]}'s {_key(path)}" if path[1:] else f"the {path[0]}"
    if path[0] not in ("x0", "u", "v"):
        return f"the {'.'.join(path)}"
    return f"the {'start' if path[0] == 'x0' else 'plane'}'s {_key(path)}"


def _summaries(node: PyTree, path: Path, swept: dict[Path, PyTree]) -> Iterator[tuple[Path, str]]:
    """Each public part of a pytree. Private layouts are left out, since they may change with the version."""
    if path in swept:
        return
    if isinstance(node, Sparse):
        yield (*path, "pattern"), digest(repr(node.shape), *map(bytes_of, node._entries))
    parts = {name: part for name, part in children(node).items() if not name.startswith("_") and part is not None}
    kind = "a function" if callable(node) else type(node).__name__
    yield path, _summary(node) if node is None or is_numeric(node) or isinstance(node, int | str) else kind
    for name, part in parts.items():
        yield from _summaries(part, (*path, name), swept)


def _summary(value: PyTree) -> str:
    if not is_numeric(value):
        return str(value)
    if np.ndim(value) or is_key(value):
        return f"shape {np.shape(value)}, digest {digest(bytes_of(value))}"
    return str(np.asarray(value)[()])


def _uses(problem: PyTree, x: PyTree) -> PyTree:
    """Something of every function that a problem can hold."""
    problem = prepare(problem, jax.tree.leaves(x)[0].dtype)
    image = problem.A @ x
    return (
        set_violations(problem, x),
        displacements(problem.C, x),
        displacements(problem.Q, image),
        linearized(problem.A, x)._adjoint(image),
    )


def _says(measure: PyTree, problem: PyTree, x: PyTree) -> PyTree:
    """A user's function of x, with a different value for each argument. The run's code covers one with a state."""
    previous, truth = (jax.tree.map(lambda leaf, shift=shift: leaf + shift, x) for shift in (1, 2))
    snapshot = Snapshot(x, previous, truth, prepare(problem, jax.tree.leaves(x)[0].dtype), jnp.int32(3), None)
    return None if "state" in measure.wants else measure(x, {name: getattr(snapshot, name) for name in measure.wants})


def _sample(column: np.ndarray) -> list[str]:
    """One number for each run."""
    sizes = np.abs(column.astype(complex))
    return [str(total) for total in np.nansum(sizes.reshape(len(sizes), -1), axis=1).tolist()]


def _trace(fn: Callable[..., PyTree], *args: PyTree) -> str:
    # A new function each time, or JAX would answer from its cache when only a global has changed.
    return _digest_of(Program.of(eqx.filter_make_jaxpr(lambda *args: fn(*args))(*args)[0]))


def _digest_of(*programs: Program) -> str:
    """Their digest, or in its place the reason why they have none. No checkpoint that holds a reason is resumed."""
    try:
        return digest(*map(code_digest, programs))
    except UnreadableError as error:
        return f"{_UNREADABLE} {error}, so sfpjax cannot tell it from another"


def why_not_resumable(identity: Identity) -> list[str]:
    """What keeps this sweep from being told from others, if anything does."""
    return [text for text in identity["code"].values() if text.startswith(_UNREADABLE)][:1]


def _probe(runs: Runs, lanes: int | None, most_steps: int) -> Columns:
    """The results of a few runs after a few steps. It needs no compilation of its own."""
    steps = np.asarray(min(most_steps, runs.base.max_steps), np.int32)
    return _run(eqx.tree_at(lambda r: r.base.max_steps, runs.before_handover(), steps), lanes, _spread(runs.size))


def _run(runs: Runs, lanes: int | None, numbers: np.ndarray) -> Columns:
    made = Engine(runs, lanes).run_all(numbers)
    return {name: column[np.argsort(made.numbers)] for name, column in made.columns.items()}

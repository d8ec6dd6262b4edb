"""Tables of values for the tuned fields: from a chart's points, and to ordinary methods."""

import jax
import numpy as np
from jaxtyping import Array, PyTree

from sfpjax._tracing import compiled
from sfpjax._tune._cases import Cases
from sfpjax._tune._chart import Chart
from sfpjax._tune._fields import with_values
from sfpjax.methods._form import layers, value_of

# Compiled code always gets this many rows, however few are wanted, so that it is compiled once.
MOST_RUNS = 2048

Settings = dict[str, np.ndarray]  # for each field, a row for each setting


def count_of(settings: Settings) -> int:
    """The number of rows."""
    return len(next(iter(settings.values())))


def rows_of(settings: Settings, index: PyTree) -> Settings:
    """Some of the rows."""
    return {name: values[index] for name, values in settings.items()}


def settings_at(points: np.ndarray, chart: Chart, cases: Cases) -> tuple[Settings, np.ndarray]:
    """The values at flat points, and which of them are finite and break no range."""
    padded = np.resize(points, (MOST_RUNS, points.shape[1])).astype(np.finfo(cases.dtype).dtype)
    settings, proven = jax.tree.map(lambda rows: np.asarray(rows)[: len(points)], _at(chart, padded, cases))
    finite = [np.isfinite(values).reshape(len(points), -1).all(axis=1) for values in settings.values()]
    return settings, np.all([proven, *finite], axis=0)


def usable_settings(points: np.ndarray, chart: Chart, cases: Cases) -> Settings:
    """The values at flat points, but for those that break a range or that the method's class refuses."""
    settings, sound = settings_at(points, chart, cases)
    return rows_of(settings, sound & accepted(chart.method, settings, np.arange(len(points))))


def method_at(given: PyTree, settings: Settings, number: int) -> PyTree:
    """An ordinary method with the values of one row."""
    values = {name: np.asarray(value, float) for name, value in rows_of(settings, number).items()}
    return with_values(given, {name: value if value.ndim else value.item() for name, value in values.items()})


def accepted(method: PyTree, settings: Settings, numbers: np.ndarray) -> np.ndarray:
    """Whether the constructor would accept these rows; beta_min may have crossed beta_max, for one."""
    checks = [
        (depth, vars(cls)["__check_init__"])
        for depth, layer in enumerate(layers(method))
        for cls in type(layer).__mro__
        if "__check_init__" in vars(cls)
    ]

    def passes(number: int) -> bool:
        try:
            stack = layers(method_at(method, settings, number)) if checks else []
            for depth, check in checks:
                check(stack[depth])
        except ValueError:
            return False
        return True

    return np.array([passes(number) for number in numbers], bool)


@compiled
def _at(chart: Chart, points: PyTree, cases: Cases) -> tuple[dict[str, Array], Array]:
    def one(flat: Array) -> tuple[dict[str, Array], Array]:
        method, proven = chart.at(chart.unflatten(flat), cases)
        return {name: value_of(method, name) for name in chart.order}, proven

    return jax.vmap(one)(points)

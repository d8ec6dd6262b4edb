"""The axes that --grid gives: of a sweep, or of an example's arguments."""

import math
import re
from collections.abc import Collection, Iterable
from functools import partial
from typing import Any

import numpy as np

from sfpjax._cli import _named
from sfpjax._files import Dependent, as_dense, at, number, parse_array, settle

SEED = "seed"

_MAX_COUNT = 10**8
_MAX_PROBLEMS = 10**4


def read_axes(axes: Iterable[str]) -> dict[str, str]:
    """The text of each key's values."""
    texts: dict[str, str] = {}
    for axis in axes:
        key, equals, values = (part.strip() for part in axis.partition("="))
        with at(f"--grid {axis}"):
            if not key or not equals:
                raise ValueError("write KEY=VALUES, as in theta=0.1:1.9:16 or theta=0.5,1,1.5")
            if key in texts:
                raise ValueError(f"{key} is given twice")
        texts[key] = values
    return texts


def example_arguments(problem: str) -> dict[str, Any]:
    """The default of each argument of the example that the text names; nothing if it names none."""
    try:
        name = _named.look_up(problem.partition(":")[0], _named.examples(), "example")
    except ValueError:
        return {}
    return _named.parameters(_named.examples()[name])


def example_axes(texts: dict[str, str], keys: Collection[str], defaults: dict[str, Any]) -> dict[str, list[Any]]:
    """The values of these keys, which are arguments of an example."""
    axes = {}
    for key in keys:
        with at(f"--grid {key}={texts[key]}"):
            axes[key] = _argument_values(texts[key], defaults[key])
    if (count := math.prod(map(len, axes.values()))) > _MAX_PROBLEMS:
        raise ValueError(f"--grid asks for {count:,} problems, and at most {_MAX_PROBLEMS:,} are built.")
    return axes


def _argument_values(text: str, default: Any) -> list[Any]:
    if isinstance(default, str):
        return [word.strip() for word in text.split(",")]
    values = read_values(text)
    if values.ndim != 1:
        raise ValueError("an example's argument takes one number at a time")
    # A range's arithmetic leaves whole numbers a little off.
    whole = np.allclose(values, np.round(values), rtol=1e-14, atol=0) and np.isfinite(values).all()
    return [round(value) if whole and not isinstance(default, float) else value for value in values.tolist()]


def read_values(text: str, shape: tuple[int, ...] = ()) -> np.ndarray:
    """A range, a list or a file. The `shape` of one value, if it is known, settles doubts about a file's labels."""
    parts = [part.strip() for part in text.split(":")]
    if len(parts) > 1 and re.fullmatch(r"[-+.,\d]+(e[-+]?\d+)?|[-+]?(inf|nan)", parts[0], re.I):
        return _range(parts)
    dependent = Dependent(partial(_listed, text), lambda shape, values: bool(shape) and values.shape[1:] != shape)
    _, (values,) = settle(lambda: shape, [dependent])
    return values


def _listed(text: str) -> np.ndarray:
    array = as_dense(parse_array(text))
    # A file holds a list of numbers as a row or a column.
    return array.ravel() if array.size == max(array.shape, default=1) and not text.startswith("[[") else array


def _range(parts: list[str]) -> np.ndarray:
    logarithmic = parts[-1].lower() == "log"
    numbers = [number(part) for part in parts[: -1 if logarithmic else None]]
    if len(numbers) != 3 or not all(isinstance(one, float) and np.isfinite(one) for one in numbers):
        raise ValueError("a range is LOW:HIGH:COUNT or LOW:HIGH:COUNT:log, in finite numbers")
    low, high, count = np.array(numbers).tolist()
    if not count.is_integer() or not 2 <= count <= _MAX_COUNT:
        raise ValueError(f"the last number of LOW:HIGH:COUNT says how many values, from 2 to {_MAX_COUNT:,}")
    if logarithmic and min(low, high) <= 0:
        raise ValueError("a logarithmic range needs positive ends")
    return (np.geomspace if logarithmic else np.linspace)(low, high, int(count))

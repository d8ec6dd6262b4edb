"""The problems of a suite as a dimension of a sweep. Those of one shape run together, and share what is equal."""

import numbers
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from sfpjax._core import signature, stack
from sfpjax._problem import Instance, differing_leaves, filled_start
from sfpjax._sweep._axes import Axis, Track
from sfpjax._sweep._paths import Changes
from sfpjax._sweep._ranking import OF_PROBLEMS

if TYPE_CHECKING:
    import xarray

PROBLEMS = "problem"  # the dimension's name


def alike(instances: Sequence[Instance]) -> list[list[int]]:
    """The places of the instances, in sets that differ in their numbers alone."""
    kinds: list[object] = []
    places: list[list[int]] = []
    for place, instance in enumerate(instances):
        types = [getattr(leaf, "dtype", type(leaf)) for leaf in jax.tree.leaves(instance.problem)]
        if (kind := (signature(instance.problem), types)) not in kinds:
            kinds.append(kind)
            places.append([])
        places[kinds.index(kind)].append(place)
    return places


def instance_axis(instances: Sequence[Instance], parts: Collection[str]) -> Axis:
    """The axis of instances that are alike. It moves the problem, and those of "x0" and "truth" that are in `parts`."""
    changes = Changes(np.arange(len(instances)), differing_leaves([instance.problem for instance in instances]))
    points = (
        Track(part, (part,), stack([filled_start(i.problem, getattr(i, part), part) for i in instances]))
        for part in parts
    )
    return (Track(PROBLEMS, ("problem",), changes), *points)


def joined(parts: list["xarray.Dataset"], places: list[list[int]], instances: Sequence[Instance]) -> "xarray.Dataset":
    """The results of each set of instances as one, in the suite's order and under its labels."""
    import xarray

    if len({part.attrs.get("tol") for part in parts}) > 1:
        parts = [part if "tol" in part else part.assign(tol=0 * part.steps + part.attrs.pop("tol")) for part in parts]
    if any("bound_hits" in part for part in parts):  # `Auto` may choose a method that counts them for some sizes alone
        parts = [part if "bound_hits" in part else part.assign(bound_hits=0 * part.steps) for part in parts]
    runs = parts[0]
    if len(parts) > 1:
        runs = xarray.concat(parts, PROBLEMS, data_vars="all", coords="minimal", compat="override", join="exact")
        runs = runs.isel({PROBLEMS: np.argsort(np.concatenate(places))})
    if starts := [part.attrs["start_residual"] for part in parts if "start_residual" in part.attrs]:
        runs = runs.assign_attrs(start_residual=max(starts))
    labels = [instance.label for instance in instances]
    plain = all(isinstance(label, numbers.Real) for label in labels)
    return runs.assign_coords({PROBLEMS: (PROBLEMS, labels if plain else list(map(str, labels)), OF_PROBLEMS)})


def spread_out(runs: "xarray.Dataset", axes: dict[str, list[Any]]) -> "xarray.Dataset":
    """The runs of a suite that was built from a grid, in row-major order, with a dimension for each of its keys."""
    import xarray

    places = np.arange(runs.sizes[PROBLEMS]).reshape([len(values) for values in axes.values()])
    runs = runs.drop_vars(PROBLEMS).isel({PROBLEMS: xarray.DataArray(places, dims=list(axes))})
    # As floats, numbers make an axis of a heat map. Seeds only count samples.
    labels = {key: np.array(v, None if key == "seed" or isinstance(v[0], str) else float) for key, v in axes.items()}
    return runs.assign_coords({key: (key, values, OF_PROBLEMS) for key, values in labels.items()})

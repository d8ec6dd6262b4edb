"""Small arrays as so many scalars.

Across a pool, each scalar is one contiguous vector, and a product or a norm is a sum of such vectors. XLA
fuses that into a few vectorized loops, where arrays of shape (lanes, 2) would leave it none. An operation
that does not meet every condition of a rule is applied as it is, to whole arrays.
"""

import math
from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._engine._rewriting._stages import Stages
from sfpjax._tracing import Operation, Program, Value

_MOST_ENTRIES = 64


def on_scalars(stages: Stages) -> Stages:
    """The same stages, with each small array of a lane replaced by its entries."""
    shared = len(stages.share.outputs)
    entries = [value.aval.size if _is_small(value.aval) else 1 for value in stages.advance.outputs]
    return stages._replace(
        begin=_retrace(stages.begin, shared, split_outputs=True),
        advance=_retrace(stages.advance, shared, split_outputs=True),
        rare=stages.rare and _retrace(stages.rare, shared, split_outputs=True),
        report=_retrace(stages.report, shared, split_outputs=False),
        status=sum(entries[: stages.status]),
        history=sum(entries[: stages.history]),
    )


def _retrace(program: Program, shared: int, *, split_outputs: bool) -> Program:
    def argument(value: Value, whole: bool) -> PyTree:
        shape, dtype = value.aval.shape, value.aval.dtype
        if whole or not shape or not _is_small(value.aval):
            return jax.ShapeDtypeStruct(shape, dtype)
        return [jax.ShapeDtypeStruct((), dtype)] * value.aval.size

    def run(args: list[PyTree]) -> list[PyTree]:
        outputs = _run(program, args)
        return outputs if split_outputs else _joined(outputs, program.outputs)

    return Program.of(jax.make_jaxpr(run)([argument(v, place < shared) for place, v in enumerate(program.inputs)]))


def _is_small(array: PyTree) -> bool:
    return isinstance(array.dtype, np.dtype) and array.dtype.kind in "biufc" and 0 < array.size <= _MOST_ENTRIES


def _split(value: PyTree) -> PyTree:
    """A small array as the list of its entries; anything else as it is."""
    if isinstance(value, list) or not getattr(value, "shape", ()) or not _is_small(value):
        return value
    return list(jnp.unstack(value.ravel()) if isinstance(value, jax.core.Tracer) else np.asarray(value).flat)


def _joined(parts: list[PyTree], values: list[Value]) -> list[Array]:
    pairs = zip(parts, values, strict=True)
    return [jnp.stack(p, dtype=v.aval.dtype).reshape(v.aval.shape) if isinstance(p, list) else p for p, v in pairs]


def _run(program: Program, args: list[PyTree]) -> list[PyTree]:
    return [_split(output) for output in program.run(args, _apply)]


def _apply(operation: Operation, args: list[PyTree]) -> list[PyTree]:
    if operation.name == "while" and not operation.has_effects and operation.as_loop(args).has_one_condition:
        return _while(operation, args)
    if (rule := _rule_for(operation)) is None:
        return operation.bind(_joined(args, operation.inputs))
    grids = [_grid(arg, value.aval.shape) for arg, value in zip(args, operation.inputs, strict=True)]
    entries = list(rule(operation, *grids).flat)
    return [entries if operation.outputs[0].aval.shape else entries[0]]


def _rule_for(operation: Operation) -> Callable[..., np.ndarray] | None:
    name, values = operation.name, operation.inputs + operation.outputs
    if not operation.is_plain or len(operation.outputs) != 1 or not all(_is_small(value.aval) for value in values):
        return None
    if operation.is_entrywise:
        return _entrywise
    if name in ("dot_general", "reduce_sum") and any(value.aval.dtype.itemsize < 4 for value in values):
        return None  # booleans have no sum, and narrow numbers are summed in wider ones
    if name == "broadcast_in_dim" and sorted(axes := operation.params["broadcast_dimensions"]) != list(axes):
        return None
    return _RULES.get(name) if len(operation.inputs) == 1 or name in ("concatenate", "dot_general") else None


def _grid(value: PyTree, shape: tuple[int, ...]) -> np.ndarray:
    """The entries in a NumPy array of objects, so that NumPy does the rearranging."""
    entries = _split(value) if shape else [value]
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def _entrywise(operation: Operation, *grids: np.ndarray) -> np.ndarray:
    columns = (grid.flat for grid in np.broadcast_arrays(*grids))
    return np.fromiter((operation.bind(args)[0] for args in zip(*columns, strict=True)), object)


def _reduction(combine: Callable[[Array, Array], Array]) -> Callable[[Operation, np.ndarray], np.ndarray]:
    def rule(operation: Operation, grid: np.ndarray) -> np.ndarray:
        axes = operation.params["axes"]
        rows = np.moveaxis(grid, axes, range(-len(axes), 0)).reshape(math.prod(operation.outputs[0].aval.shape), -1)
        return np.fromiter((reduce(combine, row) for row in rows), object)

    return rule


def _dot_general(operation: Operation, *grids: np.ndarray) -> np.ndarray:
    dtype = operation.outputs[0].aval.dtype

    def as_matrices(grid: np.ndarray, summed: tuple[int, ...], batch: tuple[int, ...]) -> np.ndarray:
        kept = [axis for axis in range(grid.ndim) if axis not in (*summed, *batch)]
        sizes = [math.prod(grid.shape[axis] for axis in axes) for axes in (batch, kept, summed)]
        return grid.transpose(*batch, *kept, *summed).reshape(sizes)

    def dot(row: np.ndarray, column: np.ndarray) -> Array:
        factors = ([lax.convert_element_type(entry, dtype) for entry in vector] for vector in (row, column))
        return reduce(lax.add, map(lax.mul, *factors))

    left, right = map(as_matrices, grids, *operation.params["dimension_numbers"])
    return np.fromiter((dot(u, v) for a, b in zip(left, right, strict=True) for u in a for v in b), object)


def _broadcast(operation: Operation, grid: np.ndarray) -> np.ndarray:
    shape, axes = operation.params["shape"], operation.params["broadcast_dimensions"]
    return np.broadcast_to(np.expand_dims(grid, tuple(axis for axis in range(len(shape)) if axis not in axes)), shape)


def _slice(operation: Operation, grid: np.ndarray) -> np.ndarray:
    p = operation.params
    index: PyTree = map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * grid.ndim)
    return grid[*index, ...]


def _while(operation: Operation, args: list[PyTree]) -> list[PyTree]:
    loop = operation.as_loop([_split(arg) for arg in args])
    return lax.while_loop(
        lambda carry: _run(loop.condition, loop.for_condition + carry)[0],
        lambda carry: _run(loop.body, loop.for_body + carry),
        loop.carry,
    )


# Each gives the result's entries in row-major order; their shape is already known.
_RULES: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda op, *grids: np.concatenate(grids, op.params["dimension"]),
    "dot_general": _dot_general,
    "reduce_and": _reduction(lax.bitwise_and),
    "reduce_max": _reduction(lax.max),
    "reduce_min": _reduction(lax.min),
    "reduce_or": _reduction(lax.bitwise_or),
    "reduce_sum": _reduction(lax.add),
    "reshape": lambda op, grid: grid.transpose(op.params["dimensions"] or range(grid.ndim)),
    "slice": _slice,
    "squeeze": lambda op, grid: grid,
    "transpose": lambda op, grid: grid.transpose(op.params["permutation"]),
}

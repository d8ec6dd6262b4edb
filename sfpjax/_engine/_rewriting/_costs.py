"""What one run of a program costs, counted from its operations and their shapes."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import jax

from sfpjax._tracing import LAPACK, Operation, Program, Value

_TERMS_PER_OPERATION = 4  # a matrix product runs this much faster than a fused loop
_TRIPS_OF_A_LOOP = 4
_FACTORIZATIONS = LAPACK - {"triangular_solve", "tridiagonal_solve"}
_REARRANGEMENTS = {"broadcast_in_dim", "concatenate", "iota", "reshape", "slice", "squeeze"}
_PRIME = 1009


class Counts(NamedTuple):
    """What a pool asks of its device, to run a program once."""

    launches: int
    waits: int  # the host reads a loop's test before it goes on
    shared_bytes: int
    lane_bytes: int  # for each lane
    flops: float  # for each lane


def counts(program: Program, shared: int) -> Counts:
    """An estimate, in which each operation that is not fused is a launch. The first `shared` inputs are the pool's."""
    apart, common = [op for op in program.operations if not is_fused(op)], set(program.inputs[:shared])
    moved = [value for operation in apart for value in operation.inputs + operation.outputs]
    return Counts(
        launches=1 + sum(not is_fused(operation) for operation in program.walk()),
        waits=_TRIPS_OF_A_LOOP * sum(operation.name == "while" for operation in program.walk()),
        shared_bytes=size_in_bytes(value for value in moved if value in common),
        lane_bytes=size_in_bytes(v for v in (*moved, *program.inputs, *program.outputs) if v not in common),
        flops=cost(program.operations, terms=0.5),
    )


def is_fused(operation: Operation) -> bool:
    """Whether XLA makes it a part of the loop that reads its result."""
    return operation.is_entrywise or operation.name in _REARRANGEMENTS


def largest_lane_array(program: Program, shared: int) -> int:
    """The bytes, for one lane, of the largest array that a pool makes on the way."""
    args = [
        jax.ShapeDtypeStruct((_PRIME,) * (place >= shared) + value.aval.shape, value.aval.dtype)
        for place, value in enumerate(program.inputs)
    ]
    # Only `vmap` knows what differs between lanes inside loops and branches. A prime width shows in those sizes.
    pooled = Program.of(jax.make_jaxpr(jax.vmap(program.run, ([None] * shared + [0] * len(args[shared:]),)))(args))
    made = (value for operation in pooled.walk() for value in operation.outputs if value.aval.size % _PRIME == 0)
    return max((size_in_bytes([value]) // _PRIME for value in made), default=0)


def size_in_bytes(values: Iterable[Value]) -> int:
    """Of all the arrays together."""
    return sum(value.aval.size * value.aval.dtype.itemsize for value in values)


def most_entries(values: Iterable[Value]) -> int:
    """Of any one of the arrays."""
    return max((value.aval.size for value in values), default=1)


def cost(operations: Iterable[Operation], terms: float = _TERMS_PER_OPERATION) -> float:
    """The operations on single entries, where so many `terms` of a matrix product count as one."""
    return sum(_cost_of(operation, terms) for operation in operations)


def _cost_of(operation: Operation, terms: float) -> float:
    name, entries = operation.name, most_entries(operation.outputs)
    if name == "dot_general":
        (summed, _), _ = operation.params["dimension_numbers"]
        return entries * math.prod(operation.inputs[0].aval.shape[axis] for axis in summed) / terms
    if name in _FACTORIZATIONS:
        return entries * min(operation.inputs[0].aval.shape[-2:]) + 1000
    if name.startswith("reduce"):
        return most_entries(operation.inputs)
    trips = _TRIPS_OF_A_LOOP if name == "while" else operation.params.get("length", 1)
    return entries + trips * sum(cost(body.operations, terms) for body in operation.inner())

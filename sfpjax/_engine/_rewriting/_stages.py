"""One run of a batch, traced once and cut by what each operation depends on.

Whatever does not depend on the run's number is computed once for the whole batch: ‖A‖, a factorization.
Whatever does not depend on the state is computed once a run. No method has to say which is which.
"""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jaxtyping import Array

from sfpjax._core import is_key
from sfpjax._run import Job, Request, Solution, advance, finish, loop, start
from sfpjax._tracing import Operation, Program, Value, needed

# What finished runs reported, by name, with one row a run.
Columns = dict[str, np.ndarray]
# Marks where the trace passes from a run's first state to its state in general. It is never executed.
_carry = Primitive("sfpjax_carry")
_carry.multiple_results = True
_carry.def_abstract_eval(lambda *avals: avals)

# Cheaper to repeat inside a fused loop than to store and read back.
_FREE = {"broadcast_in_dim", "iota"}


class Batch(eqx.Module):
    """Runs numbered from 0 to `size` − 1. Compiled code builds each from its number, so none is stored."""

    @property
    def size(self) -> int:
        """The number of runs."""
        raise NotImplementedError

    @property
    def in_step(self) -> bool:
        """Whether a pool's runs must start together, because some of their steps cost far more than the others."""
        return False

    @property
    def lanes_on_a_cpu(self) -> int | None:
        """The best width of a core's pool, if the runs know better than the engine's cost model."""
        return None

    def request(self, number: Array) -> Request:
        """The arguments of one run."""
        raise NotImplementedError

    def report(self, request: Request, job: Job, solution: Solution) -> dict[str, Array]:
        """What to keep of a finished run. It must hold the "status" and the "steps"."""
        raise NotImplementedError


class _Depends(IntEnum):
    ON_DATA = 0
    ON_NUMBER = 1
    ON_STATE = 2


class Stages(NamedTuple):
    """A run as a few programs. `shared` is what a batch has in common, and `own` what a run keeps constant."""

    share: Program  # data → shared
    begin: Program  # shared, number → own, state
    advance: Program  # shared, own, state → state
    report: Program  # shared, own, state → columns
    names: list[str]  # of the columns
    status: int  # its place in the state
    history: int  # the place in the state from which on it holds the history
    rare: Program | None = None  # `advance` for the lanes that it defers, by a flag that comes first in the state


def cut_into_stages(build: Callable[[list[Array]], Batch], data: list[jax.ShapeDtypeStruct]) -> Stages | None:
    """Trace one run of the batch `build(data)`. None if it would not do in a pool what it does alone."""
    status_at = history_at = 0

    def whole_run(data: list[Array], number: Array) -> tuple[list[Array], dict[str, Array]]:
        nonlocal status_at, history_at
        batch = build(data)
        request = batch.request(number)
        job, run = start(request)
        first, structure = jax.tree.flatten(run)
        run = jax.tree.unflatten(structure, state := _carry.bind(*first))
        status_at = next(place for place, leaf in enumerate(state) if leaf is run.status)
        history_at = len(state) - len(jax.tree.leaves(run.history))
        return jax.tree.leaves(advance(job, run)), batch.report(request, job, finish(job, run))

    traced, (state, columns) = jax.make_jaxpr(whole_run, return_shape=True)(data, jax.ShapeDtypeStruct((), jnp.int32))
    whole = Program.of(traced)
    if any(map(_needs_to_run_alone, whole.walk())):
        return None
    whole, kept = _without_dead_state(whole, len(state), status_at)
    status_at, history_at = kept.index(status_at), sum(place < history_at for place in kept)
    share, *others = _cut(whole, len(kept))
    begin, step, report = (_with_raw_keys(program, inputs=True) for program in others)
    return Stages(_with_raw_keys(share, inputs=False), begin, step, report, sorted(columns), status_at, history_at)


def uncut(build: Callable[[list[Array]], Batch], data: list[jax.ShapeDtypeStruct]) -> Stages:
    """Stages that share and move nothing: `begin` is the very loop of `solve`, and its state the columns."""

    def whole_run(data: list[Array], number: Array) -> dict[str, Array]:
        batch = build(data)
        request = batch.request(number)
        job, run = start(request)
        return batch.report(request, job, finish(job, loop(job, run)))

    traced, columns = jax.make_jaxpr(whole_run, return_shape=True)(data, jax.ShapeDtypeStruct((), jnp.int32))
    begin, names = Program.of(traced), sorted(columns)
    shared, state = begin.inputs[:-1], [Value(value.aval) for value in begin.outputs]
    unchanged = Program(shared + state, [], state)
    return Stages(Program(shared, [], shared), begin, unchanged, unchanged, names, names.index("status"), len(state))


def _needs_to_run_alone(operation: Operation) -> bool:
    """Effects and unknown code would meet idle lanes. Of the kinds of random key, `vmap` keeps only threefry's bits."""
    keys = (value.aval.dtype for value in operation.inputs + operation.outputs if _holds_keys(value))
    return not operation.is_pure or any(str(key) != "key<fry>" for key in keys)


def _holds_keys(value: Value) -> bool:
    return isinstance(value.aval, jax.core.ShapedArray) and is_key(value.aval)


def _with_raw_keys(program: Program, *, inputs: bool) -> Program:
    """The program with the bits of random keys for its outputs and, if asked for, inputs: a pool holds numbers."""
    if not any(map(_holds_keys, program.inputs + program.outputs)):
        return program
    raw = [inputs and _holds_keys(value) for value in program.inputs]

    def run(args: list[Array]) -> list[Array]:
        outputs = program.run(
            jax.random.wrap_key_data(arg, impl="threefry2x32") if is_raw else arg
            for arg, is_raw in zip(args, raw, strict=True)
        )
        pairs = zip(outputs, program.outputs, strict=True)
        return [jax.random.key_data(output) if _holds_keys(value) else output for output, value in pairs]

    shapes = (jax.ShapeDtypeStruct(value.aval.shape, value.aval.dtype) for value in program.inputs)
    args = [jax.eval_shape(jax.random.key_data, s) if is_raw else s for s, is_raw in zip(shapes, raw, strict=True)]
    return Program.of(jax.make_jaxpr(run)(args))


def _without_dead_state(whole: Program, size: int, status_at: int) -> tuple[Program, list[int]]:
    """The run with only the live places of its state carried, and those places. The others keep their first value."""
    carry = next(operation for operation in whole.operations if operation.primitive is _carry)
    others = [operation for operation in whole.operations if operation is not carry]
    kept = _live_places(others, carry.outputs, whole.outputs, [carry.outputs[status_at], *whole.outputs[size:]])
    frozen = {carry.outputs[place]: carry.inputs[place] for place in range(size) if place not in kept}

    def rewired(operation: Operation) -> Operation:
        if operation is carry:
            return carry._replace(inputs=[carry.inputs[i] for i in kept], outputs=[carry.outputs[i] for i in kept])
        return operation._replace(inputs=[frozen.get(value, value) for value in operation.inputs])

    outputs = [frozen.get(value, value) for value in (*(whole.outputs[place] for place in kept), *whole.outputs[size:])]
    return Program(whole.inputs, list(map(rewired, whole.operations)), outputs), kept


def _cut(whole: Program, state_size: int) -> tuple[Program, Program, Program, Program]:
    *data, number = whole.inputs
    carry = next(operation for operation in whole.operations if operation.primitive is _carry)
    operations = [operation for operation in whole.operations if operation is not carry]
    depends = {number: _Depends.ON_NUMBER} | dict.fromkeys(carry.outputs, _Depends.ON_STATE)

    def level(*values: Value) -> _Depends:
        return max((depends.get(value, _Depends.ON_DATA) for value in values), default=_Depends.ON_DATA)

    for operation in operations:
        depends |= dict.fromkeys(operation.outputs, level(*operation.inputs))

    def stage(wanted: _Depends, outputs: list[Value]) -> Program:
        """The work of one level that leads to `outputs`. Its inputs are all that it takes from elsewhere."""
        own = [op for op in operations if level(*op.inputs) == wanted or op.name in _FREE]
        kept = needed(own, outputs)
        return Program(_taken_from_outside(kept, outputs), kept, outputs)

    def inputs_at(wanted: _Depends, *programs: Program) -> list[Value]:
        return list(dict.fromkeys(value for program in programs for value in program.inputs if level(value) == wanted))

    step = stage(_Depends.ON_STATE, whole.outputs[:state_size])
    report = stage(_Depends.ON_STATE, whole.outputs[state_size:])
    own = inputs_at(_Depends.ON_NUMBER, step, report)
    begin = stage(_Depends.ON_NUMBER, own + carry.inputs)
    shared = inputs_at(_Depends.ON_DATA, begin, step, report)
    lane = shared + own + carry.outputs
    return (
        stage(_Depends.ON_DATA, shared)._replace(inputs=data),
        begin._replace(inputs=[*shared, number]),
        step._replace(inputs=lane),
        report._replace(inputs=lane),
    )


def _taken_from_outside(operations: list[Operation], outputs: list[Value]) -> list[Value]:
    made = {value for operation in operations for value in operation.outputs}
    read = [*(value for operation in operations for value in operation.inputs), *outputs]
    return [value for value in dict.fromkeys(read) if value not in made and value.constant is None]


def _live_places(
    operations: list[Operation], state: list[Value], following: list[Value], reported: list[Value]
) -> list[int]:
    """The places in `state` from which a path leads to `reported`, now or later. A pool need not hold others."""
    places: list[int] = []
    while True:
        sources = _sources(operations, [*reported, *(following[place] for place in places)])
        if (found := [place for place, value in enumerate(state) if value in sources]) == places:
            return places
        places = found


def _sources(operations: list[Operation], outputs: Iterable[Value]) -> set[Value]:
    wanted = set(outputs)
    for operation in reversed(operations):
        if not (used := [place for place, value in enumerate(operation.outputs) if value in wanted]):
            continue
        if operation.is_switch:
            index, *operands = operation.inputs
            wanted.update([index], *(_through(way, operands, used) for way in operation.bodies["branches"]))
        else:
            wanted.update(operation.inputs)
    return wanted


def _through(branch: Program, operands: list[Value], used: list[int]) -> list[Value]:
    sources = _sources(branch.operations, (branch.outputs[place] for place in used))
    return [operand for operand, inside in zip(operands, branch.inputs, strict=True) if inside in sources]

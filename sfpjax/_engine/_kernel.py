"""The compiled loop over a pool of lanes: refill the free ones, advance all, write down the finished."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._driver import RUNNING
from sfpjax._engine._program import Program
from sfpjax._engine._scalars import join, run_on_scalars, split
from sfpjax._engine._sizes import Sizes
from sfpjax._engine._stages import Stages

EMPTY = 0  # the status of a lane without a run; anything but RUNNING


class Orders(NamedTuple):
    """What one call is to do."""

    queue: Array  # the numbers of runs to start
    waiting: Array  # how many of them are real
    passes: Array  # the most to make
    drain: Array  # no more runs will come, so carry on with lanes idle


class Outcome(NamedTuple):
    """What one call did. Rows are first the lanes as the call found them, then the queue."""

    pool: list[Array]  # each lane's constants, then its state
    rows: Array  # each lane's row, or one past the last if it is free
    columns: list[Array]  # a row whose status is RUNNING holds nothing
    started: Array
    passes: Array


def status_place(stages: Stages) -> int:
    """Where the lanes' status stands in a pool."""
    return len(stages.begin.outputs) - len(stages.advance.outputs) + stages.status


def kernel(stages: Stages, sizes: Sizes, shared: list[Array], pool: list[Array], orders: Orders) -> Outcome:
    """Work until the passes are used up or the pool wants more runs."""
    status, no_row = status_place(stages), sizes.lanes + sizes.queue

    def on_lanes(program: Program, *lanes: Array) -> list[Array]:
        return jax.vmap(lambda *lane: program.run([*shared, *lane]))(*lanes)

    def refill(now: Outcome) -> Outcome:
        free = now.rows == no_row
        place = now.started + jnp.cumsum(free, dtype=jnp.int32) - 1
        taken = free & (place < orders.waiting)
        fresh = on_lanes(stages.begin, orders.queue.at[place].get(mode="clip"))
        fresh[status] = jnp.where(taken, fresh[status], EMPTY)
        pool = [jax.vmap(jnp.where)(free, new, old) for new, old in zip(fresh, now.pool, strict=True)]
        rows = jnp.where(taken, sizes.lanes + place, now.rows)
        return now._replace(pool=pool, rows=rows, started=now.started + taken.sum(dtype=jnp.int32))

    def write_down(now: Outcome) -> Outcome:
        rows = jnp.where(now.pool[status] == RUNNING, no_row, now.rows)
        reports = on_lanes(stages.report, *now.pool)
        columns = [old.at[rows].set(new, mode="drop") for old, new in zip(now.columns, reports, strict=True)]
        return now._replace(columns=columns, rows=jnp.where(rows == no_row, now.rows, no_row))

    def one_round(now: Outcome) -> Outcome:
        now = refill(now)
        patient = orders.drain & (now.started == orders.waiting)
        pool, passes = _advance(stages, sizes, shared, now.pool, orders.passes - now.passes, patient)
        return write_down(now._replace(pool=pool, passes=now.passes + passes))

    def has_work(now: Outcome) -> Array:
        return (now.passes < orders.passes) & ((now.passes == 0) | (now.started < orders.waiting))

    rows = jnp.where(pool[status] == RUNNING, jnp.arange(sizes.lanes, dtype=jnp.int32), no_row)
    columns = [
        jnp.full((no_row, *value.aval.shape), RUNNING if name == "status" else 0, value.aval.dtype)
        for name, value in zip(stages.names, stages.report.outputs, strict=True)
    ]
    return lax.while_loop(has_work, one_round, Outcome(pool, rows, columns, jnp.int32(0), jnp.int32(0)))


def _advance(
    stages: Stages, sizes: Sizes, shared: list[Array], pool: list[Array], most: Array, patient: Array
) -> tuple[list[Array], Array]:
    """Make passes, at least one, until idle lanes have cost as much as a refill would."""
    program = stages.advance
    own, state = pool[: -len(program.outputs)], pool[-len(program.outputs) :]

    def as_used(arrays: list[Array]) -> list[PyTree]:
        return [split(array) for array in arrays] if sizes.scalars else arrays

    def one_lane(own: list[PyTree], state: list[PyTree]) -> list[PyTree]:
        args = [*constants, *own, *state]
        return run_on_scalars(program, args) if sizes.scalars else program.run(args)

    def as_stored(state: list[PyTree]) -> list[Array]:
        return [join(part, value.aval.shape) for part, value in zip(state, program.outputs, strict=True)]

    def one_pass(carry: tuple[PyTree, Array, Array, Array]) -> tuple[PyTree, Array, Array, Array]:
        state, passes, waste, _ = carry
        state = jax.vmap(one_lane)(kept, state)
        idle = jnp.sum(state[stages.status] != RUNNING, dtype=jnp.int32)
        waste = jnp.where(patient, 0, waste + idle)
        return state, passes + 1, waste, (idle < sizes.lanes) & (waste < sizes.patience) & (passes + 1 < most)

    constants = as_used(shared)
    kept, state = jax.vmap(lambda *parts: tuple(map(as_used, parts)))(own, state)
    first = state, jnp.int32(0), jnp.int32(0), jnp.array(True)
    state, passes, _, _ = lax.while_loop(lambda carry: carry[3], one_pass, first)
    return own + jax.vmap(as_stored)(state), passes

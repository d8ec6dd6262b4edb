"""Keeping each lane out of the loops that its own run would not enter.

Across lanes, a loop goes on while any lane needs it, and both branches of a conditional run. So an idle lane,
a lane in the other branch, or one that has left an outer loop could hold up the pool, or never let it go.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from sfpjax._engine._rewriting._stages import Stages
from sfpjax._run import RUNNING
from sfpjax._tracing import Program, has_loops, is_or_has_loop, run_guarded


def with_guarded_loops(stages: Stages) -> Stages:
    """The same stages, except that a lane makes only the trips that its run needs."""

    def advance(args: list[Array]) -> list[Array]:
        state = args[-len(stages.advance.outputs) :]
        running, loops = state[stages.status] == RUNNING, filter(is_or_has_loop, stages.advance.operations)
        spoilt = stages.advance.reached_from(value for loop in loops for value in loop.outputs)
        # With its loops skipped, an idle lane computes nonsense, even for its residual. Its history may take
        # that, since the report writes the last record anew.
        return [
            jnp.where(running, new, old) if stages.advance.outputs[place] in spoilt and place < stages.history else new
            for place, (new, old) in enumerate(zip(run_guarded(stages.advance, running, args), state, strict=True))
        ]

    def guarded(program: Program, fn: Any = None) -> Program:
        return program.retraced(fn or functools.partial(run_guarded, program, True)) if has_loops(program) else program

    return stages._replace(
        begin=guarded(stages.begin), advance=guarded(stages.advance, advance), report=guarded(stages.report)
    )

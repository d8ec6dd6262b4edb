"""Computing each of a lane's values once.

On a CPU, XLA makes one loop over the lanes for each result, and repeats in it all the cheap arithmetic that leads
there. A value that several loops need is therefore put behind an optimization barrier, which has it stored.
"""

from collections import defaultdict
from typing import Any

from jax import lax

from sfpjax._engine._rewriting._stages import Stages
from sfpjax._tracing import Operation, Program, Value

# With one operand that differs between lanes, these cost no more than reading their result would.
_TRIVIAL = {"add", "sub", "neg", "abs", "not", "eq", "ne", "lt", "le", "gt", "ge", "convert_element_type"}


def with_stored_values(stages: Stages) -> Stages:
    """The same stages, storing what several of their loops read."""
    program = stages.advance
    stored = _worth_storing(program, len(stages.share.outputs))

    def apply(operation: Operation, args: list[Any]) -> list[Any]:
        results = zip(operation.outputs, operation.bind(args), strict=True)
        return [lax.optimization_barrier(result) if value in stored else result for value, result in results]

    return stages._replace(advance=program.retraced(lambda args: program.run(args, apply)))


def _worth_storing(program: Program, shared: int) -> set[Value]:
    varying = program.reached_from(program.inputs[shared:])
    # For each value, the loops that read it, each known by its result.
    readers, stored = defaultdict(set, {value: {value} for value in program.outputs}), set()
    for operation in reversed(program.operations):
        result, operands = operation.outputs[0], varying.intersection(operation.inputs)
        loops = readers[result] if operation.is_entrywise else {result}
        if len(loops) > 1 and len(operands) > (operation.name in _TRIVIAL):
            stored.add(result)
            loops = {result}
        for value in operands:
            readers[value] |= loops
    return stored

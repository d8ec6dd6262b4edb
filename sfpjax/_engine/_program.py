"""Traced code as one flat list of operations, which can be cut into stages and run again."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

# Calls that only group operations or carry a rule for derivatives, which the engine never takes.
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


@dataclasses.dataclass(eq=False, slots=True)
class Value:
    """An array in a program: its shape and type and, if it is a constant, its content."""

    aval: Any
    constant: Any = None


class Operation(NamedTuple):
    """One of JAX's primitives, applied."""

    primitive: Primitive
    params: dict[str, Any]
    inputs: list[Value]
    outputs: list[Value]
    has_effects: bool = False

    def bind(self, args: Sequence[Any]) -> list[Any]:
        """Apply the primitive to arrays."""
        result = self.primitive.bind(*args, **self.params)
        return result if self.primitive.multiple_results else [result]

    def bodies(self) -> Iterator["Program"]:
        """The programs inside it: the body of a loop, the branches of a conditional."""
        for param in self.params.values():
            for part in param if isinstance(param, tuple) else (param,):
                if isinstance(part, ClosedJaxpr | Jaxpr):
                    yield Program.of(part)


class Program(NamedTuple):
    """Operations in an order in which they can run."""

    inputs: list[Value]
    operations: list[Operation]
    outputs: list[Value]

    @staticmethod
    def of(traced: ClosedJaxpr | Jaxpr) -> "Program":
        """A jaxpr with its calls inlined, less what its outputs do not need."""
        inputs = [Value(var.aval) for var in getattr(traced, "jaxpr", traced).invars]
        operations: list[Operation] = []
        outputs = _inline(traced, inputs, operations)
        return Program(inputs, needed(operations, outputs, effects=True), outputs)

    def run(
        self, args: Iterable[Any], apply: Callable[[Operation, list[Any]], list[Any]] = Operation.bind
    ) -> list[Any]:
        """The outputs for these inputs, with `apply` carrying out each operation."""
        known = dict(zip(self.inputs, args, strict=True))
        for operation in self.operations:
            results = apply(operation, [known.get(value, value.constant) for value in operation.inputs])
            known.update(zip(operation.outputs, results, strict=True))
        return [known.get(value, value.constant) for value in self.outputs]


def needed(operations: Sequence[Operation], outputs: Iterable[Value], *, effects: bool = False) -> list[Operation]:
    """The operations that lead to `outputs` and, if asked for, those with effects such as a user's print."""
    wanted, kept = set(outputs), []
    for operation in reversed(operations):
        if (effects and operation.has_effects) or not wanted.isdisjoint(operation.outputs):
            kept.append(operation)
            wanted.update(operation.inputs)
    return kept[::-1]


def _inline(traced: Any, inputs: list[Value], operations: list[Operation]) -> list[Value]:
    jaxpr = getattr(traced, "jaxpr", traced)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values |= {var: Value(var.aval, c) for var, c in zip(jaxpr.constvars, getattr(traced, "consts", ()), strict=True)}

    def read(variables: Iterable[Any]) -> list[Value]:
        return [Value(var.aval, var.val) if isinstance(var, Literal) else values[var] for var in variables]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name in _CALLS:
            outputs = _inline(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], read(eqn.invars), operations)
        else:
            outputs = [Value(var.aval) for var in eqn.outvars]
            operations.append(Operation(eqn.primitive, eqn.params, read(eqn.invars), outputs, bool(eqn.effects)))
        values.update(zip(eqn.outvars, outputs, strict=True))
    return read(jaxpr.outvars)

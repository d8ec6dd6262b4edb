"""Which fields of a method can be tuned, where they start, and their proven ranges over all cases."""

from collections import OrderedDict
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from sfpjax._host import unknown
from sfpjax._problem import AnyProblem, prepare
from sfpjax._tracing import compiled
from sfpjax._tune._cases import Cases
from sfpjax.methods._form import fields_by_key, layers, method_name, parameter_names, shortest_key, value_at, value_of


def step_parameters(method: PyTree) -> list[str]:
    """The keys of the fields that take a schedule."""
    stack = layers(method)
    return [key for key, (depth, name) in fields_by_key(method).items() if name in parameter_names(stack[depth])]


def with_values(method: PyTree, values: dict[str, PyTree]) -> PyTree:
    """The method with these fields replaced, unchecked."""
    if not values:
        return method
    return eqx.tree_at(
        lambda m: [value_of(m, name) for name in values], method, list(values.values()), is_leaf=lambda v: v is None
    )


def common_ranges(method: PyTree, cases: Cases) -> dict[str, tuple[Array, Array]]:
    """The intervals that are proven for every case, in the method's order."""
    if not callable(getattr(method, "ranges", None)):
        return {}

    def bounds(problem: AnyProblem, _: PyTree) -> dict[str, list[Array]]:
        real = np.finfo(cases.dtype).dtype
        # JAX would sort the keys of a plain dict.
        return OrderedDict(
            (name, [jnp.asarray(end, real) for end in ends]) for name, ends in method.ranges(problem).items()
        )

    return OrderedDict((name, (low.max(), high.min())) for name, (low, high) in cases.map(bounds).items())


def starting_values(
    method: PyTree, cases: Cases, fields: str | Sequence[str] | None, steps: int, schedule: bool
) -> dict[str, np.ndarray]:
    """The fields to tune. A step parameter comes with its values at steps 0 to `steps`."""
    owner, stepwise = method_name(method), step_parameters(method)
    values = jax.device_get(_current_values(method, cases, steps))
    if fields is None:
        fields = _usual_fields(method, values)
    fields = [shortest_key(fields_by_key(method), key) for key in ([fields] if isinstance(fields, str) else fields)]
    if not fields:
        raise ValueError(
            f"There is nothing to tune: no field of {owner} is chosen or holds a real number. "
            "Give a method with parameters, such as LinearizedDR()."
        )
    for name in fields:
        if name in fields_by_key(method) and name not in values:
            raise ValueError(
                f"{owner}'s {name} is {value_of(method, name)!r:.60}; to be tuned it must start from floating-point "
                "numbers, in a field that is not static."
            )
        if name not in values:
            raise ValueError(unknown(f"field of {owner}", name, values))
    if schedule and not set(fields) & set(stepwise):
        raise ValueError(
            f"schedule=True needs a step parameter of a sfpjax.methods.Method, and {owner}'s "
            f"{', '.join(fields)} cannot change from step to step."
        )
    return {name: np.asarray(values[name], float) for name in fields}


def _usual_fields(method: PyTree, values: dict[str, PyTree]) -> list[str]:
    """Each layer's step parameters or, if the innermost has none, all its numbers."""
    stack, fields, stepwise = layers(method), fields_by_key(method), step_parameters(method)
    chosen = [key for key in stepwise if key in values]
    innermost = [key for key in values if fields[key].depth == len(stack) - 1]
    if not set(innermost) & set(chosen):
        chosen += innermost
    return [key for key in chosen if fields[key].name not in getattr(stack[fields[key].depth], "_chooses_solution", ())]


@compiled
def _current_values(method: PyTree, cases: Cases, steps: int) -> dict[str, Array]:
    """Every field that holds real numbers. A default that follows the problem is the least over the cases."""
    stack, fields = layers(method), fields_by_key(method)
    values = {key: value_of(method, key) for key in fields}
    stepwise = step_parameters(method)
    if unset := {key: fields[key] for key in stepwise if values[key] is None}:

        def defaults(problem: AnyProblem, _: PyTree) -> dict[str, Array]:
            problem = prepare(problem, cases.dtype)
            found = {depth: stack[depth].defaults(problem) for depth in {field.depth for field in unset.values()}}
            return {key: found[depth][name] for key, (depth, name) in unset.items() if name in found[depth]}

        values |= {key: value.min(axis=0) for key, value in cases.map(defaults).items()}

    def at_each_step(schedule: PyTree) -> Array:
        return jax.vmap(lambda k: value_at(schedule, k, np.finfo(cases.dtype).dtype))(jnp.arange(steps + 1))

    values |= {name: at_each_step(values[name]) for name in stepwise if values[name] is not None}
    return {name: value for name, value in values.items() if eqx.is_inexact_array(value) and jnp.isrealobj(value)}

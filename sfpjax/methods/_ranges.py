"""The warning for parameters outside their proven ranges."""

import dataclasses

import numpy as np
from jaxtyping import PyTree

from sfpjax._data import is_traced
from sfpjax._problem import AnyProblem
from sfpjax._warn import warn
from sfpjax.methods._base import Method
from sfpjax.methods._schedules import values_taken


def warn_outside_ranges(method: PyTree, problem: AnyProblem) -> None:
    """Warn, once, of all the parameters with a value for which convergence is not proven."""
    if not isinstance(method, Method) or _has_defaults(method):
        return
    findings = []
    for name, (low, high) in method.ranges(problem).items():
        given = getattr(method, name)
        if given is None or is_traced(values := values_taken(given), low, high):
            continue
        values, low, high = np.ravel(values), float(np.asarray(low)), float(np.asarray(high))
        outside = values[(values <= low) | (values >= high)]
        if outside.size:
            findings.append(f"{name} = {outside[-1]:g} is outside its proven range ({low:g}, {high:g})")
    if findings:
        warn(f"{type(method).__name__}: {'; '.join(findings)}. It runs, but may not converge.")


def _has_defaults(method: Method) -> bool:
    """Defaults converge, so they need no ‖A‖ computed to check them."""
    pairs = ((getattr(method, field.name), field.default) for field in dataclasses.fields(method))
    return all(value is default or (isinstance(value, float) and value == default) for value, default in pairs)

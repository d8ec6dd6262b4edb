"""The contract between a method and the driver.

A method must be a pytree with `prepare`, `init` and `step`, as `Method` describes them, and its state must have a
field `x`. It may also have `_capabilities()`, which returns the record below.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Array, PyTree

from sfpjax._problem import AnyProblem
from sfpjax._proof import Separation


class Capabilities(NamedTuple):
    """What a method can do besides stepping. The defaults describe a plain iteration.

    Attributes:
        delegate: from a problem and a precision, the method to run in this one's place.
        separation: from a state and the parameters, its help in finding a certificate of infeasibility. The library
            checks every certificate, so bad help proves nothing false. Without it, no run ends `INFEASIBLE`.
        converged: whether a state whose x is feasible may be returned. Without it, any may.
        stalled: whether more steps from a state can do nothing.
        is_step: whether the move from one state to the next is one that the rule stop="step" should judge.
        advance: from a state, the parameters and whether the run goes on, a later state. It replaces `step`, and
            may take many steps, which it counts in the state's `k`.
        factorizes: how often it factorizes a matrix, which decides how much compiling its other work deserves.
    """

    delegate: Callable[[AnyProblem, np.dtype], PyTree] | None = None
    separation: Callable[[PyTree, PyTree], Separation] | None = None
    converged: Callable[[PyTree], Array] | None = None
    stalled: Callable[[PyTree], Array | bool] = lambda state: False
    is_step: Callable[[PyTree, PyTree], Array | bool] = lambda before, after: True
    advance: Callable[[PyTree, PyTree, Array], PyTree] | None = None
    factorizes: Literal["never", "once", "each step"] = "never"


def capabilities(method: PyTree) -> Capabilities:
    """Those of any method."""
    return getattr(method, "_capabilities", Capabilities)()

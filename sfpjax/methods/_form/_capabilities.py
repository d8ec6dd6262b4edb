"""The contract between a method and the driver.

A method must be a pytree with `prepare`, `init` and `step`, as `Method` describes them, and its state must have a
field `x`. A field `bound_hits` is copied to the `Solution`. It may also have `_capabilities()`, which returns this:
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
        may_stop: a condition on the state that must hold, besides the stopping rule, for the run to stop.
        stalled: whether more steps from a state can do nothing.
        gives_up: whether the first of two `Phases` hands a run over from this state, before their `handover`.
        is_step: whether the move from one state to the next is one that the rule stop="step" should judge.
        take_steps: from a state, the parameters and whether the run goes on, a later state. It replaces `step`, and
            counts its steps in the state's `k`. The driver sees none in between, so such a method has no history.
        factorizes: how often it factorizes a matrix, which decides how much compiling its other work deserves.
    """

    delegate: Callable[[AnyProblem, np.dtype], PyTree] | None = None
    separation: Callable[[PyTree, PyTree], Separation] | None = None
    may_stop: Callable[[PyTree], Array] | None = None
    stalled: Callable[[PyTree], Array | bool] = lambda state: False
    gives_up: Callable[[PyTree], Array] | None = None
    is_step: Callable[[PyTree, PyTree], Array | bool] = lambda before, after: True
    take_steps: Callable[[PyTree, PyTree, Array], PyTree] | None = None
    factorizes: Literal["never", "once", "each step"] = "never"


def capabilities(method: PyTree) -> Capabilities:
    """Those of any method."""
    return getattr(method, "_capabilities", Capabilities)()

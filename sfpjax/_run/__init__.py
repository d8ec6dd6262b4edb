"""One run: its stopping rules and status, its loops and their derivatives."""

from sfpjax._run._driver import RUNNING, Job, Run, advance, finish, is_feasible, start, step
from sfpjax._run._iterate import recorder, without_nan
from sfpjax._run._legs import first_leg, relay_of
from sfpjax._run._loop import run_to_end
from sfpjax._run._request import Request, Stop, as_method, make_request
from sfpjax._run._solution import Solution, Status, tally
from sfpjax._run._solve import is_tracing, solve
from sfpjax._run._unroll import unroll
from sfpjax._run._watch import (
    FUNCTION,
    History,
    Measures,
    Scene,
    Watch,
    as_history,
    as_measure,
    as_watch,
    name_of,
    value_of,
    wanting,
)

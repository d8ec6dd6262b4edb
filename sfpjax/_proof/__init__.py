"""Certificates of infeasibility: the check and the search."""

from sfpjax._proof._certificate import Certificate, check_certificate
from sfpjax._proof._infeasibility import (
    FIRST_ATTEMPT,
    Hint,
    Search,
    Separation,
    begin_search,
    can_be_proved_infeasible,
    continue_search,
    is_attempt_due,
    polish,
)

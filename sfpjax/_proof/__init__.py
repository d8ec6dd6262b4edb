"""Certificates of infeasibility: the check and the search."""

from sfpjax._proof._certificate import Certificate, check_certificate
from sfpjax._proof._infeasibility import (
    FIRST_LOOK,
    Aid,
    Hint,
    Search,
    begin_search,
    can_be_proved_infeasible,
    continue_search,
    may_look,
    with_best,
)
from sfpjax._proof._polish import polish

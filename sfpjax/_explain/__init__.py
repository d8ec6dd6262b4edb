"""Reports that name constraints: those that conflict, and those that a point violates."""

from sfpjax._explain._conflict import Conflict, conflict
from sfpjax._explain._violated import most_violated

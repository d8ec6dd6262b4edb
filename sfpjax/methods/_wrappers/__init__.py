"""Methods made from any other, by moving its iterate between its steps."""

from sfpjax.methods._wrappers._anchored import Anchored
from sfpjax.methods._wrappers._anderson import Anderson
from sfpjax.methods._wrappers._inertial import Inertial
from sfpjax.methods._wrappers._superiorized import Superiorized

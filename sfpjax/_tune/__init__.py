"""Fitting a method's parameters with optax."""

from sfpjax._tune._fields import step_parameters, with_values
from sfpjax._tune._judge import Tuning
from sfpjax._tune._tune import tune

"""Fitting a method's parameters with optax."""

from sfpjax._tune._transform import step_parameters, with_values
from sfpjax._tune._tune import Tuning, tune

"""Fitting a method's parameters with optax."""

from sfpjax._tune._judge import Tuning
from sfpjax._tune._tune import tune

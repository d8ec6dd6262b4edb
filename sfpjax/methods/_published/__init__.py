"""The papers' methods, exactly as published, and written with the public toolkit alone."""

from sfpjax.methods._published._armijo import ArmijoCQ
from sfpjax.methods._published._cq import CQ, AdaptiveCQ
from sfpjax.methods._published._double_projection import DoubleProjection, ModifiedDoubleProjection
from sfpjax.methods._published._douglas_rachford import DouglasRachford, GeneralSplitting
from sfpjax.methods._published._gradient_projection import AdaptiveGradientProjection, GradientProjection
from sfpjax.methods._published._linearized import (
    AdaptiveLinearizedDR,
    GeneralLinearizedDR,
    LinearizedDR,
    Polyak,
    SplitStep,
)
from sfpjax.methods._published._simultaneous import SSPA, Extrapolated, Simultaneous
from sfpjax.methods._published._ttp import TTP, PartialTTP

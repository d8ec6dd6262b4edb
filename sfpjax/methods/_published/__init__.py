"""The papers' methods, exactly as published, and written with the public toolkit alone."""

from sfpjax.methods._published._cq import (
    CQ,
    TTP,
    AdaptiveCQ,
    AdaptiveGradientProjection,
    GradientProjection,
    PartialTTP,
)
from sfpjax.methods._published._douglas_rachford import (
    AdaptiveLinearizedDR,
    DouglasRachford,
    GeneralLinearizedDR,
    GeneralSplitting,
    LinearizedDR,
    Polyak,
    SplitStep,
)
from sfpjax.methods._published._line_search import ArmijoCQ, DoubleProjection, ModifiedDoubleProjection
from sfpjax.methods._published._simultaneous import SSPA, Extrapolated, Simultaneous

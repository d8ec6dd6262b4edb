"""Closed sets, most of them convex. Each has `violation` and `contains` and, level sets aside, `project`.

Names outside `__all__` are for the package's other folders.
"""

from sfpjax.sets._affine import HalfSpace, Hyperplane, Slab
from sfpjax.sets._base import (
    NO_SCALE_FROM as NO_SCALE_FROM,
    ROUND_OFF as ROUND_OFF,
    Constraints as Constraints,
    Faces as Faces,
    Set,
)
from sfpjax.sets._counting import DoseVolume, Sparsity
from sfpjax.sets._cut import project_with_cut as project_with_cut
from sfpjax.sets._equations import Affine
from sfpjax.sets._level import LevelSet
from sfpjax.sets._many import (
    LISTS_NEED as LISTS_NEED,
    SetList as SetList,
    SetPair as SetPair,
    Sets as Sets,
    by_group as by_group,
    count as count,
    displacements as displacements,
    each as each,
    parts as parts,
    violations as violations,
)
from sfpjax.sets._product import Product
from sfpjax.sets._quadratic import Ball, Ellipsoid, SecondOrderCone
from sfpjax.sets._simple import Box, Custom, Point, Space
from sfpjax.sets._simplex import L1Ball, Simplex
from sfpjax.sets._spectral import NuclearBall, PSDCone
from sfpjax.sets._sphere import Sphere, askew as askew
from sfpjax.sets._support import opened as opened
from sfpjax.sets._union import Union

__all__ = [
    "Affine",
    "Ball",
    "Box",
    "Custom",
    "DoseVolume",
    "Ellipsoid",
    "HalfSpace",
    "Hyperplane",
    "L1Ball",
    "LevelSet",
    "NuclearBall",
    "PSDCone",
    "Point",
    "Product",
    "SecondOrderCone",
    "Set",
    "Simplex",
    "Slab",
    "Space",
    "Sparsity",
    "Sphere",
    "Union",
]

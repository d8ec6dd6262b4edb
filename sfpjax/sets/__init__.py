"""Closed convex sets. Each has `violation` and `contains` and, level sets aside, `project`."""

from sfpjax.sets._affine import HalfSpace, Hyperplane, Slab
from sfpjax.sets._base import Set
from sfpjax.sets._equations import Affine
from sfpjax.sets._level import LevelSet
from sfpjax.sets._product import Product
from sfpjax.sets._quadratic import Ball, Ellipsoid, SecondOrderCone
from sfpjax.sets._simple import Box, Custom, Point, Space
from sfpjax.sets._simplex import L1Ball, Simplex
from sfpjax.sets._spectral import NuclearBall, PSDCone

__all__ = [
    "Affine",
    "Ball",
    "Box",
    "Custom",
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
]

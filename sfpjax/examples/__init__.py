"""The papers' experiments and some applications. Each function returns an `Example`, and needs no arguments."""

from sfpjax.examples._example import Example
from sfpjax.examples._papers import (
    bejenaru,
    dang_1,
    dang_2,
    hu_1,
    hu_2,
    l2_functions,
    li_ellipsoids,
    li_split_equality,
    tian,
)
from sfpjax.examples._radiotherapy import Structures, radiotherapy, read_structures
from sfpjax.examples._recovery import deblurring, fourier_imaging, sparse_recovery
from sfpjax.examples._tomography import tomography

__all__ = [
    "Example",
    "bejenaru",
    "dang_1",
    "dang_2",
    "deblurring",
    "fourier_imaging",
    "hu_1",
    "hu_2",
    "l2_functions",
    "li_ellipsoids",
    "li_split_equality",
    "radiotherapy",
    "sparse_recovery",
    "tian",
    "tomography",
]

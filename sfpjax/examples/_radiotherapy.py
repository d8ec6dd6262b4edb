"""Inverse planning in radiotherapy."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse
from jaxtyping import PyTree

from sfpjax._core import require
from sfpjax._problem import Problem
from sfpjax.examples._example import Example
from sfpjax.examples._structures import Structures, read_structures
from sfpjax.operators import Compose, as_operator
from sfpjax.sets import Box, Product


@dataclass(frozen=True, eq=False, repr=False)
class Case(Example):
    """An example that keeps what it was made from: the `dose` matrix, as an operator, and the `structures`."""

    dose: PyTree = None
    structures: Structures = field(default_factory=dict)


def radiotherapy(dose: PyTree = None, structures: Structures | None = None) -> Case:
    """Non-negative beamlet weights whose dose meets the goals of every structure.

    By default, a synthetic 40 × 40 slice in which a C-shaped target wraps round an organ, under nine beams.

    Args:
        dose: the dose per unit weight, dense or sparse, with a row for each voxel and a column for each beamlet.
        structures: for each name, `(voxels, lower, upper)`, or `(voxels, goals)` with a list of sets for the doses
            there, such as `Box` and `DoseVolume`. The voxels are row numbers counted from 0, or a boolean for each
            row. A voxel in several structures must meet the goals of all.
    """
    if (dose is None) != (structures is None):
        raise ValueError("Give both dose and structures, or neither for the synthetic case.")
    if structures is None:
        dose, structures = _synthetic_case()
    A = as_operator(dose)
    voxels = A.shape[0]
    lower, upper = np.full(voxels, -np.inf), np.full(voxels, np.inf)
    blocks, others = [np.arange(voxels)], []
    for name, rows, goals in read_structures(structures, voxels):
        for goal in goals if rows.size else ():
            if isinstance(goal, Box):
                lower[rows], upper[rows] = np.maximum(lower[rows], goal.lower), np.minimum(upper[rows], goal.upper)
            else:
                blocks.append(rows)
                others.append(goal)
        require(np.less_equal, f"{name!r} overlaps a structure whose bounds leave no dose for both", lower, upper)
    if not others:
        return Case(Problem(A, Box(0, np.inf), Box(lower, upper)), dose=A, structures=structures)
    # Ax is the dose of all voxels, followed by a copy of a structure's doses for each goal that is not a box.
    copies = scipy.sparse.eye_array(voxels, dtype=np.float32, format="csr")[np.concatenate(blocks)]
    Q = Product([Box(lower, upper), *others], list(map(len, blocks)))
    return Case(Problem(Compose(copies, A), Box(0, np.inf), Q), dose=A, structures=structures)


def _synthetic_case() -> tuple[scipy.sparse.csr_array, Structures]:
    """Pencil beams with a Gaussian profile, which weaken with depth in a round body of radius 1."""
    ticks = np.linspace(-1, 1, 40)
    plane = (ticks - 1j * ticks[:, None]).ravel()
    radius = np.abs(plane)
    beams = []
    for direction in np.exp(2j * np.pi * np.arange(9) / 9):
        rotated = (plane / direction)[:, None]
        depth = np.sqrt(np.maximum(1 - rotated.imag**2, 0)) + rotated.real
        profile = np.exp(-(((rotated.imag - np.linspace(-0.6, 0.6, 21)) / 0.05) ** 2))
        beams.append((radius <= 1)[:, None] * np.exp(-0.5 * depth) * profile * (profile > 1e-3))
    target = (radius >= 0.28) & (radius <= 0.52) & (plane.imag > -0.2)
    structures = {"target": (target, 57, 63), "organ": (radius <= 0.16, 0, 20), "body": (radius <= 1, 0, 63)}
    return scipy.sparse.csr_array(np.hstack(beams)), structures

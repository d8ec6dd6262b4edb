"""Residuals and proofs checked with NumPy, SciPy and exact fractions, and SupPy's CQ run to the same residual."""

import time
from fractions import Fraction

import numpy as np
import scipy.sparse
from suppy.feasibility import CQAlgorithm
from suppy.projections import BallProjection, BoxProjection

from sfpjax.sets import Ball, Box

Matrix = np.ndarray | scipy.sparse.sparray


def distance(member: Ball | Box, point: np.ndarray) -> float:
    """From a flat point to a ball or a box."""
    if isinstance(member, Ball):
        return max(float(np.linalg.norm(point - np.ravel(member.center)) - member.radius), 0.0)
    return float(np.linalg.norm(point - np.clip(point, member.lower, member.upper)))


def residual(A: Matrix, C: Ball | Box, Q: Ball | Box, x: np.ndarray) -> float:
    """The larger of the two distances."""
    x = np.asarray(x).ravel()
    return float(np.max([distance(C, x), distance(Q, A @ x)]))


def proves_infeasible(A: scipy.sparse.sparray, C: Box, Q: Box, v: np.ndarray, slack: float = 1e-14) -> bool:
    """Farkas's lemma in exact arithmetic, for a matrix within a relative `slack` of A in every entry."""

    def support(weight: Fraction, lower: float, upper: float) -> Fraction | float:
        end = upper if weight > 0 else lower
        return Fraction(0) if not weight else weight * Fraction(end) if np.isfinite(end) else np.inf

    weights, columns = [Fraction(entry) for entry in np.asarray(v).tolist()], scipy.sparse.csc_array(A)
    total = sum(map(support, weights, Q.lower, Q.upper))
    for start, end, lower, upper in zip(columns.indptr, columns.indptr[1:], C.lower, C.upper, strict=False):
        entries = zip(columns.indices[start:end], columns.data[start:end], strict=True)
        terms = [-weights[row] * Fraction(entry) for row, entry in entries if weights[row]]
        if abs(sum(terms)) > Fraction(float(slack)) * sum(map(abs, terms)):
            total += support(sum(terms), lower, upper)
    return bool(total < 0)


def suppy_cq(
    A: Matrix, C: Ball | Box, Q: Ball | Box, norm: float, tol: float, seconds: float
) -> tuple[np.ndarray, int]:
    """SupPy's CQ from zero with the step 1.9/‖A‖², until the residual is at most `tol` or the time is up.

    It calls `step` and tests every 25th iterate, since SupPy's own loop spends a third product on each.
    """

    def projection(member: Ball | Box) -> BallProjection | BoxProjection:
        if isinstance(member, Ball):
            return BallProjection(np.ravel(member.center), member.radius)
        return BoxProjection(member.lower, member.upper)

    algorithm = CQAlgorithm(A, projection(C), projection(Q), 1.9 / norm**2)
    x, steps, deadline = np.zeros(A.shape[1]), 0, time.perf_counter() + seconds
    while residual(A, C, Q, x) > tol and time.perf_counter() < deadline:
        for _ in range(25):
            x, _ = algorithm.step(x)
        steps += 25
    return x, steps

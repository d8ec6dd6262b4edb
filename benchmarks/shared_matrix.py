"""1,024 problems that share the 200 × 500 matrix of Hu's Example 1 and differ in Q.

    python -m benchmarks.shared_matrix [ball] [box]

Peers run a sample, and their time is scaled to all the problems. Each gets the loosest of a few tolerances at
which its answers have a residual of 1e-6, and its set-up is not counted.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

import sfpjax as sfp
from benchmarks import _peers
from benchmarks._harness import clock, measure, parts_parser, run_parts, table
from benchmarks._outside import residual, suppy_cq
from sfpjax.methods import Auto
from sfpjax.sets import Ball, Box

PROBLEMS, TOL = 1024, 1e-6
HEADER = ("", "problems run", "solved", "seconds for all", "compile, s", "time ÷ sfpjax's")


class Family:
    """The problems, and the rows of their table."""

    def __init__(self, C: Ball | Box | None = None) -> None:
        example, rng = sfp.examples.hu_1().problem, np.random.default_rng(1)
        self.A, self.C = example.A.matrix, C or example.C
        self.lower, self.upper = (rng.uniform(low, low + 10, (PROBLEMS, len(self.A))) for low in (10, 20))
        problem, grid = sfp.Problem(self.A, self.C, example.Q), {("Q.lower", "Q.upper"): (self.lower, self.upper)}
        runs, self.seconds, compiling = measure(lambda: sfp.sweep(problem, Auto(), grid, tol=TOL, keep_x=True), 5)
        name = f"sfpjax.sweep with Auto ({float(runs.steps.mean()):.1f} steps on average)"
        self.rows = [(name, PROBLEMS, self.solved(runs.x.values), self.seconds, compiling, 1.0)]

    def solved(self, answers: np.ndarray) -> int:
        """How many of the first problems these answers solve."""
        boxes = map(Box, self.lower, self.upper)
        return sum(residual(self.A, self.C, Q, x) <= TOL for x, Q in zip(answers, boxes, strict=False))

    def add(self, name: str, sample: int, *setups: Callable[[], _peers.Solver], batched: bool = False) -> None:
        """Time a peer with the first of its set-ups that solves the whole sample, or else the last."""
        bounds = self.lower[:sample], self.upper[:sample]
        for setup in setups:
            solve = setup()
            if batched:
                answers, seconds, compiling = clock(partial(solve, *bounds))
            else:
                solve(self.lower[-1], self.upper[-1])  # gives a warm start something to start from
                answers, seconds, compiling = clock(lambda solve=solve: list(map(solve, *bounds)))
            if (solved := self.solved(np.asarray(answers))) == sample:
                break
        seconds *= PROBLEMS / sample
        self.rows.append((name, f"{sample} (sample)", solved, seconds, compiling or "", seconds / self.seconds))


def ball() -> None:
    """C is the example's ball."""
    family = Family()
    A, C, norm = family.A, family.C, np.linalg.norm(family.A, 2)
    family.add("SupPy, CQ", 4, lambda: lambda *bounds: suppy_cq(A, C, Box(*bounds), norm, TOL, seconds=10)[0])
    for name, sample, reuse in (("SCS, a workspace each", 8, False), ("SCS, one workspace, warm-started", 32, True)):
        family.add(name, sample, *(partial(_peers.conic_scs, A, C, eps, reuse=reuse) for eps in (1e-2, 1e-4, 1e-7)))
    family.add("Clarabel", 4, partial(_peers.conic_clarabel, A, C))
    table("A shared matrix, with a ball for C", HEADER, family.rows)


def box() -> None:
    """C is [0, 1]⁵⁰⁰, which makes the problems linear programs."""
    family = Family(Box(0.0, 1.0))
    A, C = family.A, family.C
    family.add("HiGHS, warm-started", 32, partial(_peers.warm_highs, A, C))
    family.add("OSQP, warm-started", 32, *(partial(_peers.warm_osqp, A, C, eps) for eps in (1e-4, 1e-6, 1e-7)))
    setups = (partial(_peers.vmapped_mpax, A, C, eps) for eps in (1e-8, 1e-9))
    family.add("MPAX under vmap", 32, *setups, batched=True)
    table("A shared matrix, with a box for C", HEADER, family.rows)


if __name__ == "__main__":
    parts = {"ball": ball, "box": box}
    run_parts(parts, parts_parser(__doc__, parts).parse_args().parts)

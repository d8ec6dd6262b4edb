"""What `tune` gains, on starts and problems that it never saw.

python -m benchmarks.tuning [constants] [schedule]
"""

from functools import partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

import sfpjax as sfp
from benchmarks._harness import clock, parts_parser, run_parts, table
from benchmarks.engine import MAX_STEPS, hu_grid
from sfpjax.methods import CQ, LinearizedDR
from sfpjax.sets import Box, Point

INSTANCES, TRAINING, FRESH, HORIZON = 5, 32, 128, 20


def instance(seed: int) -> tuple[object, ...]:
    """The median steps from fresh starts at four settings, and the time that finding two of them took."""
    example, rng = sfp.examples.hu_1(seed=seed), np.random.default_rng(seed + INSTANCES)
    problem, options = example.problem, example.options | {"max_steps": MAX_STEPS}
    training, fresh = (rng.uniform(0, 100, (count, 500)) for count in (TRAINING, FRESH))
    tuned = clock(partial(sfp.tune, problem, LinearizedDR(), training, **options))
    swept = clock(partial(sfp.sweep, problem, LinearizedDR(), hu_grid(16), example.x0, **options))
    best = swept.result.isel(swept.result.steps.argmin(...))
    methods = (
        LinearizedDR(),
        tuned.result.method,
        example.methods["Algorithm 2"],
        LinearizedDR(*(float(best[name]) for name in ("theta", "rho", "beta"))),
    )
    steps = [float(sfp.sweep(problem, method, {"x0": fresh}, **options).steps.median()) for method in methods]
    return seed, *steps, 100 * (1 - steps[1] / steps[0]), tuned.seconds, tuned.compile_seconds, swept.seconds


def constants() -> None:
    """LinearizedDR on Hu's Example 1, with the defaults of `tune`."""
    rows = [instance(seed) for seed in range(INSTANCES)]
    header = ("seed", "(1, 1, 0.5)", "tuned", "the paper's", "best of 16³", "saved, %")
    table(
        f"LinearizedDR: median steps from {FRESH} fresh starts",
        (*header, "tune, s", "its compile, s", "sweep, s"),
        [*rows, ("median", *np.median(rows, axis=0)[1:].tolist())],
    )


@eqx.filter_jit
def residual_left(gamma: Array, matrices: Array, targets: Array) -> Array:
    """The median residual after 20 steps from zero."""

    def one(A: Array, b: Array) -> Array:
        return sfp.unroll(sfp.Problem(A, Box(-1, 1), Point(b)), CQ(gamma), None, HORIZON).residual

    return jax.numpy.median(jax.vmap(one)(matrices, targets))


def family(name: str, matrices: np.ndarray, rng: np.random.Generator) -> tuple[object, ...]:
    """The best constant is chosen on the fresh problems themselves, and may leave the proven range."""
    targets = np.einsum("kij,kj->ki", matrices, rng.uniform(-1, 1, (len(matrices), 100)))
    problems = [sfp.Problem(A, Box(-1, 1), Point(b)) for A, b in zip(matrices, targets, strict=True)]
    tuned = clock(partial(sfp.tune, problems[FRESH:], CQ(), steps=HORIZON, schedule=True))
    fresh, limit = (matrices[:FRESH], targets[:FRESH]), 2 / np.linalg.norm(matrices[0], 2) ** 2
    constant = min(float(residual_left(np.asarray(gamma), *fresh)) for gamma in limit * np.linspace(0.5, 1.5, 101))
    learned = float(residual_left(tuned.result.method.gamma, *fresh))
    return name, constant, learned, constant / learned, tuned.seconds, tuned.compile_seconds


def schedule() -> None:
    """CQ for Ax = b with x in [−1, 1]¹⁰⁰, where A is 60 × 100 and Gaussian."""
    rng, count = np.random.default_rng(0), FRESH + 4 * TRAINING
    matrices = rng.normal(size=(count, 60, 100)) / 10
    rows = [family(f"matrix {index}, many b", matrices[[index] * count], rng) for index in range(INSTANCES)]
    rows.append(family("an A for each b", matrices, rng))
    header = ("family", "best constant", "learned schedule", "ratio", "tune, s", "its compile, s")
    table(f"CQ: median residual after {HORIZON} steps on {FRESH} fresh problems", header, rows)


if __name__ == "__main__":
    parts = {"constants": constants, "schedule": schedule}
    run_parts(parts, parts_parser(__doc__, parts).parse_args().parts)

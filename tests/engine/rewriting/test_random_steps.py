"""Whatever a step is made of, every layout, and the plan for a GPU, gives what a loop of `solve` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from batches import assert_as_solve, forced
from random_steps import FRAMES, MOVES, Walker, random_move

import sfpjax as sfp
from sfpjax._engine._pools._sizes import Layout
from sfpjax.sets import Point, Space

LAYOUTS = [Layout.SCALARS, Layout.COLUMNS, Layout.ROWS]


def check_every_layout(move, n, lanes, rng, for_a_gpu=()):
    problem, starts = sfp.Problem(rng.normal(size=(n, n)), Space(), Point(0.0)), rng.normal(size=(3 * lanes, n))
    method, options = Walker(move, jax.random.key(1)), {"max_steps": 3, "stop": lambda x: x[-1] > 0.4}
    solutions = [sfp.solve(problem, method, x0, **options) for x0 in starts]
    for layout, backend in [(layout, "cpu") for layout in LAYOUTS] + [(layout, "gpu") for layout in for_a_gpu]:
        with forced(layout, backend) as plans:
            runs = sfp.sweep(problem, method, {"x0": starts}, keep_x=True, lanes=lanes, **options)
        assert plans[0].sizes.layout is layout
        assert_as_solve(runs, solutions, 1e-8)


@pytest.mark.slow
@pytest.mark.sample("0")
@pytest.mark.seeds(3)
def test_a_random_step(seed):
    rng = np.random.default_rng(seed)
    move, description = random_move(rng, depth=rng.integers(2, 4))
    print(description)
    n = int(rng.choice([2, 3, 4, 9]))
    check_every_layout(move, n, lanes=int(rng.choice([n, 8])), rng=rng, for_a_gpu=[LAYOUTS[seed % 3]])


@pytest.mark.thorough
def test_every_move(rng):
    check_every_layout(lambda *args: jnp.sin(sum(move(*args) for move in MOVES.values()) / 50), 3, 3, rng)


@pytest.mark.thorough
def test_every_frame_inside_a_vmap_and_outside(rng):
    def halved(x, M, key):
        return x / 2 + M[0]

    def every_frame(*args):
        return jnp.sin(sum(frame(halved, MOVES["rearranged"])(*args) for frame in FRAMES.values()) / 20)

    check_every_layout(FRAMES["vmap"](every_frame, every_frame), 2, 2, rng)

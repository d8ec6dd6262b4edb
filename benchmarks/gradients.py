"""The cost of differentiating 100 steps from 256 starts at 200 × 500, and the memory of 10,000.

python -m benchmarks.gradients
"""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import lax
from jaxtyping import Array

import sfpjax as sfp
from benchmarks import _plain
from benchmarks._harness import clock, in_own_process, measure, peak_memory, set_up, table
from sfpjax.methods import CQ, LinearizedDR

STARTS, STEPS, LONG = 256, 100, 10_000
EARLY = 4  # steps over which LinearizedDR's gradients are not yet chaotic, and can be compared
PROBLEM = sfp.examples.hu_1().problem
ONTO = _plain.projection(PROBLEM.C), _plain.projection(PROBLEM.Q)
SETTINGS = {CQ: [1.5 / np.linalg.norm(PROBLEM.A.matrix, 2) ** 2], LinearizedDR: [1.0, 1.0, 0.5]}

Run = Callable[[type, int, Array, Array, Array], Array]  # (method, steps, setting, A, x0) → x


def plain_step(method: type, x: Array, args: tuple[Array, Array]) -> Array:
    """A step as a user would write it."""
    setting, A = args
    if method is CQ:
        return _plain.cq_map(PROBLEM.C, PROBLEM.Q, setting[0])(x, A)
    return _plain.linearized_step(x, A, setting, *ONTO)[0]


def ours(method: type, steps: int, setting: Array, A: Array, x0: Array) -> Array:
    """`unroll`."""
    return sfp.unroll(sfp.Problem(A, PROBLEM.C, PROBLEM.Q), method(*setting), x0, steps).x


def scan(method: type, steps: int, setting: Array, A: Array, x0: Array) -> Array:
    """A loop that stores all it needs from every step."""
    return lax.scan(lambda x, _: (plain_step(method, x, (setting, A)), None), x0, length=steps)[0]


def optimistix(checkpoints: int | None, method: type, steps: int, setting: Array, A: Array, x0: Array) -> Array:
    """A fixed-point iteration that never meets its tolerance."""
    solver, adjoint = optx.FixedPointIteration(rtol=0, atol=0), optx.RecursiveCheckpointAdjoint(checkpoints)
    step = partial(plain_step, method)
    return optx.fixed_point(step, solver, x0, (setting, A), max_steps=steps, adjoint=adjoint, throw=False).value


def loss(run: Run, method: type, steps: int) -> Callable[[Array, Array, Array], Array]:
    """(setting, A, starts) → the mean of ‖x‖²."""
    each = jax.vmap(partial(run, method, steps), (None, None, 0))
    return lambda *args: jnp.mean(jnp.sum(each(*args) ** 2, axis=1))


def arguments(method: type) -> list[Array]:
    """The setting, A and the starts."""
    starts = np.random.default_rng(0).uniform(0, 100, (STARTS, 500))
    return [jnp.asarray(part) for part in (SETTINGS[method], PROBLEM.A.matrix, starts)]


def rows(method: type) -> Iterator[tuple[object, ...]]:
    """Each way's forward run, and its value and gradient in the method's parameters."""
    runs: dict[str, Run] = {
        "sfpjax.unroll": ours,
        "`lax.scan`": scan,
        "Optimistix, its default checkpoints": partial(optimistix, None),
        "Optimistix, a checkpoint every step": partial(optimistix, STEPS),
    }
    args = arguments(method)
    expected = jax.jit(jax.grad(loss(scan, method, EARLY)))(*args)
    for name, run in runs.items():
        np.testing.assert_allclose(jax.jit(jax.grad(loss(run, method, EARLY)))(*args), expected, 1e-6, err_msg=name)
        both = jax.jit(jax.value_and_grad(loss(run, method, STEPS)))
        forward, backward = (measure(partial(fn, *args)) for fn in (jax.jit(loss(run, method, STEPS)), both))
        memory = both.lower(*args).compile().memory_analysis().temp_size_in_bytes / 1e6
        yield name, forward.seconds, backward.seconds, backward.seconds / forward.seconds, backward[2], memory


def long_run() -> tuple[object, ...]:
    """10,000 steps of LinearizedDR, with the peak memory of the whole process."""
    both = jax.jit(jax.value_and_grad(loss(ours, LinearizedDR, LONG)))
    return f"{LONG:,}", *clock(partial(both, *arguments(LinearizedDR)))[1:], peak_memory()


def main() -> None:
    set_up()
    long = in_own_process(long_run)
    header = ("", "forward, s", "value and gradient, s", "÷ forward", "compile, s", "working memory, MB")
    for method in SETTINGS:
        table(f"{method.__name__}: {STEPS} steps from {STARTS} starts", header, list(rows(method)))
    table("Value and gradient of a long run", ("steps", "seconds", "compile, s", "peak GB"), [long])


if __name__ == "__main__":
    main()

"""The engine's kernel compiled for an H100, which need not be there: counts and an estimate, never a timing.

    pip install '.[bench]' jax==0.12.1 jax-cuda12-plugin==0.12.1 jax-cuda12-pjrt==0.12.1 nvidia-cuda-nvcc-cu12
    JAX_PLATFORMS=cpu python -m benchmarks.gpu [passes] [batches] [hazards]

`passes` counts what one pass asks of the device. `batches` also runs each plan, on the CPU, to count its passes and
refills. `hazards` looks in the compiled code for what could break a promise.
"""

import contextlib
import functools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import scipy.sparse
from jax.experimental import topologies

import sfpjax as sfp
from benchmarks import _plain
from benchmarks._harness import parts_parser, run_parts, table
from benchmarks._hlo import Module
from benchmarks._plans import plan_of
from benchmarks.engine import expand, hu_grid
from sfpjax._engine._pools import _engine
from sfpjax._engine._pools._plan import Plan
from sfpjax._engine._pools._sizes import gpu_seconds
from sfpjax._engine._rewriting import Counts, counts
from sfpjax._tracing import Program
from sfpjax.methods import CQ, AdaptiveCQ, Auto, InteriorPoint, LinearizedDR, Method
from sfpjax.sets import Ball, Box, L1Ball

# NVIDIA's published figures for the H100 SXM, in the form that XLA reads.
H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  device_memory_size: 84942979072
  memory_bandwidth: 3352320000000
  l2_cache_size: 52428800
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""


class Case(NamedTuple):
    """A batch, as a call of ours and as the `jit(vmap(while_loop))` that a user would write."""

    name: str
    ours: Callable[[], Any]
    plain: Callable[..., Any]
    arguments: tuple[Any, ...]  # of `plain`; the last has a row for each run


def cases(m: int, n: int, values: int) -> Iterator[Case]:
    """A basin map of 1024² starts, and four sweeps of values³ runs on Hu's Example 1 at m × n."""
    disc, side = sfp.examples.bejenaru().problem, 1024
    yield Case(
        "Basin map, `CQ`",
        lambda: sfp.basin_map(disc, CQ(0.25), (-1, 1), (-1, 1), side, tol=1e-10, stop="step", max_steps=100),
        _plain.vmapped_cq(_plain.cq_map(disc.C, disc.Q, 0.25), 1e-10, 100),
        (disc.A.matrix, np.zeros((side**2, 2))),
    )
    example, grid = sfp.examples.hu_1(m, n), hu_grid(values)
    problem, x0 = example.problem, example.x0
    yield Case(
        "`LinearizedDR` with a `tol`",
        lambda: sfp.sweep(problem, LinearizedDR(), grid, x0, tol=1e-5, stop="proximity", max_steps=1000),
        _plain.vmapped_linearized(problem.C, problem.Q, 1e-5, 1000),
        (problem.A.matrix, x0, expand(grid)),
    )
    starts = np.random.default_rng(0).normal(size=(values**3, n)) * np.geomspace(0.01, 100, values**3)[:, None]

    def from_starts(name: str, problem: sfp.Problem, method: Any, first: Any, **options: Any) -> Case:
        def solve(problem: sfp.Problem, x0: jax.Array) -> tuple[jax.Array, jax.Array]:
            return (solution := sfp.solve(problem, first, x0, **options)).x, solution.steps

        return Case(
            name,
            lambda: sfp.sweep(problem, method, {"x0": starts}, **options),
            jax.vmap(solve, (None, 0)),
            (problem, starts),
        )

    yield from_starts("The same with the default tolerance", problem, LinearizedDR(), LinearizedDR(), max_steps=1000)
    yield from_starts("`Auto`'s first phase", problem, Auto(), Auto().choose(problem))
    inside = np.asarray(sfp.solve(problem).x)
    sparse = sfp.Problem(problem.A, L1Ball(0.0, 1.1 * abs(inside).sum()), problem.Q)
    yield from_starts("`AdaptiveCQ` with an l1 ball", sparse, AdaptiveCQ(), AdaptiveCQ(), tol=1e-3, max_steps=200)


def for_an_h100(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """The function, compiled for arguments of these shapes with these options of XLA's."""
    jax.devices()  # loads the plugin
    (device,) = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1").devices
    sharding = jax.sharding.make_single_device_sharding(device)
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), jax.eval_shape(lambda: arguments)
    )
    return jax.jit(function).lower(*shapes).compile(options)


def _scaled(work: Counter[str], factor: float) -> Counter[str]:
    return Counter({key: count * factor for key, count in work.items()})


def our_parts(plan: Plan) -> dict[str, Counter[str]]:
    """What the kernel asks for each time that it runs a stage. A loop's own test is a wait."""
    module = Module(for_an_h100(plan.kernel, *plan.arguments()).as_text())
    outer = module.main_loop(module.entry)
    trip = module.trip(inner := module.main_loop(outer)) + Counter(waits=1)
    parts = {
        "begin": module.trip(outer) + Counter(waits=1) - trip,
        "advance": _scaled(trip, 1 / plan.sizes.passes_a_trip),
    }
    if plan.stages.rare is not None:  # with every branch taken, which is the worst case
        parts["rare"] = module.trip(module.main_loop(inner), max) + Counter(waits=1)
    return parts


def plain_pass(case: Case) -> Counter[str]:
    """What one trip of the plain loop asks for."""
    module = Module(for_an_h100(case.plain, *case.arguments).as_text())
    return module.trip(module.main_loop(module.entry)) + Counter(waits=1)


def estimate(work: Counter[str], plan: Plan, lane_passes: float) -> float:
    """The model's seconds. Both sides are charged the flops of the traced pass."""
    flops = counts(plan.stages.advance, len(plan.stages.share.outputs)).flops
    return gpu_seconds(Counts(work["launches"], work["waits"], work["bytes"], 0, flops * lane_passes), 1)


def passes() -> None:
    """One pass of each batch, where no run takes a branch."""
    rows = []
    for case in cases(200, 500, 16):
        plan = plan_of(case.ours, "gpu")
        sides = [
            (case.name, "sfpjax", plan.sizes.lanes, our_parts(plan)["advance"]),
            ("", "plain", len(case.arguments[-1]), plain_pass(case)),
        ]
        for *names, lanes, work in sides:
            figures = work["launches"], work["waits"], work["bytes"] / 1e6, estimate(work, plan, lanes) * 1e6
            rows.append((*names, f"{lanes:,}", *map(float, figures)))
    table("One pass, compiled for an H100", ("", "", "lanes", "launches", "waits", "MB", "estimate, µs"), rows)


@contextlib.contextmanager
def counting(plan: Plan) -> Iterator[Counter[str]]:
    """Have sweeps run this plan in one pool, and count how often it runs each stage."""
    made = Counter[str]()

    def counted(name: str, program: Program) -> Program:
        return program.retraced(lambda args: jax.debug.callback(lambda: made.update([name])) or program.run(args))

    programs = {name: getattr(plan.stages, name) for name in ("begin", "advance", "rare")}
    stages = plan.stages._replace(**{name: counted(name, program) for name, program in programs.items() if program})
    # Its stages are scalars already, if they are to be.
    with mock.patch("sfpjax._engine._pools._plan.on_scalars", lambda stages: stages):
        watched = Plan(stages, stages, plan.sizes, "gpu")
    with mock.patch.multiple(_engine, plan_for=lambda *_: watched, count_cores=lambda: 1, _CALL_SECONDS=60):
        yield made


def batches() -> None:
    """Whole batches, of problems that a CPU can run. The plain loop makes a pass for each step of its longest run."""
    rows = []
    for case in cases(20, 50, 32):
        plan = plan_of(case.ours, "gpu")
        with counting(plan) as made:
            steps = case.ours().steps
        ours = sum((_scaled(work, made[name]) for name, work in our_parts(plan).items()), Counter[str]())
        longest = int(steps.max()) + 1
        sides = [
            (case.name, "sfpjax", plan.sizes.lanes, made["advance"] + made["rare"], made["rare"], made["begin"], ours),
            ("", "plain", steps.size, longest, "", "", _scaled(plain_pass(case), longest)),
        ]
        for name, side, lanes, count, *others, work in sides:
            figures = work["launches"], work["waits"], estimate(work, plan, lanes * count) * 1e3
            rows.append((name, side, f"{lanes:,}", count, *others, *map(float, figures)))
    header = ("", "", "lanes", "passes", "rare ones", "refills", "launches", "waits", "estimate, ms")
    table("Whole batches: passes counted on the CPU, each as compiled for an H100", header, rows)


class Landweber(Method):
    """A user's method, whose product names no precision."""

    def step(self, state: Any, params: Any) -> Any:
        """One projected gradient step."""
        A, C, Q = params.problem.A, params.problem.C, params.problem.Q
        return state.advance(C.project(state.x - 1e-4 * ((y := A @ state.x) - Q.project(y)) @ A.to_dense()))


def _hazardous() -> Iterator[tuple[str, sfp.Problem, Any, dict[str, bool]]]:
    rng = np.random.default_rng(0)

    def between_sets(A: Any) -> sfp.Problem:
        return sfp.Problem(A, Box(0, 1), Box(1, 2))

    def dense(m: int, n: int) -> sfp.Problem:
        return between_sets(rng.standard_normal((m, n), np.float32))

    yield "Dense 200 × 500, `Auto`", dense(200, 500), Auto(), {}
    yield "Dense 20,000 × 500, a user's method", dense(20_000, 500), Landweber(), {}
    yield "Dense 20 × 50, `InteriorPoint`", dense(20, 50), InteriorPoint(), {}
    yield "Tomography at 256², `CQ`", between_sets(sfp.examples.tomography(size=256).problem.A), CQ(), {}
    sparse = between_sets(scipy.sparse.random_array((60_000, 600), density=0.125, dtype=np.float32, rng=rng))
    yield "Sparse 60,000 × 600 with 4.5 million entries, `CQ`", sparse, CQ(), {}
    yield "The same with `xla_gpu_deterministic_ops`", sparse, CQ(), {"xla_gpu_deterministic_ops": True}


def _hazards_of(compiled: Any) -> tuple[float, str, int, int]:
    memory, text = compiled.memory_analysis(), compiled.as_text()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    products = re.findall(r' (?:dot|convolution)\(.*|custom_call_target="__(?:cublas|cudnn)\$(?!tri).*', text)
    rounded = sum(line.lower().count("highest") < 2 for line in products)
    callbacks = len(re.findall(r'custom_call_target="[^"]*callback', text))
    return held / 1e9, f"{rounded} of {len(products)}", callbacks, Module(text).adding_scatters()


def hazards() -> None:
    """The kernels of a million runs in float32, and the plain loop, whose products do round."""
    rows = []
    with jax.enable_x64(False):
        for name, problem, method, options in _hazardous():
            plan = plan_of(functools.partial(sfp.sweep, problem, method, {"C.upper": np.linspace(1, 2, 10**6)}), "gpu")
            compiled = for_an_h100(plan.kernel, *plan.arguments(), **options)
            rows.append((name, f"{plan.sizes.lanes:,}", *_hazards_of(compiled)))
        plain = _plain.vmapped_linearized(Ball(0, 1), Box(1, 2), 1e-3, 1000)
        compiled = for_an_h100(plain, np.zeros((200, 500)), np.zeros(500), np.zeros((10**6, 3)))
        rows.append(("Dense 200 × 500, plain", f"{10**6:,}", *_hazards_of(compiled)))
    header = ("", "lanes", "GB on the card", "products that may round to TF32", "callbacks", "scatters that add")
    table("Hazards, compiled for an H100", header, rows)


def main() -> None:
    """Run the parts named on the command line."""
    parts: dict[str, Callable[[], None]] = {"passes": passes, "batches": batches, "hazards": hazards}
    run_parts(parts, parts_parser(__doc__, parts).parse_args().parts)


if __name__ == "__main__":
    main()

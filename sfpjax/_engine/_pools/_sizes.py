"""How wide a pool is and how it is run, from the traced program and the backend.

Never from a timing or the size of a cluster: the width fixes the order of sums, and so a result's last bits.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import jax

from sfpjax._engine._rewriting import Counts, Stages, cost, counts, largest_lane_array, most_entries, size_in_bytes
from sfpjax._tracing import LAPACK

_SCALARS_UP_TO = 2500  # the flops of a pass; beyond it, scalars compile too slowly
_COLUMNS_FROM = 8  # lanes
_OUTPUT_BYTES = 2**21  # of the results that one call can hold

# On a CPU. Costs count operations on one entry.
_BOOKKEEPING = 200  # to empty and refill one lane
_COST_OF_A_SECOND = 2e9
_CACHE_BYTES = 2**17  # for the lanes' states; their temporaries take several times more
_ENTRIES_AN_OPERATION = 2**13  # with far fewer, starting an operation costs more than doing it
_FEWEST_LANES, _USUAL_LANES, _MOST_LANES = 16, 32, 256
_SCALAR_LANES, _FUSED_LANES = 2048, 256
_SHARED_AMONG_CORES_FROM = 2**21  # bytes; below, waking a thread costs more than it saves
_POOL_BYTES = 2**28
# From this version on, XLA makes one function of a loop that calls no library, and its operations start at no cost.
FUSES_LOOPS = jax.__version_info__ >= (0, 12, 1)
_LIBRARY_CALLS = {*LAPACK, "sort", "top_k", "fft", "conv_general_dilated"}

# On a GPU. The rates are an H100's published ones; the times of a launch and a wait are assumed.
_LAUNCH_SECONDS, _WAIT_SECONDS, _BYTES_A_SECOND, _FLOPS_A_SECOND = 3e-6, 15e-6, 3.35e12, 6e13
_LONGEST_RUN = 4  # times the mean, which is assumed
_DEVICE_BYTES = 2**31  # for a pool and its temporaries, so that a card of 8 GB has room for the data
_ARRAYS_AT_ONCE = 4  # as large as the largest
_REFILL = Counts(launches=20, waits=2, shared_bytes=0, lane_bytes=64, flops=0)  # beside `begin` and `report`
_PASSES_A_TRIP, _SECONDS_A_TRIP = 16, 0.02  # at most; a finished lane idles for the rest of its trip
_MOST_UNROLLED, _UNROLLED_FLOPS, _UNROLLED_LAUNCHES = 8, 2000, 48  # more would compile slowly


class Layout(Enum):
    """How a pool holds its lanes' arrays."""

    SCALARS = auto()  # entry by entry, for the smallest problems
    COLUMNS = auto()  # lanes last, for vectors
    ROWS = auto()  # lanes first, as in `jax.vmap`: for images and matrices, and for narrow pools
    ALONE = auto()  # one lane, and no `vmap`: for runs with effects


class Sizes(NamedTuple):
    """The shape of the work."""

    lanes: int  # runs in flight in one pool
    queue: int  # runs that one call can start
    patience: int  # idle lane-passes that cost as much as a refill
    passes_a_second: int  # a first guess
    layout: Layout
    splits_operations: bool  # XLA may share one operation among the cores
    in_step: bool = False  # lanes are refilled only when all are free
    passes_a_trip: int = 1  # of the kernel's loop, which asks after each whether to go on
    unrolled: int = 1  # passes that XLA may fuse into one launch

    def has_long_tail(self, runs: int) -> bool:
        """Whether the last runs of such a batch take long enough to make it worth choosing which those are."""
        costly = self.layout in (Layout.COLUMNS, Layout.ROWS) and self.passes_a_second < 10_000
        return costly and 8 <= runs / self.lanes <= 256

    @property
    def lane_axis(self) -> int:
        """Where the lanes stand among the axes of a pool's arrays."""
        return -1 if self.layout is Layout.COLUMNS else 0


def choose_sizes(stages: Stages, runs: int, backend: str, lanes: int | None) -> Sizes:
    """The sizes for a core or device whose share of the batch is `runs`; `lanes` is the user's override."""
    step = counts(stages.advance, len(stages.share.outputs))
    scalars = step.flops <= _SCALARS_UP_TO and most_entries(stages.advance.outputs) <= 6
    if backend == "cpu":
        return _sizes_on_a_cpu(stages, scalars, runs, lanes)
    return _sizes_on_a_gpu(stages, step, scalars, runs, lanes)


def _sizes_on_a_cpu(stages: Stages, scalars: bool, runs: int, lanes: int | None) -> Sizes:
    lane_bytes = size_in_bytes(stages.begin.outputs)
    if lanes is None and scalars:
        fused = FUSES_LOOPS and not any(operation.name in _LIBRARY_CALLS for operation in stages.advance.walk())
        lanes = _width(min(_FUSED_LANES if fused else _SCALAR_LANES, _POOL_BYTES // lane_bytes), runs)
    elif lanes is None:
        worthwhile = _ENTRIES_AN_OPERATION // most_entries(stages.begin.outputs)
        refilled = min(max(_CACHE_BYTES // lane_bytes, _USUAL_LANES), runs // 2)  # or all would wait for the longest
        lanes = _width(min(max(refilled, worthwhile, _FEWEST_LANES), _MOST_LANES, _POOL_BYTES // lane_bytes), runs)
    one_pass = max(cost(stages.advance.operations), 1)
    refill = cost(stages.begin.operations + stages.report.operations) + _BOOKKEEPING + 2 * lane_bytes // 8
    return _sizes(stages, scalars, runs, lanes, refill / one_pass, (one_pass * lanes + 2000) / _COST_OF_A_SECOND)


def _sizes_on_a_gpu(stages: Stages, step: Counts, scalars: bool, runs: int, lanes: int | None) -> Sizes:
    shared, lane_bytes = len(stages.share.outputs), size_in_bytes(stages.begin.outputs)
    if scalars:  # all is fused, and the values stay in registers
        step = step._replace(launches=1, shared_bytes=0, lane_bytes=2 * lane_bytes)
    if lanes is None:
        largest = max(largest_lane_array(program, shared) for program in (*stages[1:4], stages.rare) if program)
        fitting = _DEVICE_BYTES // (_ARRAYS_AT_ONCE * (lane_bytes + largest))
        lanes = _width(min(max(_best_width(step, runs), _USUAL_LANES), fitting), runs)
    seconds = gpu_seconds(step, lanes)
    refill = sum(gpu_seconds(w, lanes) for w in (counts(stages.begin, shared), counts(stages.report, shared), _REFILL))
    sizes = _sizes(stages, scalars, runs, lanes, refill / seconds, seconds)
    # XLA fuses sums along rows best, but a sparse product reads whole rows of the columns.
    if sizes.layout is Layout.COLUMNS and not any(op.name == "custom_vmap_call" for op in stages.advance.walk()):
        sizes = sizes._replace(layout=Layout.ROWS)
    unrolled = _UNROLLED_FLOPS / max(step.flops, 1) if scalars else _UNROLLED_LAUNCHES / step.launches
    return sizes._replace(
        passes_a_trip=_width(_SECONDS_A_TRIP / seconds, _PASSES_A_TRIP), unrolled=_width(unrolled, _MOST_UNROLLED)
    )


def gpu_seconds(work: Counts, lanes: int) -> float:
    """The cost model: a pool takes the sum of the times of its launches, waits, bytes and flops."""
    fixed = work.launches * _LAUNCH_SECONDS + work.waits * _WAIT_SECONDS + work.shared_bytes / _BYTES_A_SECOND
    return fixed + lanes * (work.lane_bytes / _BYTES_A_SECOND + work.flops / _FLOPS_A_SECOND)


def _best_width(step: Counts, runs: int) -> int:
    """The power of two nearest to the width w that makes (runs/w + _LONGEST_RUN) · gpu_seconds(step, w) least.

    A wide pool shares the fixed cost of a pass among more lanes, but more of them idle while the last runs end.
    """
    fixed = gpu_seconds(step, 0)
    return 2 ** max(round(math.log2(runs * fixed / (gpu_seconds(step, 1) - fixed) / _LONGEST_RUN) / 2), 0)


def _width(most: float, enough: int) -> int:
    """The largest power of two up to `most`, unless a smaller one is `enough`."""
    return min(2 ** (max(int(most), 1).bit_length() - 1), 2 ** (enough - 1).bit_length())


def _sizes(stages: Stages, scalars: bool, runs: int, lanes: int, passes_a_refill: float, seconds: float) -> Sizes:
    columns = lanes >= _COLUMNS_FROM and all(value.aval.ndim <= 1 for value in stages.begin.outputs)
    return Sizes(
        lanes=lanes,
        queue=max(min(_OUTPUT_BYTES // size_in_bytes(stages.report.outputs), max(64 * lanes, runs // 4)), lanes),
        patience=min(math.ceil(lanes * passes_a_refill), 2**30),
        passes_a_second=math.ceil(1 / seconds),
        layout=Layout.SCALARS if scalars else Layout.COLUMNS if columns else Layout.ROWS,
        splits_operations=lanes * size_in_bytes(stages.begin.outputs) >= _SHARED_AMONG_CORES_FROM,
    )


def sizes_alone(stages: Stages) -> Sizes:
    """The sizes for uncut stages, where one pass is a whole run."""
    queue = min(max(_OUTPUT_BYTES // size_in_bytes(stages.report.outputs), 1), _SCALAR_LANES)
    return Sizes(lanes=1, queue=queue, patience=1, passes_a_second=1, layout=Layout.ALONE, splits_operations=True)

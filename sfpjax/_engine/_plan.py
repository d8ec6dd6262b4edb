"""The compiled code for a batch, kept for every later batch that differs only in its values."""

import functools
import threading
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from sfpjax._engine._batch import Batch
from sfpjax._engine._kernel import Orders, kernel
from sfpjax._engine._program import Value
from sfpjax._engine._scalars import on_scalars
from sfpjax._engine._sizes import choose_sizes
from sfpjax._engine._stages import cut_into_stages

# XLA stops at 256 bits by default. Processors without wider vectors ignore this.
_COMPILER_OPTIONS = {
    "cpu": {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
}


class Plan:
    """A batch's stages and sizes, and its kernel for each device."""

    def __init__(self, structure: Any, leaves: tuple[Any, ...], backend: str, lanes: int | None) -> None:
        def build(data: list[Array]) -> Batch:
            arrays = iter(data)
            return structure.unflatten(next(arrays) if _is_data(leaf) else leaf for leaf in leaves)

        data = [leaf for leaf in leaves if _is_data(leaf)]
        self.stages = cut_into_stages(build, data)
        self.sizes = choose_sizes(self.stages, build(data).size, backend, lanes)
        if self.sizes.scalars:
            self.stages = on_scalars(self.stages)
        self.share = jax.jit(self.stages.share.run)
        self.kernel = functools.partial(kernel, self.stages, self.sizes)
        self._jitted = jax.jit(self.kernel, compiler_options=_COMPILER_OPTIONS.get(backend))
        self._compiled: dict[jax.Device, Any] = {}
        self._lock = threading.Lock()

    def arguments(self, device: jax.Device | None = None) -> tuple[list[Any], list[Any], Orders]:
        """The shapes and types of the kernel's arguments."""
        sharding = device and jax.sharding.SingleDeviceSharding(device)

        def like(shape: tuple[int, ...], dtype: Any) -> Any:
            return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)

        def like_each(values: list[Value], *lanes: int) -> list[Any]:
            return [like((*lanes, *value.aval.shape), value.aval.dtype) for value in values]

        count = like((), np.int32)
        orders = Orders(like((self.sizes.queue,), np.int32), count, count, like((), bool))
        return like_each(self.stages.share.outputs), like_each(self.stages.begin.outputs, self.sizes.lanes), orders

    def compiled(self, device: jax.Device) -> Any:
        """The kernel for a device, compiled by the first thread that asks."""
        with self._lock:
            if device not in self._compiled:
                self._compiled[device] = self._jitted.lower(*self.arguments(device)).compile()
            return self._compiled[device]


def plan_for(batch: Batch, backend: str, lanes: int | None) -> Plan:
    """The plan of this batch, or of an earlier one with the same shapes."""
    leaves, structure = jax.tree.flatten(batch)
    kinds = tuple(
        jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)) if eqx.is_array(leaf) else leaf
        for leaf in leaves
    )
    return _cached_plan(structure, kinds, backend, lanes, jax.config.jax_enable_x64)


def _is_data(leaf: object) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


@functools.lru_cache(maxsize=64)
def _cached_plan(structure: Any, leaves: tuple[Any, ...], backend: str, lanes: int | None, x64: bool) -> Plan:
    return Plan(structure, leaves, backend, lanes)

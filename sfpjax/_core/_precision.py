"""The precision that work happens in: that of the data's arrays."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from sfpjax._core._data import is_numeric
from sfpjax._core._groups import Batched, Grouped


def _leaves(data: PyTree) -> list[PyTree]:
    """The numeric leaves, with each stack of sets represented by one member, so scalars stay scalars."""
    nodes = jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, Batched | Grouped))
    leaves = jax.tree.leaves([node.examples() if isinstance(node, Batched | Grouped) else node for node in nodes])
    return [leaf for leaf in leaves if is_numeric(leaf)]


def array_dtypes(data: PyTree) -> list[np.dtype]:
    """The types of the floating-point arrays, as the user gave them. Scalars do not count."""
    return [leaf.dtype for leaf in _leaves(data) if np.ndim(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)]


def working_dtype(data: PyTree, start: PyTree = None, *, complex_: bool | None = None) -> np.dtype:
    """The type of x: as wide as the data's arrays or, if it has none, the start's, within what JAX allows."""
    widths = [jnp.finfo(dtype).bits for dtype in array_dtypes(data) or array_dtypes(start)]
    real = np.float32 if widths and max(widths) <= 32 else np.float64
    if complex_ is None:
        complex_ = any(jnp.iscomplexobj(leaf) for leaf in _leaves((data, start)))
    return np.dtype(jax.dtypes.canonicalize_dtype(np.result_type(real, np.complex64 if complex_ else real)))


@contextmanager
def full_precision() -> Iterator[None]:
    """Matrix products in the precision of their arrays, where a GPU would round float32 to TF32. Also a decorator."""
    with jax.default_matmul_precision("highest"):
        yield

"""Cartesian products of sets."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike

from sfpjax._core import Shape, as_shape, norm
from sfpjax.sets._base import Constraints, Faces, Set, joined
from sfpjax.sets._support import Support


class Product(Set):
    """sets[0] × sets[1] × …: consecutive blocks of the flattened x, each in its own set.

    Args:
        sets: one for each block.
        sizes: each block's length or shape. It can be left out where every set's data has that shape.
            For the Q of a `Stack`, it is the stack's `sizes`.
    """

    sets: tuple[Set, ...]
    sizes: tuple[Shape, ...] = eqx.field(static=True)

    def __init__(self, sets: Sequence[Set], sizes: Sequence[int | Shape] | None = None) -> None:
        if not isinstance(sets, Sequence) or not sets or not all(isinstance(s, Set) for s in sets):
            raise TypeError("Product takes a list of one or more sets: Product([set, set], sizes).")
        self.sets = tuple(sets)
        if sizes is None:
            sizes = [_own_shape(member, index) for index, member in enumerate(sets)]
        if not hasattr(sizes, "__len__") or len(sizes) != len(sets):
            raise ValueError(f"Product has {len(sets)} sets, and needs a list of as many sizes, not {sizes!r:.60}.")
        # A part of a Stack that has no rows gives the shape (0,).
        self.sizes = tuple(as_shape(size, "Each of Product's sizes", least=0 if np.ndim(size) else 1) for size in sizes)
        for index, (member, shape) in enumerate(zip(self.sets, self.sizes, strict=True)):
            if reason := member._misfit(shape):
                raise ValueError(f"Product's set {index} does not fit its block of shape {shape}: {reason}.")

    def __repr__(self) -> str:
        sizes = [shape[0] if len(shape) == 1 else shape for shape in self.sizes]
        return f"Product({list(self.sets)}, sizes={sizes})"

    @property
    def is_convex(self) -> bool:
        return all(member.is_convex for member in self.sets)

    def relax(self, x: ArrayLike) -> Set:
        """The product of the factors' relaxations."""
        relaxed = tuple(member.relax(block) for member, block in self._blocks(self._as_point(x)))
        return eqx.tree_at(lambda product: product.sets, self, relaxed)

    def _blocks(self, x: Array) -> list[tuple[Set, Array]]:
        ends = list(accumulate(map(math.prod, self.sizes)))
        parts = zip(self.sets, jnp.split(x.ravel(), ends[:-1]), self.sizes, strict=True)
        return [(member, part.reshape(shape)) for member, part, shape in parts]

    def _blockwise(self, fn: Callable[[Set, Array], Array], x: Array) -> Array:
        return jnp.concatenate([fn(member, block).ravel() for member, block in self._blocks(x)])

    def _project(self, x: Array) -> Array:
        return self._blockwise(lambda member, block: member._project(block), x).reshape(x.shape)

    def _displacement(self, x: Array) -> Array:
        return self._blockwise(lambda member, block: member._displacement(block), x).reshape(x.shape)

    def _violation(self, x: Array) -> Array:
        return norm(self._blockwise(lambda member, block: member._violation(block), x))

    def _size(self, x: Array) -> Array:
        return jnp.max(self._blockwise(lambda member, block: member._size(block), x))

    def _reach(self, x: Array) -> Array:
        return jnp.max(self._blockwise(lambda member, block: member._reach(block), x))

    def _constraints(self, x: Array, changes: tuple[Array, ...]) -> Constraints:
        factors = [
            member._constraints(block, tuple(change for _, change in own))
            for (member, block), *own in zip(*map(self._blocks, (x, *changes)), strict=True)
        ]
        return joined(factors)

    def _bound_sizes(self, zero: Array) -> tuple[Array, Array]:
        return joined([member._bound_sizes(block) for member, block in self._blocks(zero)])

    def _support(self, v: Array) -> Support:
        blocks = [
            [jnp.broadcast_to(field, block.shape).ravel() for field in member._support(block)]
            for member, block in self._blocks(v)
        ]
        return Support(*(jnp.concatenate(fields).reshape(v.shape) for fields in zip(*blocks, strict=True)))

    def _faces(self, zero: Array) -> Faces | None:
        factors = [member._faces(block) for member, block in self._blocks(zero)]
        if any(factor is None for factor in factors):
            return None
        entries, normals, levels = zip(*factors, strict=True)
        return Faces(jnp.hstack(entries), block_diag(*normals), jnp.hstack(levels))

    def _has_support(self) -> bool:
        return any(member._has_support() for member in self.sets)

    def _acts_entrywise(self) -> bool:
        return all(member._acts_entrywise() for member in self.sets)

    def _pooled(self, values: Array) -> Array:
        if self._acts_entrywise():
            return values
        return self._blockwise(lambda member, block: member._pooled(block), values).reshape(values.shape)

    def _inset(self, margin: Array) -> Self:
        return eqx.tree_at(lambda product: product.sets, self, tuple(s._inset(margin) for s in self.sets))

    def _prepared(self) -> Self:
        return eqx.tree_at(lambda product: product.sets, self, tuple(s._prepared() for s in self.sets))

    def _misfit(self, shape: Shape) -> str | None:
        total, size = sum(map(math.prod, self.sizes)), math.prod(shape)
        return None if total == size else f"its sizes add up to {total}, and must add up to {size}"


def _own_shape(member: Set, index: int) -> Shape:
    shape = np.broadcast_shapes(*(np.shape(getattr(member, name)) for name in member._pointwise))
    if not shape:
        raise ValueError(f"Product needs sizes: set {index}, {member!r}, fits blocks of any size.")
    return shape

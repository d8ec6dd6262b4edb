"""Walks over the sets within lists and products."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from sfpjax._core import Pair, replace
from sfpjax.sets._base import Set
from sfpjax.sets._functions import Custom
from sfpjax.sets._many import SetList, SetPair, Sets
from sfpjax.sets._product import Product, blocks, blockwise
from sfpjax.sets._simple import Box, Point, Space
from sfpjax.sets._union import Union


def parts(sets: Sets, x: Array, name: str = "", *, stacked: bool = False) -> Iterator[tuple[str, Set, Array]]:
    """Each set within lists and products: its name, such as "Q[1].sets[0]", the set, and its block of x.

    With `stacked`, x has a row for each set of a list, as a certificate does.
    """
    if isinstance(sets, SetList):
        for index, member in enumerate(sets):
            yield from parts(member, x[index] if stacked else x, f"{name}[{index}]")
    elif isinstance(sets, Product):
        for index, (member, block) in enumerate(blocks(sets, x)):
            yield from parts(member, block, f"{name}.sets[{index}]")
    else:
        yield name, sets, x


def map_parts(sets: Sets, fn: Callable[[Set, Array], Set], x: PyTree) -> Sets:
    """The same pairs, lists and products, with `fn(part, its block of x)` in place of each part."""
    if isinstance(sets, SetPair):
        return SetPair(map_parts(sets.first, fn, x[0]), map_parts(sets.second, fn, x[1]))
    if isinstance(sets, SetList):
        return replace(sets, groups=tuple(sets.map_groups(lambda member: map_parts(member, fn, x))))
    if isinstance(sets, Product):
        return replace(sets, sets=tuple(map_parts(member, fn, block) for member, block in blocks(sets, x)))
    return fn(sets, x)


def kinds(sets: Sets) -> list[Set]:
    """The parts, for questions about their types: those that a list has stacked count as one."""
    return jax.tree.leaves(sets, is_leaf=lambda node: isinstance(node, Set) and not isinstance(node, Product))


def has_support(sets: Sets) -> bool:
    """Whether some part can enter a proof. Types decide it, because tracing a support function is slow."""

    def of_part(part: Set) -> bool:
        if isinstance(part, Union):
            return all(map(has_support, part.sets.groups))
        return part.support is not None if isinstance(part, Custom) else type(part)._support is not Set._support

    return any(map(of_part, kinds(sets)))


def is_separable(sets: Sets) -> bool:
    """Whether each part projects entry by entry, so that each entry may be measured in a unit of its own."""
    return all(isinstance(part, Space | Point | Box) for part in kinds(sets))


def average_within_blocks(sets: Sets, values: PyTree) -> PyTree:
    """The values, averaged over the entries that must share a unit."""
    if isinstance(sets, SetPair):
        return Pair(average_within_blocks(sets.first, values[0]), average_within_blocks(sets.second, values[1]))
    if is_separable(sets):
        return values
    return blockwise(sets, lambda part, v: v if is_separable(part) else jnp.broadcast_to(v.mean(), v.shape), values)

"""Lists whose members of one kind are stacked and mapped, so that compilation ignores their number."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from sfpjax._core._data import Record, is_numeric, is_traced, replace, signature, stack
from sfpjax._core._vectors import IN_BOUNDS


def row(stacked: PyTree, index: int | Array) -> PyTree:
    """One of the pytrees that `stack` has joined."""

    def take(leaf: PyTree) -> PyTree:
        return jnp.asarray(leaf).at[index].get(**IN_BOUNDS) if is_traced(index) else leaf[index]

    return jax.tree.map(lambda leaf: take(leaf) if is_numeric(leaf) else leaf, stacked)


class Batched(Record):
    """So many pytrees of one `signature`, stacked."""

    group: PyTree
    count: int = eqx.field(static=True)

    def examples(self) -> list[PyTree]:
        """One member."""
        return [row(self.group, 0)]

    def map(self, fn: Callable[..., PyTree], *stacks: PyTree) -> PyTree:
        """`fn` of each member and its row of the stacks, stacked."""
        return eqx.filter_vmap(fn, axis_size=self.count)(self.group, *stacks)

    def _prepared(self) -> Self:
        return replace(self, group=self.map(lambda member: member._prepared()))


class Grouped(Record):
    """A list of pytrees. Those with the same `signature`, or else the same of the given `kinds`, form a group."""

    groups: tuple[PyTree, ...]
    # For each member in the user's order: its group, and its row there.
    places: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def __init__(self, members: Sequence[PyTree], kinds: Sequence[Hashable] | None = None) -> None:
        groups: dict[object, list[PyTree]] = {}
        places = []
        for member, kind in zip(members, kinds or map(signature, members), strict=True):
            group = groups.setdefault(kind, [])
            places.append((list(groups).index(kind), len(group)))
            group.append(member)
        self.groups = tuple(map(stack, groups.values()))
        self.places = tuple(places)

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: int | Array) -> PyTree:
        if is_traced(index) and len(self.groups) > 1:
            raise TypeError("These differ in kind or shape, so a traced index cannot choose one. Use jax.lax.switch.")
        group, place = (0, index % len(self)) if is_traced(index) else self.places[index]
        return row(self.groups[group], place)

    def __iter__(self) -> Iterator[PyTree]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        shown = [repr(self[index]) for index in range(min(len(self), 3))]
        return f"[{', '.join(shown)}{f', … {len(self)} in all' if len(self) > 3 else ''}]"

    def examples(self) -> list[PyTree]:
        """One member of each kind."""
        return [row(group, 0) for group in self.groups]

    def indices(self) -> list[np.ndarray]:
        """For each group, where its members stand in the user's order."""
        owners = np.array([group for group, _ in self.places])
        return [np.flatnonzero(owners == group) for group in range(len(self.groups))]

    def map_groups(self, fn: Callable[[PyTree], PyTree]) -> list[PyTree]:
        """`fn` of every member, stacked group by group."""
        pairs = zip(self.groups, self.indices(), strict=True)
        return [eqx.filter_vmap(fn, axis_size=len(indices))(group) for group, indices in pairs]

    def map(self, fn: Callable[[PyTree], Array]) -> Array:
        """`fn` of every member, stacked in the user's order."""
        return self.in_order(jnp.concatenate(self.map_groups(fn)))

    def in_order(self, grouped: Array) -> Array:
        """Rows that run over the members group by group, put in the user's order."""
        order = np.concatenate(self.indices())
        return grouped if (np.diff(order) > 0).all() else grouped[np.argsort(order)]

    def _prepared(self) -> Self:
        return replace(self, groups=tuple(self.map_groups(lambda member: member._prepared())))

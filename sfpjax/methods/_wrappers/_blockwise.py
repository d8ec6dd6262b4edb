"""Block-iterative and string-averaging methods."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._core import as_count, is_key, row, select
from sfpjax._problem import AnyProblem, Blocks, Problem, blocks_of, prepare
from sfpjax._tracing import compiled
from sfpjax.methods._form import Params, Ranges, State, Wrapper, capabilities, constant, ranges_of, take_step
from sfpjax.methods._wrappers._base import require_movable
from sfpjax.methods._wrappers._strings import Order, average_strings

_AT_ONCE = 16  # blocks that are prepared together


class BlockGroup(eqx.Module):
    """The blocks of one shape: what the method has prepared for each, what they share, and their columns."""

    stacked: PyTree
    shared: PyTree
    columns: Array | None
    count: int = eqx.field(static=True)
    adapt: Callable[[PyTree], PyTree] | None = eqx.field(static=True, default=None)  # lets `compare` count products

    def params(self, index: int | Array) -> PyTree:
        params = eqx.combine(row(self.stacked, index), self.shared)
        return params if self.adapt is None else self.adapt(params)


class BlockParams(eqx.Module):
    """The wrapper's own parameters, and for each block its group and its index there."""

    own: Params
    groups: list[BlockGroup]
    places: Array


class BlockState(NamedTuple):
    """If the method's state holds more than x and k, `memory` has that of each block, by group and without its x."""

    x: PyTree
    k: Array
    memory: list[PyTree]

    @property
    def bound_hits(self) -> Array | None:
        """Those of all blocks together."""
        found: PyTree = [getattr(states, "bound_hits", None) for states in self.memory]
        return None if found[0] is None else jnp.concatenate(found).sum(dtype=jnp.int32)


class Blockwise(Wrapper):
    """Another method on one block of the constraints at a time: ART, Cimmino's method and string averaging.

        x ← (1/S) Σ_s T_{s,last} ⋯ T_{s,first} x

    Tᵢ is a step of `method` on C and block i alone, with that block's own defaults. The blocks are cut into S strings,
    as by `numpy.array_split`. With a block for each row, `Blockwise(CQ(), m)` is Kaczmarz's method (ART), and
    `strings=m` makes it Cimmino's. On a sparse matrix with a box for C, a step of `CQ` or `AdaptiveCQ` costs in
    proportion to the entries.

    Source: Gordon, Bender and Herman, "Algebraic reconstruction techniques (ART) for three-dimensional electron
    microscopy and X-ray photography", Journal of Theoretical Biology 29 (1970), doi:10.1016/0022-5193(70)90109-8.
    Censor, Elfving and Herman, "Averaging strings of sequential iterations for convex feasibility problems", in
    Inherently Parallel Algorithms in Feasibility and Optimization and their Applications, Elsevier (2001).

    Args:
        method: a method that iterates its own x. Other wrappers go outside, as in `Inertial(Blockwise(CQ(), 8))`.
        blocks: into how many runs of consecutive rows A is cut, as by `numpy.array_split`. Q must then act entry by
            entry. The blocks of a `MultipleOutputs` are its outputs, and need no number.
        strings: S, from 1 to the number of blocks.
        key: a JAX random key or a seed, by which the blocks are shuffled anew at each step.
    """

    blocks: int | None = eqx.field(
        default=None, static=True, converter=lambda n: n if n is None else as_count(n, "Blockwise's blocks", least=1)
    )
    strings: int = eqx.field(
        default=1, kw_only=True, static=True, converter=lambda n: as_count(n, "Blockwise's strings", least=1)
    )
    key: ArrayLike | None = constant(kw_only=True)

    def __check_init__(self) -> None:
        name = type(self.method).__name__
        if isinstance(self.method, Wrapper):
            raise ValueError(f"Blockwise cannot wrap {name}. Put that outside, as in Inertial(Blockwise(CQ(), 8)).")
        if capabilities(self.method).separation is not None or hasattr(self.method, "with_iterate"):
            raise ValueError(f"Blockwise cannot wrap {name}, which does not iterate x itself. Use CQ or AdaptiveCQ.")
        if not (self.key is None or is_key(self.key) or np.dtype(getattr(self.key, "dtype", float)).kind in "iu"):
            raise TypeError(f"Blockwise's key must be a JAX random key or a whole number, not {self.key!r:.60}.")

    def prepare(self, problem: AnyProblem) -> BlockParams:
        own = super().prepare(problem)
        groups = _blocks(self, own.problem)
        places = np.zeros((sum(len(group.numbers) for group in groups), 2), np.int32)
        if self.strings > len(places):
            raise ValueError(f"Blockwise has {self.strings} strings, but only {len(places)} blocks to put in them.")
        for index, group in enumerate(groups):
            places[group.numbers, 0], places[group.numbers, 1] = index, np.arange(len(group.numbers))
        prepared = [_prepared(self.method, own.problem, group) for group in groups]
        return BlockParams(own, prepared, jnp.asarray(places))

    def init(self, x0: PyTree, params: BlockParams) -> BlockState:
        x, k = super().init(x0, params.own)

        def start(group: BlockGroup, index: int | Array) -> tuple[PyTree, PyTree]:
            return x if group.columns is None else x.ravel()[group.columns[index]], group.params(index)

        def first_state(group: BlockGroup, index: Array) -> PyTree:
            state = self.method.init(*start(group, index))
            return None if type(state) is State else _with_x(jax.tree.map(jnp.asarray, state), None)

        require_movable(self.method, *start(params.groups[0], 0), "Blockwise")
        return BlockState(x, k, [_each(functools.partial(first_state, group), group.count) for group in params.groups])

    def step(self, state: BlockState, params: BlockParams) -> BlockState:
        x, order = state.x, Order(params.places, [group.columns for group in params.groups])
        if (key := params.own.constants["key"]) is not None:
            key = jax.random.fold_in(
                key if is_key(key) or jnp.ndim(key) else jax.random.key(jnp.asarray(key, int)), state.k
            )
            order = order._replace(places=jax.random.permutation(key, order.places))
        visits: PyTree = [functools.partial(self._visit, group, state.k) for group in params.groups]
        if order.columns[0] is None:
            x, memory = average_strings(visits, self.strings, order, x, x, state.memory)
            return BlockState(x, state.k + 1, memory)
        base = params.own.problem.C.project(x)  # what the first block would make of the entries that it does not read
        flat, memory = average_strings(visits, self.strings, order, x.ravel(), base.ravel(), state.memory)
        return BlockState(flat.reshape(x.shape), state.k + 1, memory)

    def _visit(self, group: BlockGroup, k: Array, index: Array, is_due: Array, x: PyTree, memory: PyTree) -> PyTree:
        """Tᵢx, and the group's memory with the rest of the block's next state."""
        state = State(x, k) if memory is None else _with_x(row(memory, index), x)
        following = take_step(self.method, state, group.params(index))
        state = select(is_due, jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), following, state), state)
        kept = None if memory is None else _with_x(state, None)
        return state.x, jax.tree.map(lambda states, own: states.at[index].set(own), memory, kept)

    def _inner_ranges(self, problem: AnyProblem) -> Ranges:
        """The intervals that are proven for every block."""
        return dict(_common_ranges(self, problem))


def _blocks(wrapper: Blockwise, problem: Problem) -> list[Blocks]:
    # A subclass that writes its own step does not inherit the promise.
    owner = next((cls for cls in type(wrapper.method).__mro__ if "step" in vars(cls)), object)
    return blocks_of(problem, wrapper.blocks, own_columns=vars(owner).get("is_local", False))


@compiled
def _common_ranges(wrapper: Blockwise, problem: AnyProblem) -> list[tuple[str, tuple[Array, Array]]]:
    names: list[str] = []

    def of_block(group: Blocks, index: Array) -> Array:
        names[:] = ranges = ranges_of(wrapper.method, group.build(index)[0])
        return jnp.array(list(ranges.values()), float).reshape(-1, 2)

    groups = _blocks(wrapper, prepare(problem))
    ends = jnp.concatenate([_each(functools.partial(of_block, group), len(group.numbers)) for group in groups])
    return [(name, (ends[:, index, 0].max(), ends[:, index, 1].min())) for index, name in enumerate(names)]


def _prepared(method: PyTree, problem: Problem, blocks: Blocks) -> BlockGroup:
    """What the blocks take over unchanged, such as C, is kept once."""
    common, shared = set(map(id, jax.tree.leaves((method, problem)))), None

    def prepare_block(index: Array) -> PyTree:
        nonlocal shared
        block, columns = blocks.build(index)
        own, shared = eqx.partition(method.prepare(block), lambda leaf: eqx.is_array(leaf) and id(leaf) not in common)
        return own, columns

    stacked, columns = _each(prepare_block, len(blocks.numbers))
    return BlockGroup(stacked, shared, columns, len(blocks.numbers))


def _each(fn: Callable[[Array], PyTree], count: int) -> PyTree:
    """`fn` of each index, a few at a time to bound the memory. The last is repeated, so that it is compiled once."""
    size = min(count, _AT_ONCE)
    indices = jnp.minimum(jnp.arange(count + -count % size), count - 1).reshape(-1, size)
    stacks = lax.map(jax.vmap(fn), lax.optimization_barrier(indices))  # or XLA would cut the blocks while compiling
    return jax.tree.map(lambda stack: stack.reshape(indices.size, *stack.shape[2:])[:count], stacks)


def _with_x(state: PyTree, x: PyTree) -> PyTree:
    return eqx.tree_at(lambda own: own.x, state, x, is_leaf=lambda node: node is None)

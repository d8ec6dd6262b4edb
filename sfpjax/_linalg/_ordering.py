"""The order in which a sparse Cholesky factor eliminates its unknowns, and the fill that follows. All on the host.

The order is a multiple minimum degree (Liu, 1985) with a loose threshold. A strict one, as in the libraries, takes a
chain from its ends, one unknown after the other. This one halves it in each round, so that it needs few, wide steps.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array

_SHARE = 0.15  # of the nodes, by degree, that a round may choose from
_DENSE = 1 / 3  # the rest counts as dense once even those are joined to this share of it
_GROWTH, _EDGES = 5, 2**21  # or once its graph has so many times the edges that it had, and so many more
_HUB = 4  # times the degree that nine in ten nodes stay below


class Ordering(NamedTuple):
    """The unknowns in order, as supernodes: runs whose columns have one pattern. Those beyond the last are dense."""

    order: np.ndarray
    ends: np.ndarray  # of each supernode in the order
    parents: np.ndarray  # the first supernode that each one updates; their number, if there is none
    heights: np.ndarray  # of each column in the supernodes, below the diagonal


def widest_cut(lines: csr_array) -> int:
    """At how many nodes a ball that holds a quarter of the matrix's graph touches one connected part of the rest.

    It is quick, and huge for an expander such as a random matrix, but not for a mesh or a tree. Hubs are left out.
    """
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    graph = block_array([[None, lines], [lines.T, None]], format="csr", dtype=float)
    degrees = np.diff(graph.indptr)
    graph = graph[ordinary := degrees <= _HUB * np.quantile(degrees, 0.9)][:, ordinary]
    order = breadth_first_order(graph, np.diff(graph.indptr).argmax())[0]
    inner, outer = np.split(order, [len(order) // 4])
    parts = connected_components((rest := graph[outer])[:, outer], connection="strong")[1]
    return int(np.bincount(parts, np.diff(rest[:, inner].indptr) > 0, 1).max())


def minimum_degree(graph: csr_array) -> Ordering:
    """The ordering for a symmetric boolean pattern with a full diagonal."""
    rng, most_edges = np.random.default_rng(0), _GROWTH * graph.nnz + _EDGES
    left = owner = np.arange(graph.shape[0])  # the unknowns that are left, sorted by the node that stands for each
    done: list[tuple[np.ndarray, ...]] = [(left[:0],) * 5]
    while len(left):
        # Nodes with the same neighbours become one. A sum of random numbers tells them apart.
        marks = graph @ rng.integers(2**62, size=graph.shape[0])
        _, first, kind = np.unique(marks, return_index=True, return_inverse=True)
        kept, merged = np.unique(first[kind], return_inverse=True)
        graph, by_owner = graph[kept][:, kept], np.argsort(merged[owner], kind="stable")
        left, owner = left[by_owner], merged[owner][by_owner]

        sizes = np.bincount(owner)
        degrees = graph @ sizes - sizes
        threshold = np.quantile(degrees, _SHARE)
        chosen = _independent(graph, np.where(degrees <= threshold, degrees + rng.random(len(sizes)), np.inf))
        joined = graph[chosen][:, ~chosen]
        if threshold > _DENSE * len(left) or graph.nnz + np.sum(np.diff(joined.indptr) ** 2.0) > most_edges:
            break
        neighbours = left[np.cumsum(sizes) - 1][~chosen][joined.indices]
        done.append((left[chosen[owner]], sizes[chosen], degrees[chosen], neighbours, np.diff(joined.indptr)))
        graph = graph[~chosen][:, ~chosen] + (joined.T @ joined).tocsr()
        left, owner = left[~chosen[owner]], (np.cumsum(~chosen) - 1)[owner[~chosen[owner]]]

    order, sizes, degrees, neighbours, counts = map(np.concatenate, zip(*done, strict=True))
    heights = np.repeat(degrees + np.cumsum(sizes), sizes) - np.arange(len(order)) - 1
    supernode, parents = np.full(len(order) + len(left), len(sizes)), np.full(len(sizes), len(sizes))
    supernode[order] = np.repeat(np.arange(len(sizes)), sizes)
    np.minimum.at(parents, np.repeat(np.arange(len(sizes)), counts), supernode[neighbours])
    return Ordering(np.concatenate([order, left]), np.cumsum(sizes), parents, heights)


def _independent(graph: csr_array, rank: np.ndarray) -> np.ndarray:
    """Nodes of finite rank of which no two are neighbours, by Luby's rounds. The lower ranks go first."""
    chosen = np.zeros(len(rank), bool)
    while len(free := np.flatnonzero(rank < np.inf)):
        rows = graph[free]
        least = rank[free] <= np.minimum.reduceat(rank[rows.indices], rows.indptr[:-1])
        chosen[free[least]], rank[rows[least].indices] = True, np.inf
    return chosen


def tiled(ordering: Ordering, supernodes: int, tile: int) -> tuple[np.ndarray, int]:
    """Each unknown's place once so many supernodes are cut into tiles, and how many tiles precede the dense rest.

    What does not fill a tile joins its parent, which adds little fill. If there is no room there, it is padded.
    """
    order, start, placed = ordering.order.tolist(), 0, []
    waiting: dict[int, list[int]] = {}
    for index, end, parent in zip(range(supernodes), ordering.ends.tolist(), ordering.parents.tolist(), strict=False):
        own, start = waiting.pop(index, []) + order[start:end], end
        if over := len(own) % tile:
            siblings = waiting.setdefault(parent, [])
            if parent < supernodes and len(siblings) + over <= tile:
                siblings += own[-over:]
                del own[-over:]
        placed += own + [-1] * (-len(own) % tile)
    return np.argsort(placed + order[start:])[-len(order) :], len(placed) // tile


def filled(upper: csr_array) -> tuple[list[list[int]], np.ndarray]:
    """The rows of each column of the factor, from the diagonal down, given the matrix's; and each column's level.

    Columns of one level do not depend on each other.
    """
    count, indices, ends = upper.shape[0], upper.indices.tolist(), upper.indptr.tolist()
    columns, levels = [], [0] * count
    inherited: dict[int, set[int]] = {}
    for column in range(count):
        rows = sorted(inherited.pop(column, set()).union(indices[ends[column] : ends[column + 1]], [column]))
        columns.append(rows)
        if len(rows) > 1 and (parent := rows[1]) < count:
            inherited.setdefault(parent, set()).update(rows[1:])
            levels[parent] = max(levels[parent], levels[column] + 1)
    return columns, np.array(levels, int)

"""From a proof that may lean on every constraint to one that needs each of its own."""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np
import scipy.sparse.csgraph
import scipy.sparse.linalg

_REWEIGHTINGS = 4
_REWEIGHTED_UP_TO = 10**5  # entries of the linear program
_NOISE = 1e-13  # of the largest weight
_TIGHT = {"primal_feasibility_tolerance": 1e-10}  # the least that HiGHS takes
_REFINEMENTS = 4
_DAMPING = 1e-12
_SEEDS, _FIRST_NEIGHBOURS, _GROWTH = 24, 32, 1.5


def sparser_weights(normals: scipy.sparse.csc_array, bounds: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    """Candidates for weights ≥ 0 that keep normals @ weights = 0 and ⟨bounds, weights⟩ < 0, to be checked in turn.

    The vertices of that polyhedron are the irreducible conflicts (Gleeson and Ryan, 1990), so the simplex method
    finds one. Those in the support of the given weights compete with those near the heaviest constraints.
    """
    lengths = np.sqrt(normals.multiply(normals).sum(0))
    lengths[lengths == 0] = 1
    scaled, used = (normals / lengths).tocsc(), np.flatnonzero(weights)
    costs = bounds / lengths * np.max(weights * lengths) / -(bounds @ weights)
    nearby = sorted((vertex / lengths for vertex in _nearby(scaled, costs, weights * lengths)), key=np.count_nonzero)
    within = _in_support(normals[:, used], bounds[used], weights[used], lengths[used])
    spread = (np.bincount(used, vertex, len(bounds)) for vertex in within)
    if nearby and normals.nnz > _REWEIGHTED_UP_TO:  # the whole is slow to search, and so is left for last
        return (_balanced(normals, vertex) for vertex in itertools.chain(nearby, spread))
    return (_balanced(normals, vertex) for vertex in heapq.merge(spread, nearby, key=np.count_nonzero))


def _in_support(
    normals: scipy.sparse.csc_array, bounds: np.ndarray, weights: np.ndarray, lengths: np.ndarray
) -> Iterator[np.ndarray]:
    """Vertices for constraints with positive weights, and last those weights themselves.

    The simplex method's tolerances are absolute, and can lose a constraint whose weight is tiny, as beside a big M. So
    the second try measures each weight by the given one, and each equation by its terms.
    """
    heaviest = np.argsort(-weights * lengths, kind="stable")
    for scaled, units in (normals / lengths, 1 / lengths), (_relative(normals, weights), weights):
        costs = bounds * units * np.max(weights / units) / -(bounds @ weights)
        for vertex in _vertices(scaled.tocsc(), costs, heaviest):
            yield vertex * units
    yield weights


def _nearby(normals: scipy.sparse.csc_array, bounds: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    """Vertices in the least neighbourhoods of heavy constraints that hold a conflict.

    The ℓ₁ norm prefers the worst conflict, which in a network is often a wide one, to the smallest.
    """
    sizes, (width, count) = np.diff(normals.indptr), normals.shape
    if 4 * normals.nnz > width * count:  # nothing is local
        return
    graph = scipy.sparse.block_array([[None, abs(normals.T)], [abs(normals), None]], format="csr")
    for rank, seed in enumerate(np.argsort(-weights * (sizes > 1), kind="stable")[:_SEEDS], 1):
        steps = scipy.sparse.csgraph.dijkstra(graph, indices=seed, unweighted=True)[count:]
        order = np.lexsort((sizes, np.maximum.reduceat(np.append(steps[normals.indices], 0), normals.indptr[:-1])))
        taken, found = order[:0], list[np.ndarray]()
        while not found and len(taken) < count and rank * sizes[taken].sum() < _REWEIGHTED_UP_TO / _GROWTH:
            part = normals[:, (taken := order[: max(int(_GROWTH * len(taken)), _FIRST_NEIGHBOURS)])]
            found = list(_reweighted(part[np.unique(part.indices)], bounds[taken]))
        yield from (np.bincount(taken, vertex, count) for vertex in found)


def _vertices(normals: scipy.sparse.csc_array, bounds: np.ndarray, order: np.ndarray) -> Iterator[np.ndarray]:
    """Vertices among ever more constraints, in this order. Those on single entries cost little, and are always in."""
    single, count = np.flatnonzero(np.diff(normals.indptr) <= 1), 2 * normals.shape[0] + 2
    while True:
        taken = np.union1d(order[:count], single)
        for found in sorted(_reweighted(normals[:, taken], bounds[taken]), key=np.count_nonzero):
            yield np.bincount(taken, found, len(bounds))
        if count >= len(order):
            return
        count *= 4


def _reweighted(normals: scipy.sparse.csc_array, bounds: np.ndarray) -> Iterator[np.ndarray]:
    """Vertices by reweighted ℓ₁ minimization, which makes them sparser."""
    from scipy.optimize import linprog  # slow to import

    equations, wanted = scipy.sparse.vstack([normals, bounds[None]]), np.r_[np.zeros(normals.shape[0]), -1]
    costs = np.ones(len(bounds))
    for _ in range(_REWEIGHTINGS if normals.nnz <= _REWEIGHTED_UP_TO else 1):
        found = linprog(costs, A_eq=equations, b_eq=wanted, method="highs-ds", options=_TIGHT).x
        if found is None:
            return
        yield np.where(found > _NOISE * found.max(), found, 0)
        costs = 1 / (found / found.max() + 0.01)  # small weights are the easiest to do without


def _relative(normals: scipy.sparse.csc_array, weights: np.ndarray) -> scipy.sparse.coo_array:
    """The terms of normals @ weights, with each row's magnitudes scaled to sum to 1."""
    sums = abs(normals) @ weights
    return scipy.sparse.coo_array(normals * weights / np.where(sums > 0, sums, 1)[:, None])


def _balanced(normals: scipy.sparse.csc_array, weights: np.ndarray) -> np.ndarray:
    """The weights after the least relative change that makes each entry of normals @ weights round-off."""
    weights = weights.copy()
    for _ in range(_REFINEMENTS):
        used = np.flatnonzero(weights)
        terms = _relative(normals[:, used], weights[used]).tocsr()
        gram = terms.T @ terms + _DAMPING * scipy.sparse.eye_array(len(used))
        factors = 1 - scipy.sparse.linalg.spsolve(gram.tocsc(), terms.T @ terms.sum(1))
        weights[used] *= np.where(factors > 1e-3, factors, 0)  # a weight that is all but cancelled was round-off
        if not weights.any():
            break
    return weights

"""Why a problem has no solution."""

import decimal
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from sfpjax._core import inner, norm, standard_promotion
from sfpjax._problem import (
    Problem,
    ProblemLike,
    SplitEquality,
    as_problem,
    both_sets,
    labels_of,
    origin,
    prepare,
    spread,
)
from sfpjax._proof import irreducible
from sfpjax._run._solution import Solution, Status
from sfpjax.operators import to_scipy
from sfpjax.sets import Product, SetList, Sets

_SHOWN = 10


def _enough(amount: float) -> str:
    """Three digits, rounded up unless the rest is round-off, so that giving this much ends the conflict."""
    return f"{float(decimal.Context(3, decimal.ROUND_CEILING).create_decimal(f'{amount:.9g}')):.3g}"


class Constraint(NamedTuple):
    """One constraint of a conflict.

    Attributes:
        name: the set, as in `most_violated`.
        entry: its index, for a `Box` or a `Point`; () for a set that counts as a whole.
        label: the name of that row or column, if the problem's file has names.
        side, bound: "lower" or "upper", and that bound; None for a set that counts as a whole.
        amount: how far it must give, in the user's units, if the others do not.
    """

    name: str
    entry: tuple[int, ...]
    label: str | None
    side: str | None
    bound: float | None
    amount: float

    def __str__(self) -> str:
        if self.side is None:
            return f"{self.name}: by {_enough(self.amount)}"
        place = f"{self.name}, entry {', '.join(map(str, self.entry))}" if self.entry else self.name
        place = place if self.label is None else f"{'column' if self.name == 'C' else 'row'} {self.label}"
        return f"{place} {'≥' if self.side == 'lower' else '≤'} {self.bound:g}: by {_enough(self.amount)}"


class Conflict(NamedTuple):
    """Constraints that cannot all hold.

    Attributes:
        constraints: the one that has least to give comes first.
        amount: how far they must give if all give alike.
    """

    constraints: list[Constraint]
    amount: float

    def __str__(self) -> str:
        count = len(self.constraints)
        head = f"These {count:,} constraints conflict. All must give by {_enough(self.amount)}, or one alone as shown:"
        lines = [head if count > 1 else "This constraint cannot hold, and must give:"]
        lines += [f"  {one}" for one in self.constraints[:_SHOWN]]
        return "\n".join(lines + [f"  and {count - _SHOWN:,} more"] * (count > _SHOWN))


class _Part(NamedTuple):
    """The half-spaces ⟨normal, ·⟩ ≤ bound that a certificate takes from one set; normals are columns on (x, Ax)."""

    names: list[tuple[str, tuple[int, ...], str | None]]
    normals: scipy.sparse.coo_array
    bounds: np.ndarray
    weights: np.ndarray


@standard_promotion
def conflict(problem: ProblemLike, solution: Solution) -> Conflict:
    """The constraints that make a problem infeasible, from the certificate of its `Solution`.

    For a polyhedral problem with a stored matrix they are irreducible: without any one, the others could hold.
    No less than the amounts will do. Among bounds they end this conflict, but the problem may have others.
    """
    problem = as_problem(problem)
    if not isinstance(solution, Solution) or np.ndim(solution.status):
        raise TypeError(f"conflict takes the Solution of one run, not {solution!r:.60}.")
    if solution.certificate is None or solution.status != Status.INFEASIBLE:
        status = Status(int(solution.status)).name
        raise ValueError(f"The status is {status}, so no conflict is proved. most_violated shows what x misses.")
    standard = prepare(problem, jax.tree.leaves(solution.x)[0].dtype)
    directions, zero = jax.tree.leaves(solution.certificate), origin(standard)
    if list(map(np.shape, directions)) != list(map(np.shape, jax.tree.leaves(spread(both_sets(standard), zero)))):
        raise ValueError("This Solution is of another problem: its certificate has other shapes.")
    C, Q, sizes = standard.C, standard.Q, [part.size for part in jax.tree.leaves(zero)]
    sides = {"C": C.first, "Q": C.second, "Ax = By": Q} if isinstance(problem, SplitEquality) else {"C": C, "Q": Q}
    parts = [
        part
        for index, (side, direction) in enumerate(zip(sides.items(), directions, strict=True))
        for part in _parts(*side, jnp.asarray(direction), sum(sizes[:index]), sum(sizes))
    ]
    bounds, weights = (np.concatenate([part[field] for part in parts]).astype(float) for field in (2, 3))
    if not bounds @ weights < 0:
        raise ValueError("This Solution is of another problem: its certificate does not separate these sets.")
    if standard.A._structure().is_explicit and not any(map(np.iscomplexobj, directions)):
        weights = irreducible(_on_x(standard, scipy.sparse.hstack([part.normals for part in parts])), bounds, weights)

    gap, labels, found = -(bounds @ weights), labels_of(problem), []
    names = [name for part in parts for name in part.names]
    for index in sorted(np.flatnonzero(weights), key=lambda index: -weights[index]):
        name, entry, side = names[index]
        bound = None if side is None else float(bounds[index] if side == "upper" else -bounds[index]) + 0.0
        label = labels[name][entry[0]] if name in labels else None
        found.append(Constraint(name, entry, label, side, bound, float(gap / weights[index])))
    return Conflict(found, float(gap / weights.sum()))


def _parts(name: str, sets: Sets, direction: Array, first: int, length: int) -> Iterator[_Part]:
    if isinstance(sets, SetList):
        for index, member in enumerate(sets):
            yield from _parts(f"{name}[{index}]", member, direction[index], first, length)
    elif isinstance(sets, Product):
        for index, (member, block) in enumerate(sets._blocks(direction)):
            yield from _parts(f"{name}.sets[{index}]", member, block, first, length)
            first += block.size
    elif (ends := sets._entry_bounds()) is not None and not jnp.iscomplexobj(direction):
        v = np.ravel(direction)
        used = np.flatnonzero(v)
        signs, (lower, upper) = np.sign(v[used]), (np.broadcast_to(end, direction.shape).ravel()[used] for end in ends)
        entries = map(tuple, np.argwhere(np.asarray(direction)).tolist())
        names = [(name, entry, "upper" if sign > 0 else "lower") for entry, sign in zip(entries, signs, strict=True)]
        normals = scipy.sparse.coo_array((signs, (first + used, np.arange(used.size))), (length, used.size))
        yield _Part(list(names), normals, np.where(signs > 0, upper, -lower), np.abs(v[used]))
    else:
        weight = float(norm(direction))
        if not weight:
            yield _Part([], scipy.sparse.coo_array((length, 0)), np.zeros(0), np.zeros(0))
            return
        unit, center, offset = sets._support(direction / weight)
        bound, column = inner(unit, jnp.broadcast_to(center + offset, unit.shape)), np.zeros((length, 1))
        column[first : first + unit.size, 0] = np.ravel(unit.real)
        yield _Part([(name, (), None)], scipy.sparse.coo_array(column), np.array([bound]), np.array([weight]))


def _on_x(problem: Problem, normals: scipy.sparse.sparray) -> scipy.sparse.csc_array:
    """Normals on (x, Ax) as they act on x."""
    width, rows = problem.A.shape[1], scipy.sparse.csr_array(normals, dtype=float)
    return scipy.sparse.csc_array(rows[:width] + to_scipy(problem.A, problem._dtype).T @ rows[width:])

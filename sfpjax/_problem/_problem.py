"""The kinds of problem, and the standard form in which methods see them."""

from __future__ import annotations

import math
import re
import weakref
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax import sets
from sfpjax._core import (
    Grouped,
    Pair,
    Record,
    Shape,
    array_dtypes,
    as_data,
    cast,
    joined,
    replace,
    require_positive,
    signature,
    working_dtype,
)
from sfpjax.operators import (
    Columnwise,
    Compose,
    Dense,
    Diagonal,
    Difference,
    Identity,
    Operator,
    Sparse,
    Stack,
    all_of,
    as_operator,
    padded_alike,
)
from sfpjax.sets import Factors, Moved, Product, Set, SetList, SetPair, Sets

Labels = Mapping[str, Sequence[str]]  # for "C" and "Q"

_labels_by_id: dict[int, Labels] = {}
_ALLOW_EMPTY_SHAPE = sets.Space | sets.Point | sets.Box | sets.Ball | sets.Sparsity | sets.DoseVolume


class _Feasibility(Record):
    """What all kinds of problem offer, by way of their form "x in C with Ax in Q"."""

    def residual(self, x: PyTree) -> Array:
        """The largest violation over the sets, in the units they were given in."""
        return jnp.max(set_violations(self, x))

    def proximity(self, x: PyTree) -> Array:
        """Half the sum of the squared violations."""
        of_c, of_q = _violations(self, x)  # joined, they would cost a GPU one more launch
        return (jnp.sum(of_c**2) + jnp.sum(of_q**2)) / 2

    def __repr__(self) -> str:
        lines = (f"  {name}={getattr(self, name)!r},\n" for name in self.__dataclass_fields__ if name[0] != "_")
        return f"{type(self).__name__}(\n{''.join(lines)})"


class Problem(_Feasibility):
    """Find x in C with Ax in Q.

    Args:
        A: an array, a SciPy or JAX sparse matrix, or one of `sfpjax.operators`.
        C: a set, or a list of sets meaning their intersection.
        Q: likewise. If A is a matrix and the sets hold matrices of k columns, then x is a matrix of k columns too.
    """

    A: Operator
    C: PyTree
    Q: PyTree
    # An empty array in the type of x once `prepare` has run, and None before.
    _kind: Array | None

    def __init__(self, A: PyTree, C: Set | Sequence[Set], Q: Set | Sequence[Set]) -> None:
        self.A = _fitted(as_operator(A), C, Q)
        self.C = _as_sets(C, "C", self.A.in_shape, "x")
        self.Q = _as_sets(Q, "Q", self.A.out_shape, "Ax")
        self._kind = None
        if self.A._takes_complex() is False and working_dtype(self.C).kind == "c":
            moves = jax.eval_shape(lambda: sets.displacements(self.C, self.A._zeros(self.A._dtype())))
            if moves.dtype.kind == "c":
                raise ValueError("C holds complex points, but A takes real ones. Give the Linear dtype=complex.")

    @property
    def _dtype(self) -> np.dtype:
        """The type of x, for a real start."""
        return dtype_of(self) if self._kind is None else self._kind.dtype

    def _zeros(self) -> PyTree:
        return self.A._zeros(self._dtype)


class SplitEquality(_Feasibility):
    """Find x in C and y in Q with Ax = By. Starts and answers are pairs (x, y).

    Methods see it as a `Problem` on the pair, with the operator [A, −B] and the target {0}. The residual
    is the largest of ‖Ax − By‖ and the sets' violations.

    Args:
        A: the linear operator on x, of any kind that `Problem` takes.
        B: the linear operator on y.
        C: the set for x, or a list of sets.
        Q: the set for y, or a list of sets.
    """

    A: Operator
    B: Operator
    C: PyTree
    Q: PyTree

    def __init__(self, A: PyTree, B: PyTree, C: Set | Sequence[Set], Q: Set | Sequence[Set]) -> None:
        self.A = as_operator(A)
        try:
            self.B = as_operator(B)
        except (TypeError, ValueError) as error:  # operators call their matrix A
            raise type(error)(re.sub(r"^A(?= must| has|'s)", "B", str(error))) from None
        if not (self.A._structure().is_linear and self.B._structure().is_linear):
            raise ValueError("A SplitEquality is linear. Join x and y, and use Problem(Nonlinear(h, n), C, Point(0)).")
        if {self.A._takes_complex(), self.B._takes_complex()} == {True, False}:
            raise ValueError("x and y must be both real or both complex: give A and B the same dtype.")
        if self.A.out_shape != self.B.out_shape:
            raise ValueError(f"Ax has shape {self.A.out_shape}, and By must too, not {self.B.out_shape}.")
        self.C = _as_sets(C, "C", self.A.in_shape, "x")
        self.Q = _as_sets(Q, "Q", self.B.in_shape, "y")


class MultipleOutputs(_Feasibility):
    """Find x in C with Aᵢx in Qᵢ for each i: the split feasibility problem with multiple output sets.

    With the weights wᵢ, `CQ` is x ← P_C(x − γΣwᵢAᵢ*(I − P_Qᵢ)Aᵢx). Residuals and verdicts ignore the weights.
    Outputs of one kind and shape are stacked, so hundreds compile as fast as two.

    Args:
        As: a list of operators, each of any kind that `Problem` takes. Their outputs may differ in shape.
        C: a set, or a list of sets meaning their intersection.
        Qs: one set for each operator.
        weights: one positive number for each operator; 1 by default.
    """

    As: Grouped
    C: PyTree
    Qs: Grouped
    weights: Array

    def __init__(
        self, As: Sequence[PyTree], C: Set | Sequence[Set], Qs: Sequence[Set], weights: ArrayLike | None = None
    ) -> None:
        if not isinstance(Qs, Sequence | Grouped) or not hasattr(As, "__len__") or not len(As) == len(Qs) > 0:
            raise ValueError("MultipleOutputs needs a list of one or more operators As, and a list of as many sets Qs.")
        operators = padded_alike([_fitted(as_operator(A), C, Q) for A, Q in zip(As, Qs, strict=True)])
        for index, (A, Q) in enumerate(zip(operators, Qs, strict=True)):
            if A.shape[1] != operators[0].shape[1]:
                raise ValueError(f"As[{index}] takes shape {A.in_shape}, but As[0] takes {operators[0].in_shape}.")
            if isinstance(Q, list | tuple):
                raise TypeError(f"Qs[{index}] must be one set. For several, repeat the operator for each of them.")
            _as_sets(Q, f"Qs[{index}]", A.out_shape, "Ax")
        kinds = [(signature(A), signature(Q)) for A, Q in zip(operators, Qs, strict=True)]
        self.As, self.Qs = Grouped(operators, kinds), Grouped(list(Qs), kinds)
        self.C = Problem(_stack_of(self.As), C, sets.Space()).C
        given = as_data(np.ones(len(Qs)) if weights is None else weights, "weights")
        if np.shape(given) != (len(Qs),):
            raise ValueError(
                f"weights needs one number for each of the {len(Qs)} outputs, not shape {np.shape(given)}."
            )
        require_positive(given, "weights")
        precision = np.float32 if (dtypes := array_dtypes((self.As, self.C, self.Qs))) else np.float64
        self.weights = cast(given, np.result_type(precision, *dtypes))  # they must not widen the data

    @property
    def A(self) -> Operator:
        """The stack of the √wᵢAᵢ that the published methods see, grouped by kind and shape."""
        return weighted(standard_form(self)).A

    @property
    def Q(self) -> Set:
        """The product of the √wᵢQᵢ, in the same order."""
        return weighted(standard_form(self)).Q


class Joined(Problem):
    """A `MultipleOutputs` in standard form. Each output keeps its own violation."""

    outputs: MultipleOutputs


AnyProblem = Problem | SplitEquality | MultipleOutputs


def standard_form(problem: PyTree) -> Problem:
    """The problem as "x in C with Ax in Q": for a `SplitEquality`, (x, y) in C × Q with Ax − By = 0."""
    if isinstance(problem, Problem):
        return problem
    if isinstance(problem, MultipleOutputs):
        stacks = zip(problem.Qs.groups, problem.As.indices(), problem.As.examples(), strict=True)
        members = [Factors(group, len(own), A.out_shape) for group, own, A in stacks]
        Q = Product(members, [(member.count, *member.shape) for member in members])
        return replace(object.__new__(Joined), A=_stack_of(problem.As), C=problem.C, Q=Q, _kind=None, outputs=problem)
    A, C = Difference(problem.A, problem.B), SetPair(problem.C, problem.Q)
    return replace(object.__new__(Problem), A=A, C=C, Q=sets.Point(0.0), _kind=None)  # the parts are checked


def _stack_of(As: Grouped) -> Stack:
    return Stack(*map(all_of, As.groups, map(len, As.indices())))


def as_given(problem: Problem) -> AnyProblem:
    """The problem whose standard form this is."""
    if isinstance(problem.A, Difference):
        (A, B), both = problem.A.parts, problem.C
        return replace(object.__new__(SplitEquality), A=A, B=B, C=both.first, Q=both.second)
    return problem.outputs if isinstance(problem, Joined) else problem


def weighted(problem: Problem) -> Problem:
    """A standard form as the published methods see it: each output and its set are multiplied by √wᵢ."""
    if not isinstance(problem, Joined) or isinstance(problem.Q, Moved):
        return problem
    roots, pairs = problem.outputs.weights**0.5, zip(problem.outputs.As.indices(), problem.Q.sets, strict=True)
    scale = joined([roots[own].repeat(math.prod(member.shape)) for own, member in pairs])
    return replace(problem, A=Compose(Diagonal(scale), problem.A), Q=Moved(problem.Q, scale))


def set_violations(problem: PyTree, x: PyTree) -> Array:
    """The violation of each set of the standard form: those of C, then those of Q."""
    return jnp.concatenate(_violations(problem, x))


def _violations(problem: PyTree, x: PyTree) -> tuple[Array, Array]:
    problem = standard_form(
        problem.outputs if isinstance(problem, Joined) and isinstance(problem.Q, Moved) else problem
    )
    x = problem.A._as_input(x)
    if not isinstance(problem, Joined):
        return sets.violations(problem.C, x), sets.violations(problem.Q, problem.A._apply(x))
    stacks: PyTree = sets.blocks(problem.Q, problem.A._apply(x))
    each = [stack.map(lambda Q, y: Q._violation(y), block) for stack, block in stacks]
    return sets.violations(problem.C, x), problem.outputs.As.in_order(jnp.concatenate(each))


def _fitted(A: Operator, C: PyTree, Q: PyTree) -> Operator:
    """A, applied to each column of x if it is a matrix and the sets' data are matrices."""
    for given, length in ((Q, A.shape[0]), (C, A.shape[1])) if isinstance(A, Dense | Sparse) else ():
        members = [one for one in (given if isinstance(given, list | tuple) else [given]) if isinstance(one, Set)]
        for shape in (shape for member in members for shape in sets.pointwise_shapes(member).values()):
            if len(shape) == 2 and shape[0] == length and shape[1]:
                return Columnwise(A, shape[1])
    return A


def _as_sets(given: PyTree, name: str, shape: Shape, point: str) -> Sets:
    if point != "Ax" and 0 in shape:
        raise ValueError(f"{point} must have at least one entry, but the operator takes shape {shape}.")
    single = not isinstance(given, list | tuple | SetList)
    members = [given] if single else list(given)
    if not members:
        raise ValueError(f"{name} is an empty list. For no constraint, use sfpjax.sets.Space().")
    for index, member in enumerate(members):
        label = name if single else f"{name}[{index}]"
        if not isinstance(member, Set):
            raise TypeError(f"{label} must be one of sfpjax.sets, such as Box(0, 1), not {member!r:.60}.")
        if reason := member._shape_error(shape) or _needs_entries(member, shape):
            raise ValueError(f"{label} does not fit {point}, which has shape {shape}: {reason}.")
    return members[0] if len(members) == 1 else SetList(members)


def _needs_entries(member: Set, shape: Shape) -> str | None:
    """Why the set cannot stand for an operator without rows, if it has to. A simplex, for one, would be empty."""
    if isinstance(member, Product):
        return next(filter(None, map(_needs_entries, member.sets, member.sizes)), None)
    if 0 in shape and not isinstance(member, _ALLOW_EMPTY_SHAPE):
        return f"a {type(member).__name__} needs at least one entry; where there are no rows, use Space()"
    return None


def dtype_of(problem: AnyProblem, x0: PyTree = None) -> np.dtype:
    """The type of x in a run from x0."""
    return working_dtype(problem, x0, complex_=standard_form(problem).A._takes_complex())


def prepare(problem: AnyProblem, dtype: np.dtype | None = None) -> Problem:
    """The problem as methods see it: in standard form, in one precision, with its factorizations done."""
    problem = standard_form(problem)
    if problem._kind is not None:
        return problem
    dtype = dtype or dtype_of(problem)
    problem = cast(problem, dtype)
    A, C, Q = problem.A._prepared(), problem.C._prepared(), problem.Q._prepared()
    if not A.shape[0]:  # 0 = 0 says as little, and spares every method the case of empty arrays
        problem, A, Q = object.__new__(Problem), _row_of_zeros(A, dtype), sets.Space()
    return replace(problem, A=A, C=C, Q=Q, _kind=jnp.zeros(0, dtype))


def _row_of_zeros(A: Operator, dtype: np.dtype) -> Operator:
    if isinstance(A, Difference):
        return Difference(*(_row_of_zeros(part, dtype) for part in A.parts))
    return Compose(jnp.zeros((1, A.shape[1]), dtype), Identity(A.in_shape))


def both_sets(problem: Problem) -> SetPair:
    """C × Q, which must hold the pair (x, Ax)."""
    return SetPair(problem.C, problem.Q)


def origin(problem: Problem) -> Pair:
    """The pair (x, Ax) at x = 0."""
    zero = problem._zeros()
    return Pair(zero, jnp.zeros_like(jax.eval_shape(problem.A._apply, zero)))


def label(problem: AnyProblem, labels: Labels) -> None:
    """Keep a file's names for this very problem: beside it, so that they reach no compiled code or checkpoint."""
    _labels_by_id[id(problem)] = labels
    weakref.finalize(problem, _labels_by_id.pop, id(problem), None)


def labels_of(problem: AnyProblem) -> Labels:
    """The names of its columns and rows, if it has any."""
    return _labels_by_id.get(id(problem), {})

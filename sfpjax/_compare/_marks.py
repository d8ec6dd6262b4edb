"""Operators that leave a mark in the traced program at each product, so that products can be counted."""

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from sfpjax._core import Shape
from sfpjax._problem import Problem
from sfpjax.operators import Adjoint, Diagonal, Difference, Identity, Operator

# The identity, standing for `products` products. Being linear, it follows a product through a method's own
# `jax.grad` and `jax.vmap`.
mark = Primitive("sfpjax_product")
mark.def_impl(lambda x, **_: x)
mark.def_abstract_eval(lambda x, **_: x)
mlir.register_lowering(mark, lambda _, x, **__: [x])
ad.deflinear2(mark, lambda change, _, **label: [mark.bind(ad.instantiate_zeros(change), **label)])


def _mark_batch(args: tuple[Array], axes: tuple[int], *, products: int, role: object) -> tuple[Array, int]:
    return mark.bind(args[0], products=products * args[0].shape[axes[0]], role=role), axes[0]


batching.primitive_batchers[mark] = _mark_batch


class _Marked(Operator):
    operator: Operator
    number: int = eqx.field(static=True)  # tells one operator's products from another's at the same point
    is_adjoint: bool = eqx.field(static=True, default=False)

    @property
    def in_shape(self) -> Shape:
        return self.operator.in_shape

    @property
    def out_shape(self) -> Shape:
        return self.operator.out_shape

    def __getattr__(self, name: str) -> PyTree:
        if name == "operator" or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.operator, name)

    @property
    def H(self) -> Operator:
        return _Marked(self.operator.H, self.number, not self.is_adjoint)

    # These two are facts about the operator, though they may be found by products.
    def to_dense(self) -> Array:
        return self.operator.to_dense()

    def norm(self) -> Array:
        return self.operator.norm()

    def _apply(self, x: Array) -> Array:
        return self.operator._apply(mark.bind(x, products=1, role=(self.number, self.is_adjoint)))

    def _adjoint(self, y: Array) -> Array:
        return self.operator._adjoint(mark.bind(y, products=1, role=(self.number, not self.is_adjoint)))

    def _takes_complex(self) -> bool | None:
        return self.operator._takes_complex()


def with_marks(params: PyTree, problem: Problem) -> PyTree:
    """A method's constants, with marks on the problem's operators and on the method's rescaled copies of them."""
    originals = problem.A.parts if isinstance(problem.A, Difference) else (problem.A,)
    numbers: dict[int, int] = {}

    def stands_for_one(node: PyTree) -> bool:
        if not isinstance(node, Operator) or isinstance(node, Adjoint | Difference):
            return False
        is_scaling = isinstance(node, Diagonal | Identity)
        return any(node.shape == A.shape and (not is_scaling or type(node) is type(A)) for A in originals)

    def wrap(node: PyTree) -> PyTree:
        return _Marked(node, numbers.setdefault(id(node), len(numbers))) if stands_for_one(node) else node

    return jax.tree.map(wrap, params, is_leaf=stands_for_one)

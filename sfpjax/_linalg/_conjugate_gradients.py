"""Preconditioned conjugate gradients. JAX's divides by zero on a singular system, and compiles its operator twice."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, PyTree

from sfpjax._core import inner, ratio, when_any
from sfpjax._linalg._gram import Gram, Map

_LEAST_REDUCTION = 0.1  # of the error, however large the tolerance


class _Iterate(NamedTuple):
    """The recurrence, for a preconditioner P. `error` is ⟨r, Pr⟩ for the residual r that gave the direction."""

    solution: PyTree
    residual: PyTree
    direction: PyTree
    error: Array

    @staticmethod
    def begin(right_side: PyTree) -> "_Iterate":
        zero = jax.tree.map(jnp.zeros_like, right_side)
        return _Iterate(zero, right_side, zero, inner(zero, zero))

    def turned(self, precondition: Map, active: Array) -> "_Iterate":
        """With the next direction, which stays bounded in a run that is no longer `active`."""
        descent = precondition(self.residual)
        error = inner(self.residual, descent)
        direction = descent + jnp.where(active, ratio(error, self.error), 0) * self.direction
        return self._replace(direction=direction, error=error)

    def moved(self, length: Array, product: PyTree) -> "_Iterate":
        """After a step along the direction, whose `product` with the matrix is given."""
        solution = self.solution + length * self.direction
        return self._replace(solution=solution, residual=self.residual - length * product)


def conjugate_gradients(
    matrix: Map, right_side: PyTree, precondition: Map, is_solved: Callable[[PyTree], Array], max_steps: int, due: Array
) -> PyTree:
    """Solve a positive semidefinite system from 0, if `due`, until `is_solved(residual)`. It has no derivative."""

    def step(carry: tuple[_Iterate, Array, int, Array]) -> tuple[_Iterate, Array, int, Array]:
        now, active, count, _ = carry
        now = now.turned(precondition, active)
        product = matrix(now.direction)
        curvature = inner(now.direction, product)
        active &= (curvature > 0) & (now.error > 0)
        now = now.moved(jnp.where(active, now.error / curvature, 0), product)
        active &= ~is_solved(now.residual)
        return now, active, count + 1, unvmap_any(active) & (count + 1 < max_steps)

    first = _Iterate.begin(right_side), due, 0, unvmap_any(due)
    return lax.while_loop(lambda carry: carry[-1], step, first)[0].solution


def refined_solve(
    gram: Gram, right_side: Array, precondition: Map, max_steps: int, tol: Array | float, *, exact: bool = False
) -> tuple[Array, Array]:
    """The v with Gv = right_side, and B*v, by a few conjugate gradient steps in a loop that can be differentiated.

    It ends once ⟨r, Pr⟩ is below `tol`, or at round-off. If P is `exact` but for round-off and regularization, a step
    of length α leaves at most about |1 − α| of that error, which spares the solve that would measure it.
    """
    eps = float(jnp.finfo(right_side.dtype).eps)

    def step(before: _Iterate, image: Array, goal: Array, active: Array) -> tuple[_Iterate, Array, Array, Array]:
        now = before.turned(precondition, active)
        goal = jnp.where(before.error > 0, goal, jnp.clip(tol, eps**1.25 * now.error, _LEAST_REDUCTION**2 * now.error))

        def move() -> tuple[_Iterate, Array, Array]:
            along = gram.adjoint(now.direction)
            product = gram.product(now.direction, along)
            length = ratio(now.error, inner(now.direction, product))
            left = now.error * (abs(1 - length) + eps if exact else 1)
            return now.moved(length, product), image + length * along, left > goal

        moved, image_moved, goes_on = when_any(now.error > goal, move, (now, image, jnp.array(False)))
        return moved, image_moved, goal, goes_on

    start, no_image = _Iterate.begin(right_side), jax.tree.map(jnp.zeros_like, jax.eval_shape(gram.adjoint, right_side))
    first = start, no_image, start.error, jnp.array(True)
    last, image, *_ = lax.fori_loop(0, max_steps, lambda _, at: when_any(at[-1], lambda: step(*at), at), first)
    return last.solution, image

"""Simultaneous projections for lists of sets: Tian, Shi and Chen (2019), and their baselines.

Throughout, u_i = (I − P_{C_i})x and v_j = (I − P_{Q_j})Ax, with level sets relaxed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from sfpjax._data import as_data, require, require_real
from sfpjax._problem import AnyProblem, Problem
from sfpjax._vectors import norm, ratio
from sfpjax.methods._base import Method, Params, Ranges, State, constant, inverse_lipschitz, squared_norm
from sfpjax.methods._schedules import Parameter
from sfpjax.sets import Set, Space
from sfpjax.sets._many import SetPair, count, displacements


def _mix(weights: Array, vectors: PyTree) -> PyTree:
    """Σ weights[i] vectors[i]. Spare weights belong to copies of the whole space, which add nothing."""
    return jax.tree.map(lambda v: jnp.tensordot(weights[: len(v)], v, 1, precision="highest"), vectors)


class _Weighted(Method):
    """A method with one weight for each set."""

    _takes_lists = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self.__dataclass_fields__:
            if name.endswith("weights") and getattr(self, name) is not None:
                weights = as_data(getattr(self, name), name)
                require_real(weights, name)
                require(lambda w: (w > 0) & (w < np.inf), f"{name} must be positive and finite", weights)
                object.__setattr__(self, name, weights)

    def _weights(self, name: str, sets: int, default: float) -> ArrayLike:
        given = getattr(self, name)
        if given is None:
            return np.full(sets, default)
        if np.shape(given) not in ((), (sets,)):
            raise ValueError(f"{name} needs one weight for each of {sets} sets, not shape {np.shape(given)}.")
        return jnp.broadcast_to(given, sets)

    def _both_weights(self, problem: Problem) -> dict[str, PyTree]:
        t, r = count(problem.C), count(problem.Q)
        return {
            "alpha": self._weights("c_weights", t, 1 / (t + r)),
            "beta": self._weights("q_weights", r, 1 / (t + r)),
        }


class Simultaneous(_Weighted):
    """Gradient projection on the weighted proximity function.

        L = Σα_i + ‖A‖²Σβ_j,   x ← P_Ω(x − (s/L)(Σα_i (I − P_{C_i})x + Σβ_j A*(I − P_{Q_j})Ax))

    Proven for s in (0, 2). The weights α (`c_weights`) and β (`q_weights`) default to equal ones that sum
    to 1, and the auxiliary set Ω (`omega`) to the whole space.
    Source: Censor et al., as stated in §1 and (13) of Tian, Shi and Chen (2019).
    """

    s: Parameter = 1.0
    c_weights: ArrayLike | None = constant()
    q_weights: ArrayLike | None = constant()
    omega: Set | None = constant()

    def step(self, state: State, params: Params) -> State:
        x, p = state.x, params.at(state.k)
        A, C, Q = params.problem.A, params.problem.C, params.problem.Q
        gradient = _mix(p.alpha, displacements(C, x)) + A.H @ _mix(p.beta, displacements(Q, A @ x))
        return state.advance(p.omega.relax(x).project(x - p.s / p.L * gradient))

    def ranges(self, problem: AnyProblem) -> Ranges:
        return {"s": (0, 2)}

    def _constants(self, problem: Problem) -> dict[str, PyTree]:
        weights = self._both_weights(problem)
        L = jnp.sum(weights["alpha"]) + squared_norm(problem) * jnp.sum(weights["beta"])
        return {**weights, "L": L, "omega": self._omega(problem)}

    def _omega(self, problem: Problem) -> Set:
        paired = isinstance(problem.C, SetPair)
        if self.omega is None:
            return SetPair(Space(), Space()) if paired else Space()
        if paired or not isinstance(self.omega, Set):
            raise ValueError("omega must be one of sfpjax.sets, and a SplitEquality takes none.")
        if reason := self.omega._misfit(problem.A.in_shape):
            raise ValueError(f"omega does not fit x, which has shape {problem.A.in_shape}: {reason}.")
        return self.omega._prepared()


class Extrapolated(_Weighted):
    """Simultaneous projections with one extrapolation factor for C and one for Q.

        u = Σα_i u_i,   λ = Σα_i‖u_i‖²/‖u‖²,   v = Σβ_j v_j,   μ = Σβ_j‖v_j‖²/‖v‖²
        x ← x − s(λu + (μ/‖A‖²)A*v)

    with u_i = (I − P_{C_i})x and v_j = (I − P_{Q_j})Ax. Proven for s in (0, 1).
    Source: Dang and Gao's method, which Tian, Shi and Chen (2019) use as their baseline without stating it.
    This formula is built from their description, and was not checked against the original.
    """

    s: Parameter = 0.9
    c_weights: ArrayLike | None = constant()
    q_weights: ArrayLike | None = constant()

    def step(self, state: State, params: Params) -> State:
        x, p = state.x, params.at(state.k)
        A, C, Q = params.problem.A, params.problem.C, params.problem.Q

        def extrapolate(weights: Array, each: PyTree) -> PyTree:
            mixed = _mix(weights, each)
            return jnp.sum(weights * ratio(jax.vmap(norm)(each), norm(mixed)) ** 2) * mixed

        lambda_u = extrapolate(p.alpha, displacements(C, x))
        mu_v = extrapolate(p.beta, displacements(Q, A @ x))
        return state.advance(x - p.s * (lambda_u + p.inverse_lipschitz * (A.H @ mu_v)))

    def ranges(self, problem: AnyProblem) -> Ranges:
        return {"s": (0, 1)}

    def _constants(self, problem: Problem) -> dict[str, PyTree]:
        return {**self._both_weights(problem), "inverse_lipschitz": inverse_lipschitz(problem)}


class SSPA(_Weighted):
    """The simultaneous subgradient projection algorithm.

        x ← x − γ Σα_i [(I − P_{C_i})x + A*(I − P_{Q_i})Ax]

    The shorter list of sets is padded with the whole space. Proven, with a linear rate on regular problems,
    for γ in (0, min(1, 1/‖A‖²)) and `weights` α that sum to 1. The default γ is 0.9 of that bound.
    Source: Tian, Shi and Chen (2019), Algorithm 1; on `SplitEquality(A, I, C, Q)`, scheme (25).
    """

    gamma: Parameter | None = None
    weights: ArrayLike | None = constant()

    def step(self, state: State, params: Params) -> State:
        x, p = state.x, params.at(state.k)
        A, C, Q = params.problem.A, params.problem.C, params.problem.Q
        direction = _mix(p.alpha, displacements(C, x)) + A.H @ _mix(p.alpha, displacements(Q, A @ x))
        return state.advance(x - p.gamma * direction)

    def ranges(self, problem: AnyProblem) -> Ranges:
        total = jnp.sum(self._constants(problem._standard())["alpha"])
        return {"gamma": (0, 1 / (total * jnp.maximum(1, squared_norm(problem))))}

    def _defaults(self, problem: Problem) -> dict[str, Array]:
        return {"gamma": 0.9 * jnp.asarray(self.ranges(problem)["gamma"][1])}

    def _constants(self, problem: Problem) -> dict[str, PyTree]:
        t = max(count(problem.C), count(problem.Q))
        return {"alpha": self._weights("weights", t, 1 / t)}

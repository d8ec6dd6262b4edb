"""Linearized Douglas–Rachford splitting and its special cases: Hu, Dong, Tang and Rassias (2022).

Throughout, u = (I − P_C)x, r = (I − P_Q)Ax, ∇f = A*r and η = ‖r‖²/‖∇f‖². A ratio 0/0 is 0.
"""

import jax.numpy as jnp
from jaxtyping import Array

from sfpjax.methods.toolkit import (
    AnyProblem,
    Method,
    Parameter,
    Params,
    Ranges,
    State,
    clip,
    inverse_lipschitz,
    require,
    squared_norm,
    squared_ratio,
    values_taken,
)


def _terms(x: Array, params: Params) -> tuple[Array, Array, Array]:
    """u, r and ∇f at x."""
    A, C, Q = params.relaxed(x)
    r = Q.displacement(A @ x)
    return C.displacement(x), r, A.H @ r


class Polyak(Method):
    """Wang's gradient method with Polyak's step.

        τ = ρ (‖u‖² + ‖r‖²) / (2‖u + A*r‖²),   x ← x − τ(u + A*r)

    with u = (I − P_C)x and r = (I − P_Q)Ax. Proven for ρ in (0, 2).
    Source: Hu, Dong, Tang and Rassias (2022), scheme (2).
    """

    rho: Parameter = 1.0
    self_adaptive = True

    def step(self, state: State, params: Params) -> State:
        x, p = state.x, params.at(state.k)
        u, r, gradient = _terms(x, params)
        tau = p.rho * squared_ratio((u, r), u + gradient) / 2
        return state.advance(x - tau * (u + gradient))

    def ranges(self, problem: AnyProblem) -> Ranges:
        return {"rho": (0, 2)}


class SplitStep(Method):
    """One step size for C and a self-adaptive one for Q.

        ν = σ‖r‖²/‖A*r‖²,   x ← x − (μu + νA*r)

    with u = (I − P_C)x and r = (I − P_Q)Ax. Proven for μ and σ in (0, 1).
    Source: Hu, Dong, Tang and Rassias (2022), scheme (3).
    """

    mu: Parameter = 0.5
    sigma: Parameter = 0.5
    self_adaptive = True

    def step(self, state: State, params: Params) -> State:
        x, p = state.x, params.at(state.k)
        u, r, gradient = _terms(x, params)
        nu = p.sigma * squared_ratio(r, gradient)
        return state.advance(x - (p.mu * u + nu * gradient))

    def ranges(self, problem: AnyProblem) -> Ranges:
        return {"mu": (0, 1), "sigma": (0, 1)}


class GeneralLinearizedDR(Method):
    """Linearized Douglas–Rachford splitting with given sequences α and λ.

        x ← x − α[(I − P_C)x + λA*(I − P_Q)Ax]

    The paper asks only for positive sequences. As a gradient method it is proven for λ > 0 and α in
    (0, 2/(1 + λ‖A‖²)); λ defaults to 1/‖A‖².
    Source: Hu, Dong, Tang and Rassias (2022), Algorithm 2 and, on level sets, Algorithm 3.
    """

    alpha: Parameter = 0.5
    lam: Parameter | None = None

    def step(self, state: State, params: Params) -> State:
        x, p = state.x, params.at(state.k)
        u, _, gradient = _terms(x, params)
        return state.advance(x - p.alpha * (u + p.lam * gradient))

    def ranges(self, problem: AnyProblem) -> Ranges:
        weight = 1 if self.lam is None else jnp.max(values_taken(self.lam)) * squared_norm(problem)
        return {"lam": (0, jnp.inf), "alpha": (0, 2 / (1 + weight))}

    def defaults(self, problem: AnyProblem) -> dict[str, Array]:
        return {"lam": inverse_lipschitz(problem)}


class LinearizedDR(Method):
    """Linearized Douglas–Rachford splitting with a self-adaptive step.

        η = ‖r‖²/‖A*r‖²,   x ← x − βθu − (1 − β)ρηA*r

    with u = (I − P_C)x and r = (I − P_Q)Ax. Proven for θ and ρ in (0, 2) and β in (0, 1).
    Source: Hu, Dong, Tang and Rassias (2022), scheme (10).
    """

    theta: Parameter = 1.0
    rho: Parameter = 1.0
    beta: Parameter = 0.5
    self_adaptive = True

    def step(self, state: State, params: Params) -> State:
        x, p = state.x, params.at(state.k)
        u, r, gradient = _terms(x, params)
        eta = squared_ratio(r, gradient)
        return state.advance(x - p.beta * p.theta * u - (1 - p.beta) * p.rho * eta * gradient)

    def ranges(self, problem: AnyProblem) -> Ranges:
        return {"theta": (0, 2), "rho": (0, 2), "beta": (0, 1)}


class AdaptiveLinearizedDR(Method):
    """`LinearizedDR` with the β that makes the proven decrease largest, kept in [beta_min, beta_max].

        β* = ½ + (θ(2 − θ)‖u‖² − ρ(2 − ρ)η‖r‖²) / (2‖θu − ρηA*r‖²)

    Proven for θ and ρ in (0, 2) and bounds in (0, 1).
    Source: Hu, Dong, Tang and Rassias (2022), schemes (10) and (11).
    """

    theta: Parameter = 1.0
    rho: Parameter = 1.0
    beta_min: Parameter = 0.01
    beta_max: Parameter = 0.99
    self_adaptive = True

    def __check_init__(self) -> None:
        bounds = self.beta_min, self.beta_max
        if not any(callable(bound) or jnp.ndim(bound) for bound in bounds):  # type: ignore[arg-type]
            require(lambda low, high: low <= high, "beta_min must be at most beta_max", *bounds)

    def step(self, state: State, params: Params) -> State:
        x, p = state.x, params.at(state.k)
        u, r, gradient = _terms(x, params)
        eta = squared_ratio(r, gradient)
        gap = p.theta * u - p.rho * eta * gradient
        gain_c = p.theta * (2 - p.theta) * squared_ratio(u, gap)
        gain_q = p.rho * (2 - p.rho) * eta * squared_ratio(r, gap)
        beta = clip(0.5 + (gain_c - gain_q) / 2, p.beta_min, p.beta_max)
        return state.advance(x - beta * p.theta * u - (1 - beta) * p.rho * eta * gradient)

    def ranges(self, problem: AnyProblem) -> Ranges:
        return {"theta": (0, 2), "rho": (0, 2), "beta_min": (0, 1), "beta_max": (0, 1)}

"""Gradient projection: CQ on ½‖(I − P_Q)Ax‖², and Li, Liu and Gao's (2022) on that plus ½‖(I − P_C)x‖².

On level sets with `strong_convexity` these are the ball-relaxed algorithms.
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
    inverse_lipschitz,
    squared_norm,
    squared_ratio,
    values_taken,
)


class CQ(Method):
    """Byrne's CQ algorithm; on level sets, the relaxed or the ball-relaxed one.

        x ← P_C(x − γ A*(I − P_Q)Ax)

    Proven for γ in (0, 2/‖A‖²); the default is 1/‖A‖².
    Source: Byrne (2002), as Algorithm 1 of Bejenaru and Postolache (2020).
    """

    gamma: Parameter | None = None

    def step(self, state: State, params: Params) -> State:
        x, p = state.x, params.at(state.k)
        A, C, Q = params.relaxed(x)
        return state.advance(C.project(x - p.gamma * (A.H @ Q.displacement(A @ x))))

    def ranges(self, problem: AnyProblem) -> Ranges:
        return {"gamma": (0, 2 / squared_norm(problem))}

    def defaults(self, problem: AnyProblem) -> dict[str, Array]:
        return {"gamma": inverse_lipschitz(problem)}


class AdaptiveCQ(Method):
    """CQ with a step that needs no ‖A‖.

        r = (I − P_Q)Ax,   x ← P_C(x − ρ (‖r‖²/‖A*r‖²) A*r)

    Proven for ρ in (0, 2). López et al. write ρ f/‖∇f‖² with f = ½‖r‖², so their ρ is twice this one.
    Source: López et al. (2012), as stated in §1 of Tian, Shi and Chen (2019).
    """

    rho: Parameter = 1.0
    self_adaptive = True

    def step(self, state: State, params: Params) -> State:
        x, p = state.x, params.at(state.k)
        A, C, Q = params.relaxed(x)
        r = Q.displacement(A @ x)
        gradient = A.H @ r
        return state.advance(C.project(x - p.rho * squared_ratio(r, gradient) * gradient))

    def ranges(self, problem: AnyProblem) -> Ranges:
        return {"rho": (0, 2)}


class GradientProjection(Method):
    """Gradient projection with a given step.

        x ← P_C(x − α[(I − P_C)x + A*(I − P_Q)Ax])

    Proven for α in (0, 2/L) with L = 2 + ‖A‖²; the default is 1/L.
    Source: Li, Liu and Gao (2022), Algorithm 1.
    """

    alpha: Parameter | None = None

    def step(self, state: State, params: Params) -> State:
        x, p = state.x, params.at(state.k)
        A, C, Q = params.relaxed(x)
        gradient = C.displacement(x) + A.H @ Q.displacement(A @ x)
        return state.advance(C.project(x - p.alpha * gradient))

    def ranges(self, problem: AnyProblem) -> Ranges:
        return {"alpha": (0, 2 / (2 + squared_norm(problem)))}

    def defaults(self, problem: AnyProblem) -> dict[str, Array]:
        return {"alpha": 1 / (2 + squared_norm(problem))}


class AdaptiveGradientProjection(Method):
    """Gradient projection with a step that needs no ‖A‖.

        α = (λ/a)(‖u‖² + ‖r‖²)/‖u + A*r‖²,   x ← P_C(x − α(u + A*r))

    with u = (I − P_C)x and r = (I − P_Q)Ax. Proven for a > 0 and λ in (0, 2a).
    Source: Li, Liu and Gao (2022), Algorithm 2 and, on a `SplitEquality`, Algorithm 3.
    """

    lam: Parameter = 1.0
    a: Parameter = 1.0
    self_adaptive = True

    def step(self, state: State, params: Params) -> State:
        x, p = state.x, params.at(state.k)
        A, C, Q = params.relaxed(x)
        u, r = C.displacement(x), Q.displacement(A @ x)
        gradient = u + A.H @ r
        alpha = p.lam / p.a * squared_ratio((u, r), gradient)
        return state.advance(C.project(x - alpha * gradient))

    def ranges(self, problem: AnyProblem) -> Ranges:
        return {"a": (0, jnp.inf), "lam": (0, 2 * jnp.min(values_taken(self.a)))}

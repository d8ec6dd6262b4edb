"""The CQ algorithm: a gradient step on ½‖(I − P_Q)Ax‖², then a projection onto C."""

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

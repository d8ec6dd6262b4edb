"""Other solvers, set up for l ≤ Ax ≤ u with x in a box or a ball.

Each function does the work that depends on A and C once, and returns a function of the bounds (l, u).
"""

from collections.abc import Callable

import clarabel
import highspy
import jax
import jax.numpy as jnp
import mpax
import numpy as np
import osqp
import scipy.sparse as sparse
import scs

from sfpjax.sets import Ball, Box

Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]


def highs_model(A: sparse.sparray, C: Box, lower: np.ndarray, upper: np.ndarray) -> highspy.Highs:
    """HiGHS with the constraints, and no objective."""
    rows, highs = sparse.csr_array(A), highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(A.shape[1], *(np.broadcast_to(bound, A.shape[1]) for bound in (C.lower, C.upper)))
    highs.addRows(A.shape[0], lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    return highs


def warm_highs(A: np.ndarray, C: Box) -> Solver:
    """One HiGHS model, whose simplex method starts from the last basis."""
    highs, rows = highs_model(A, C, np.zeros(len(A)), np.zeros(len(A))), np.arange(len(A), dtype=np.int32)

    def solve(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        highs.changeRowsBounds(len(A), rows, lower, upper)
        highs.run()
        return np.array(highs.getSolution().col_value)

    return solve


def warm_osqp(A: np.ndarray, C: Box, eps: float) -> Solver:
    """One OSQP workspace, warm-started from the last answer."""
    (m, n), solver = A.shape, osqp.OSQP()
    low, high = np.broadcast_to(C.lower, n), np.broadcast_to(C.upper, n)
    matrix = sparse.csc_matrix(sparse.vstack([sparse.csc_array(A), sparse.eye_array(n)]))
    bounds = np.r_[np.zeros(m), low], np.r_[np.ones(m), high]
    solver.setup(sparse.csc_matrix((n, n)), np.zeros(n), matrix, *bounds, eps_abs=eps, eps_rel=0, verbose=False)

    def solve(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        solver.update(l=np.r_[lower, low], u=np.r_[upper, high])
        return np.array(solver.solve(raise_error=False).x)

    return solve


def _conic_form(A: np.ndarray, C: Ball) -> tuple[sparse.csc_matrix, Callable[..., np.ndarray]]:
    """M and b(l, u), with b − Mx in 2m half-lines and one second-order cone."""
    n = A.shape[1]
    matrix = sparse.csc_matrix(np.vstack([A, -A, np.zeros(n), -np.eye(n)]))
    return matrix, lambda lower, upper: np.r_[upper, -lower, C.radius, -C.center]


def conic_scs(A: np.ndarray, C: Ball, eps: float, *, reuse: bool) -> Solver:
    """SCS; with `reuse`, one workspace that keeps its factorization."""
    (m, n), (matrix, right_side) = A.shape, _conic_form(A, C)

    def workspace(b: np.ndarray) -> scs.SCS:
        data, cones = {"A": matrix, "b": b, "c": np.zeros(n)}, {"l": 2 * m, "q": [n + 1]}
        return scs.SCS(data, cones, eps_abs=eps, eps_rel=0, verbose=False)

    if not reuse:
        return lambda lower, upper: workspace(right_side(lower, upper)).solve()["x"]
    solver = workspace(right_side(np.zeros(m), np.ones(m)))

    def solve(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        solver.update(b=right_side(lower, upper))
        return solver.solve()["x"]

    return solve


def conic_clarabel(A: np.ndarray, C: Ball) -> Solver:
    """Clarabel, an interior-point method, which has nothing to reuse."""
    (m, n), (matrix, right_side), settings = A.shape, _conic_form(A, C), clarabel.DefaultSettings()
    settings.verbose, settings.tol_feas, settings.tol_gap_abs = False, 1e-6, 1e-2
    cones = [clarabel.NonnegativeConeT(2 * m), clarabel.SecondOrderConeT(n + 1)]

    def solve(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        objective = sparse.csc_matrix((n, n)), np.zeros(n)
        return np.array(clarabel.DefaultSolver(*objective, matrix, right_side(lower, upper), cones, settings).solve().x)

    return solve


def vmapped_mpax(A: np.ndarray, C: Box, eps: float) -> Solver:
    """MPAX's r2HPDHG under `jit` and `vmap`: it takes all the bounds at once."""
    n, both = A.shape[1], jnp.asarray(np.vstack([A, -A]))
    low, high = jnp.full(n, C.lower), jnp.full(n, C.upper)
    solver = mpax.r2HPDHG(eps_abs=eps, eps_rel=eps, iteration_limit=20_000, infeasibility_detection=False)

    def solve(lower: jax.Array, upper: jax.Array) -> jax.Array:
        bounds = jnp.concatenate([lower, -upper])
        program = mpax.create_lp(jnp.zeros(n), jnp.zeros((0, n)), jnp.zeros(0), both, bounds, low, high, False)
        return solver.optimize(program).primal_solution

    return jax.jit(jax.vmap(solve))

"""What holds for every method, a user's own included."""

from functools import cache

import jax
import numpy as np
import pytest
from method_cases import CENTER, LOWER, SOLUTION, STANDALONE, STARTS, UPPER, A, Extragradient, Inertial, ball_and_box
from numpy.testing import assert_allclose

import sfpjax as sfp
from sfpjax import methods

EVERY_METHOD = {name: getattr(methods, name) for name in STANDALONE}
EVERY_METHOD |= {"a subclass": Extragradient, "a plain pytree": Inertial}
EARLY = 3

pytestmark = pytest.mark.parametrize("name", EVERY_METHOD)


def problem_for(name, dtype=np.float64):
    problem = ball_and_box(dtype)
    if name != "InteriorPoint":
        return problem
    inside_the_ball = sfp.sets.Box((SOLUTION - 0.1).astype(dtype), (SOLUTION + 0.1).astype(dtype))
    return sfp.Problem(problem.A, inside_the_ball, problem.Q)


@cache
def jitted(name, dtype):
    """One compilation for all the tests of a method in one precision."""
    problem, method = problem_for(name, dtype), EVERY_METHOD[name]()
    run = jax.jit(lambda *args: sfp.solve(*args[:3], tol=args[3], max_steps=args[4]))
    return lambda x0, tol, max_steps: run(problem, method, x0.astype(dtype), dtype(tol), max_steps)


def distance(x):
    x = np.asarray(x, np.float64)
    return max(np.linalg.norm(x - CENTER) - 1, np.linalg.norm(A @ x - np.clip(A @ x, LOWER, UPPER)))


@pytest.mark.slow
@pytest.mark.sample("float64-*", "*-CQ", "*-DouglasRachford", "*-DoubleProjection")
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_it_converges_with_its_defaults(name, dtype, tol):
    for x0 in STARTS:
        solution = jitted(name, dtype)(x0, tol, 10_000)
        assert solution.status == sfp.Status.FEASIBLE
        assert solution.x.dtype == solution.residual.dtype == dtype
        assert distance(solution.x) <= tol + 10 * np.finfo(dtype).eps < distance(x0)


@pytest.mark.slow
@pytest.mark.sample("DouglasRachford", "ModifiedDoubleProjection", "GraphSplitting", "a plain pytree")
def test_jit_vmap_and_the_engine_agree_on_early_iterates(name):
    method, options = EVERY_METHOD[name](), {"tol": 0.0, "max_steps": EARLY, "stop": "step"}
    starts = np.vstack([STARTS, SOLUTION])
    mapped = jax.vmap(lambda x0: sfp.solve(problem_for(name), method, x0, **options))(starts)
    swept = sfp.sweep(problem_for(name), method, {"x0": starts}, keep_x=True, **options)
    assert np.all(mapped.steps == EARLY)
    assert np.all(swept.steps == EARLY)
    assert_allclose(swept.x, mapped.x, rtol=0, atol=1e-10)
    assert_allclose(mapped.x[-1], SOLUTION, rtol=0, atol=1e-13, err_msg="a feasible point must stay put")

    # No residual is below a negative tolerance, which only a traced one can be: so these runs go on too.
    alone = [jitted(name, np.float64)(x0, -1.0, EARLY).x for x0 in starts]
    assert_allclose(alone, mapped.x, rtol=0, atol=1e-10)

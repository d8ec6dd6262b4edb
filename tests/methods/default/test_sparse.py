"""The default method on matrices that get a sparse factor."""

import jax
import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.optimize import linprog

import sfpjax as sfp
from sfpjax import Problem, Status
from sfpjax.methods import AcceleratedCQ, Auto, GraphSplitting, InteriorPoint
from sfpjax.methods._default._auto import _Leading, _method_for
from sfpjax.methods._form import Phases
from sfpjax.operators import without_patterns
from sfpjax.sets import Ball, Box, Point, Space


def chain(length):
    return sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(length - 1, length)).tocsr()


def walks(rng, count, length=200):
    """Steps of walks. Those whose range is at most 1 can stay in [0, 1]."""
    steps = rng.normal(size=(count, length - 1))
    spans = np.ptp(np.c_[np.zeros(count), steps.cumsum(1)], axis=1, keepdims=True)
    return steps / spans * np.resize([0.9, 1.1], count)[:, None]


def test_a_walk_that_fits_and_one_that_does_not(rng):
    A, (fits, too_wide) = chain(200), walks(rng, 2)
    found = sfp.solve(Problem(A, Box(0, 1), Point(fits)))
    assert found.status == Status.FEASIBLE
    assert found.steps < 20
    np.testing.assert_allclose(np.diff(found.x), fits, atol=1e-6)

    problem = Problem(A, Box(0, 1), Point(too_wide))
    refuted = sfp.solve(problem)
    v = np.asarray(refuted.certificate.Q)
    assert refuted.status == Status.INFEASIBLE
    assert np.maximum(-A.T @ v, 0).sum() + v @ too_wide < 0


@pytest.mark.slow
def test_each_scenario_of_a_sweep_gets_the_verdict_of_highs(rng):
    A, steps = chain(200), walks(rng, 12)
    steps[5, 7] = 1e300
    results = sfp.sweep(Problem(A, Box(0, 1), Point(steps[0])), None, {"Q.value": steps})
    for status, own in zip(np.delete(results.status.values, 5), np.delete(steps, 5, 0), strict=True):
        has_solution = linprog(np.zeros(200), A_eq=A, b_eq=own, bounds=(0, 1)).success
        assert status == (Status.FEASIBLE if has_solution else Status.INFEASIBLE)
    assert results.status.values[5] != Status.FEASIBLE


@pytest.mark.slow
@pytest.mark.sample()
def test_a_proof_of_a_gap_below_the_tolerance_does_not_end_the_search_for_a_point():
    """Steps of 1.2/199 cannot stay in [0, 1], and miss by 0.2/√199 = 0.0142 at least."""
    found = sfp.solve(Problem(chain(200), Box(0, 1), Point(np.full(199, 1.2 / 199))), tol=0.0145, max_steps=300)
    assert found.status == Status.FEASIBLE or (found.status, found.steps) == (Status.INFEASIBLE, 300)


@pytest.mark.slow
@pytest.mark.sample()
def test_a_checkpoint_from_before_the_sparse_factor_resumes(tmp_path, monkeypatch, rng):
    problem, grid = Problem(chain(200), Box(0, 1), Point(np.zeros(199))), {"Q.value": walks(rng, 4)[::2] / 9}
    options = {"checkpoint": tmp_path, "measures": {"total": lambda x: x.sum()}, "tol": 1e-2}
    with monkeypatch.context() as patch:
        patch.setattr("sfpjax._sweep._identity._source", lambda: "earlier")
        before = sfp.sweep(without_patterns(problem), None, grid, **options)
    np.testing.assert_array_equal(sfp.sweep(problem, None, grid, **options).steps, before.steps)


@pytest.mark.sample("interior")
@pytest.mark.parametrize("first", [_Leading(), AcceleratedCQ()], ids=["interior", "accelerated"])
def test_splitting_takes_over_on_every_route(first, rng):
    A, (fits, too_wide) = rng.normal(size=(3, 5)), rng.normal(size=(2, 3)) * [[0.3], [30]]
    method, solve = Phases(first, GraphSplitting(), 1, None), jax.jit(sfp.solve)
    for value, status in (fits, Status.FEASIBLE), (too_wide, Status.INFEASIBLE):
        problem = Problem(A, Box(-1, 1), Point(value))
        alone, traced = sfp.solve(problem, method), solve(problem, method)
        assert alone.status == traced.status == status
        assert alone.steps == traced.steps > 1


@pytest.mark.slow
@pytest.mark.sample()
def test_splitting_on_a_sparse_factor_solves_an_ill_conditioned_problem(rng):
    A, x = chain(5000), np.sin(np.linspace(0, 3, 5000))
    problem = Problem(A, Ball(x + 0.01, 1.0), Ball(A @ x, 1e-5))
    assert type(Auto().choose(problem)) is GraphSplitting
    found = sfp.solve(problem, tol=1e-7, max_steps=500)
    assert found.status == Status.FEASIBLE
    assert np.linalg.norm(A @ (np.asarray(found.x) - x)) <= 1e-5 + 1e-7


def test_a_costly_factor_waits_for_the_method_that_needs_none():
    second = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(22, 22))
    A = sparse.kronsum(sparse.kronsum(second, second), second)
    for Q, kind in (Box(0, 1), InteriorPoint), (Ball(0.0, 1.0), GraphSplitting):
        method = _method_for(Problem(A, Space(), Q))
        assert (type(method.first), type(method.second)) == (AcceleratedCQ, kind)


@pytest.mark.parametrize("method", [GraphSplitting(), InteriorPoint()], ids=["graph", "interior"])
def test_a_factor_that_cannot_fit_is_refused_with_its_size(method, monkeypatch, rng):
    monkeypatch.setattr("sfpjax._linalg._gram.memory_limit", lambda: (1e5, "little"))
    for A, kind in (rng.normal(size=(131, 133)), "dense"), (chain(3001), "sparse"):
        with pytest.raises(MemoryError, match=rf"A {kind} factor with the side {A.shape[0]:,} needs"):
            sfp.solve(Problem(A, Box(0, 1), Box(1, 2)), method)


@pytest.mark.sample()
@pytest.mark.parametrize("name", ["grid-500-tight", "grid-4661", "CONT-050", "DTOC3", "QPILOTNO"])
def test_public_sparse_problems(name, data):
    A, ends = sparse.load_npz(path := data / f"sparse/{name}.npz"), np.load(path)
    solution = sfp.solve(Problem(A, Box(ends["lower"], ends["upper"]), Box(ends["row_lower"], ends["row_upper"])))
    assert solution.status == (Status.INFEASIBLE if "tight" in name else Status.FEASIBLE)
    if solution.status == Status.FEASIBLE:
        image = A @ np.asarray(solution.x)
        np.testing.assert_allclose(image, np.clip(image, ends["row_lower"], ends["row_upper"]), 2e-6, 1e-5)

"""The papers' problems are the papers', and give the figures that independent NumPy runs gave."""

import inspect

import numpy as np
import pytest
import transcriptions as paper
from numpy.testing import assert_allclose

import sfpjax as sfp
from sfpjax import examples


@pytest.mark.parametrize("name", [name for name in examples.__all__ if name != "Example"])
def test_an_example_needs_no_arguments_and_has_a_line_for_a_listing(name):
    make = getattr(examples, name)
    assert all(p.default is not p.empty for p in inspect.signature(make).parameters.values())
    assert make.__doc__.splitlines()[0].endswith(".")


def steps(example):
    """For each method, the steps from each start."""
    starts = (example.starts or {"": example.x0}).values()
    return [
        [int(sfp.solve(example.problem, method, x0, **example.options).steps) for x0 in starts]
        for method in example.methods.values()
    ]


def test_hu_1_is_drawn_as_described():
    example = examples.hu_1()
    A, C, Q = example.problem.A.matrix, example.problem.C, example.problem.Q
    assert A.shape == (200, 500)
    for values, low, high in [(A, 0, 1), (C.center, 0, 1), (C.radius, 10, 20), (Q.lower, 10, 20), (Q.upper, 20, 30)]:
        assert low < np.min(values) <= np.max(values) < high
    assert_allclose(example.starts["case 2"][:3], [100, -100, 100])
    assert np.array_equal(A, examples.hu_1().problem.A.matrix)
    assert not np.array_equal(A, examples.hu_1(seed=1).problem.A.matrix)
    assert "Algorithm 2" in repr(example)


def test_hu_1_can_be_solved_at_another_size():
    example = examples.hu_1(m=40, n=100)
    solution = sfp.solve(example.problem, example.methods["Algorithm 2"], example.x0, **example.options)
    assert (solution.status, solution.x.shape) == (sfp.Status.FEASIBLE, (100,))


@pytest.mark.parametrize("arguments", [{"m": 0}, {"n": 2.5}, {"seed": -1}])
def test_a_bad_size_is_refused_by_name(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))} must be a whole number"):
        examples.hu_1(**arguments)


def test_hu_2_integrates_in_l2():
    example = examples.hu_2()
    assert_allclose(200 * example.problem.A.matrix[:3, :4], [[0, 0, 0, 0], [1, 1, 0, 0], [1, 2, 1, 0]])
    assert steps(example) == [[8], [10], [17]]


@pytest.mark.slow
def test_dang_1():
    example = examples.dang_1()
    assert [counts[0] for counts in steps(example)] == [242, 10_977, 3925]
    # The answer that the paper prints for Algorithm 3.1 lies outside C.
    assert example.problem.C.violation(np.array([0.8718, -1.6577, -1.4080])) == pytest.approx(0.8038, abs=1e-4)


@pytest.mark.parametrize("make", [examples.dang_2, examples.li_ellipsoids, examples.li_split_equality])
def test_the_planted_point_is_feasible_and_the_start_is_not(make):
    example = make(m=4, n=6, seed=3)
    assert example.problem.residual(example.truth) < 1e-12 < 1 < example.problem.residual(example.x0)


def test_li_ellipsoids_are_as_strongly_convex_as_they_claim():
    for ellipsoid in (examples.li_ellipsoids().problem.C, examples.li_split_equality().problem.Q):
        _, to_ball = ellipsoid.args
        assert np.linalg.eigvalsh(2 * to_ball.T @ to_ball)[0] == pytest.approx(ellipsoid.strong_convexity)


def test_tian():
    with pytest.warns(UserWarning, match=r"outside its proven range \(0, 0.5\)"):
        assert steps(examples.tian())[:2] == [[27, 30], [13, 14]]


@pytest.mark.sample("Partial*")
@pytest.mark.parametrize(("label", "fewest", "most"), [("Partial TTP", 2, 2), ("TTP", 15, 29), ("CQ", 23, 47)])
def test_bejenaru_basin_maps(label, fewest, most):
    example = examples.bejenaru()
    options = example.options | {"max_steps": 100}
    runs = sfp.basin_map(example.problem, example.methods[label], (-1, 1), (-1, 1), 201, **options)
    # In hundredths the starts are integers, so feasibility is decided exactly: ‖Ax‖² = 2x₁² + ¾x₂².
    x1, x2 = np.meshgrid(np.arange(-100, 101), np.arange(-100, 101))
    in_c, in_q = x1**2 + x2**2 <= 100**2, 8 * x1**2 + 3 * x2**2 <= 4 * 100**2
    counts = runs.steps.transpose("x2", "x1").values
    assert np.array_equal(counts == 1, in_c & in_q)
    assert np.count_nonzero(counts == 1) == 23_741
    assert (counts[in_c & ~in_q].min(), counts[in_c & ~in_q].max()) == (fewest, most)


def test_bejenaru_cq_does_depend_on_gamma():
    example, gammas = examples.bejenaru(), [0.1, 0.2, 0.3, 0.4, 0.5]
    ball = paper.exact(paper.onto_ball(0, 1))
    setting = paper.Setting(np.array([[1, 0.5], [0, 0.5], [-1, 0.5]]), ball, ball)
    for gamma in gammas:
        moves = np.diff(paper.iterates(paper.cq, setting, np.array([1.0, 0]), 100, {"gamma": gamma}), axis=0)
        solution = sfp.solve(example.problem, sfp.methods.CQ(gamma), example.x0, tol=1e-10, stop="step")
        assert solution.steps == 1 + np.argmax(np.linalg.norm(moves, axis=1) < 1e-10)
    assert solution.steps == 2

import matplotlib.pyplot as plt
import numpy as np
import pytest
from made_up import make_runs
from matplotlib import colormaps
from matplotlib.colors import to_hex
from pictures import colors_at, texts

import sfpjax as sfp
from sfpjax import Status
from sfpjax.plot import heatmap
from sfpjax.plot._style import DIVERGED, FAILURES


def stars(figure):
    lines = [(ax, line) for ax in figure.axes for line in ax.lines if line.get_marker() == "*"]
    return [(ax.get_title(), *line.get_xydata()[0]) for ax, line in lines]


def test_failed_runs_differ_from_slow_ones_and_are_never_the_best():
    status = [[Status.FEASIBLE, Status.MAX_STEPS], [Status.NONFINITE, Status.SMALL_STEP], [Status.INFEASIBLE, 0]]
    figure = heatmap(make_runs([[100, 100], [1, 20], [2, 30]], status, theta=[0.5, 1, 4], rho=[1, 2]))
    failures = [FAILURES[kind].color for kind in (Status.MAX_STEPS, Status.NONFINITE, Status.INFEASIBLE)]
    slowest, fastest = map(to_hex, colormaps["viridis"]([1.0, 0.0]))
    assert colors_at(figure.axes[0], [(0, 1), (1, 0), (2, 0), (0, 0), (1.3, 1.3)]) == [*failures, slowest, fastest]
    assert stars(figure) == [("Mine", 1, 1)]
    assert {"20 steps at θ = 1, ρ = 2", "out of steps", "not finite", "infeasible"} <= texts(figure)


@pytest.mark.parametrize(
    ("values", "scale", "place"),
    [
        (np.linspace(2, 1, 6), "linear", 1.2),
        (np.geomspace(1e-3, 100, 6), "log", 10),
        ([9, 1, 2, 3, 5, np.inf], "linear", 4),
    ],
)
def test_one_dimension_is_a_curve_on_the_scale_of_its_values(values, scale, place):
    figure = heatmap(make_runs([9, 8, 7, 6, 5, 1], [0, 0, 0, 0, 0, Status.NONFINITE], gamma=values))
    assert figure.axes[0].get_xscale() == scale
    assert stars(figure) == [("Mine", pytest.approx(place), 5)]


@pytest.mark.parametrize(
    ("shape", "top", "panels", "title"),
    [((2, 3, 3), (1, 2, 1), 3, "c = 1"), ((2, 3, 9, 1, 2, 2), (1, 2, 3, 0, 1, 1), 10, "c = 3, e = 1")],
)
def test_the_best_settings_panel_is_always_shown(shape, top, panels, title):
    steps = np.full(shape, 50)
    steps[top] = 5
    figure = heatmap(make_runs(steps, **{name: np.arange(size) for name, size in zip("abcdef", shape, strict=False)}))
    assert len(figure.axes) == panels + 1
    assert stars(figure) == [(title, 1, 2)]


def test_a_lucky_start_does_not_decide():
    status = [[0, Status.MAX_STEPS, Status.NONFINITE], [0, 0, 0]]
    runs = make_runs([[1, 2, 3], [30, 10, 20]], status, theta=[1, 2], x0=[0, 1, 2])
    assert {"20 steps at θ = 2", "steps, median of 3 starts"} <= texts(heatmap(runs))
    assert stars(heatmap(runs, dims=["x0", "theta"])) == [("Mine", 2, 1)]


@pytest.mark.parametrize(
    "instances", [{"A": [0, 1, 2]}, {"Q.lower,Q.upper": [0, 1, 2]}, {"C.radius": [0.81472, 0.12699, 0.63236]}], ids=str
)
def test_instances_give_their_median(instances):
    figure = heatmap(make_runs([[1, 50, 60], [30, 10, 20]], theta=[1, 2], **instances))
    assert {"20 steps at θ = 2", "steps, median of 3 problems"} <= texts(figure)
    assert list(figure.axes[0].lines[0].get_ydata()) == [50, 20]


@pytest.mark.parametrize("radii", [np.geomspace(1, 7, 3), [0.5, 0.1, 2.0]])
def test_a_chosen_range_of_a_sets_data_is_an_axis_whose_easiest_end_does_not_decide(radii):
    figure = heatmap(make_runs([[1, 50, 60], [30, 10, 20]], theta=[1, 2], **{"C.radius": radii}))
    assert figure.axes[0].get_ylabel() == "C.radius" and stars(figure) == [("Mine", 1, 2)]


def test_the_star_is_not_on_a_lucky_run():
    figure = heatmap(make_runs([90, 5, 80, 70, 42, 40, 44, 60], theta=np.linspace(0.25, 2, 8)))
    assert stars(figure) == [("Mine", 1.5, 40)]
    assert {"40 steps at θ = 1.5", "42 steps nearby"} <= texts(figure)


def test_where_every_run_failed_the_residual_still_has_a_best():
    status = [[Status.MAX_STEPS] * 2, [Status.MAX_STEPS, Status.NONFINITE]]
    runs = make_runs([[9, 9], [9, 1]], status, [[3, 0.5], [40, np.nan]], a=[1, 2], b=[1, 2])
    assert not stars(heatmap(runs))
    assert "residual 0.5 at a = 1, b = 2" in texts(heatmap(runs, "residual"))


@pytest.mark.parametrize("steps", [[[0, 0], [0, 0]], [[0, 1], [1, 500]]])
def test_feasible_starts_names_with_dollars_and_given_axes(steps):
    figure, (left, right) = plt.subplots(1, 2)
    runs = make_runs(steps, **{r"$\nonsense$": [1, 2], "_b": [1, 2]})
    assert heatmap(runs, ax=right) is figure
    assert colors_at(right, [(0.3, 0.3)]) == [to_hex(colormaps["viridis"](0.0))]  # mathtext would raise here
    assert not left.has_data()


def test_errors():
    runs = make_runs([1, 2], theta=[1, 2])
    with pytest.raises(ValueError, match="Did you mean 'theta'"):
        heatmap(runs, dims="teta")
    with pytest.raises(ValueError, match="Did you mean 'steps'"):
        heatmap(runs, "step")
    with pytest.raises(ValueError, match="single run"):
        heatmap(runs.isel(theta=0))
    with pytest.raises(TypeError, match="Dataset that sweep returns"):
        heatmap(runs.steps)


@pytest.mark.parametrize("variable", ["steps", "residual"])
def test_a_run_that_diverged_has_its_own_colour_and_stays_off_the_scale(variable):
    status, residual = [[0, Status.MAX_STEPS], [Status.MAX_STEPS] * 2], [[1e-7, 5e4], [1e7, 1e37]]
    runs = make_runs([[9, 99], [99, 99]], status, residual, gamma=[1, 2], lam=[1, 2])
    figure = heatmap(runs.assign_attrs(start_residual=1e4), variable)
    slow, *wild = colors_at(figure.axes[0], [(0, 1), (1, 0), (1, 1)])
    assert wild == [FAILURES[DIVERGED].color] * 2 and slow not in wild
    assert figure.axes[1].get_ylim()[1] < 1e5 and {"diverged", "γ", "λ"} <= texts(figure)


def measured_runs(name, values, **grid):
    runs = make_runs(np.ones(np.shape(values), int), Status.MAX_STEPS, **grid)
    return runs.assign({name: (runs.status.dims, np.array(values, float))})


def test_a_measure_is_drawn_for_every_run_that_did_not_diverge():
    runs = measured_runs("psnr", [[1, 16], [31, np.inf], [-900, 1]], theta=[1, 2, 9], rho=[1, 2])
    runs["residual"] = runs.residual.where(runs.psnr > -900, 1e40)
    figure = heatmap(runs, "psnr")
    scale = list(map(to_hex, colormaps["viridis"]([0, 0.5, 1.0, 1.0])))
    assert colors_at(figure.axes[0], [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0)]) == [*scale, FAILURES[DIVERGED].color]
    assert "PSNR (dB)" in texts(figure) and not stars(figure)
    with pytest.raises(ValueError, match=r"Choose from: steps, residual, psnr\."):
        heatmap(runs, "mse")


@pytest.mark.parametrize(("name", "medians"), [("snr", [-3, 10]), ("gap", [-2, 30])])
def test_the_median_of_a_measure_counts_a_failure_as_worst(name, medians):
    runs = measured_runs(name, [[-3, -1, -2, -4], [10, np.nan, 30, 20]], gamma=[1, 2], x0=range(4))
    np.testing.assert_array_equal(heatmap(runs, name).axes[0].lines[0].get_ydata(), medians)


@pytest.mark.slow
def test_row_numbers_are_never_shown_as_values():
    problem = sfp.Problem(np.eye(2), sfp.sets.Space(), sfp.sets.Box(1, 2))
    schedules = np.linspace(0.2, 1.5, 14)[:, None] * np.ones(3)
    runs = sfp.sweep(problem, sfp.methods.CQ(), {"gamma": schedules}, history=True)
    assert {"row 0", "row 12"} <= texts(heatmap(runs)) & texts(sfp.plot.convergence(runs))
    assert {"γ = row 3", "γ = row 5"} <= texts(sfp.plot.convergence(runs.isel(gamma=[3, 5])))
    runs.gamma.attrs.clear()  # as in older results
    assert "row 12" in texts(heatmap(runs))


def test_keys_that_move_together_show_their_values():
    runs = make_runs([9, 8], [0, 0], **{"theta,rho": [0, 1]})
    runs = runs.assign_coords(theta=("theta,rho", [0.5, 1.5]), rho=("theta,rho", [1.0, 0.25]))
    assert {"0.5, 1", "1.5, 0.25"} <= texts(heatmap(runs))

import pytest
from pictures import texts

from sfpjax import Comparison, Status
from sfpjax._compare._comparison import Row
from sfpjax.plot import profile

# Steps on five problems; None where a method ran out of them.
STEPS = {"_a$": [10, 40, None, None, 0], "b": [30, 10, 7, None, 0], "never": [None] * 5}
ROWS = (
    Row(method, "", steps or 0, status=Status.MAX_STEPS if steps is None else Status.FEASIBLE)._replace(problem=str(i))
    for method, counts in STEPS.items()
    for i, steps in enumerate(counts)
)
COMPARISON = Comparison(tuple(ROWS), None, "residual", None)


def test_the_curves_are_the_distributions_of_the_ratios():
    figure = profile(COMPARISON)
    a, b, never = (line.get_xydata().tolist() for line in figure.axes[0].lines)
    assert (a[:-1], b[:-1]) == ([[1, 0.4], [4, 0.6]], [[1, 0.6], [3, 0.8]])
    assert [curve[-1][1] for curve in (a, b, never)] == [0.6, 0.8, 0]
    assert set(STEPS) <= texts(figure)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((STEPS,), "Expected the Comparison"),
        ((COMPARISON, "time"), "Unknown cost"),
        ((COMPARISON, "applications"), "counted"),
    ],
)
def test_errors(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        profile(*arguments)

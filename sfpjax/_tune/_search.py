"""The search for the constants that end whole runs in the fewest steps.

A count of steps has no derivative, several valleys, and for the adaptive methods much luck. So the search starts
with many settings all over their ranges, each on a case or two, and ends with a few on many. In each round the best
go on, to be run anew, and new settings are drawn around them. Every run has its setting shaken a little, so that
what wins is a neighbourhood and not a point that suits these cases.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logit
from scipy.stats import qmc

from sfpjax._tune._chart import Chart
from sfpjax._tune._settings import MOST_RUNS, accepted, settings_at
from sfpjax._tune._trials import Outcomes, Trials

ROUNDS = 12
# A round of n runs has n to this power settings, from the first round to the last.
_BREADTHS = 0.92, 0.38
_FEWEST_RUNS = 128, 24
_MOST_REPEATS = 128
_STRIDES = 0.8, 0.05  # from a setting to those drawn around it
_SHAKE = 0.01
_SPREAD = 1.4  # of the first settings' logistic distribution; 1 is even over a range, and the best is often near an end
_REACH = 8.0, 20.0  # from the middle: inside a range with two ends, and otherwise
_PATIENCE = 1.5  # a run is cut off at this multiple of what the leaders' slower runs took
_FINALISTS = 4
_MOST_FOR_HALTON = 400


def search(
    chart: Chart,
    trials: Trials,
    training: np.ndarray,
    given: Outcomes,
    budget: float,
    on_round: Callable[[float], None],
) -> np.ndarray:
    """The best few flat points, the best first, found in about `budget` steps of the method.

    `given` holds runs of the method as it was given, and `on_round` is told each round's mean loss.
    """
    rng, middle = np.random.default_rng(0), chart.middle()
    reach = np.where(chart.bounded(), *_REACH)
    box = np.minimum(middle - reach, 0), np.maximum(middle + reach, 0)
    leaders, limit, length = np.zeros((1, middle.size)), int(given.steps.max()), float(given.steps.mean())
    whole, blind = given.steps.max(initial=0, where=given.ended), False
    for number, progress in enumerate(np.linspace(0, 1, ROUNDS)):
        share = max(budget, 0) / (ROUNDS - number)
        fewest = _between(*_FEWEST_RUNS, progress)
        # Long runs are cut off at first, and the residual ranks them. Later ones must end, whatever the budget.
        limit = int(min(limit, max(share / fewest, whole * min(1.5 * progress, 1) ** 2, 8), trials.max_steps))
        runs = np.clip(share / max(min(length, limit) + trials.overhead, 1), fewest, MOST_RUNS)
        count = round(min(runs ** _between(*_BREADTHS, progress), 12 * 6 ** min(middle.size, 8) * (1 - 0.8 * progress)))
        repeats = int(min(runs // count, _MOST_REPEATS))
        repeats -= repeats % len(training) * (repeats > 2 * len(training))  # so that all cases weigh the same

        if number == 0:
            drawn = middle + _SPREAD * logit(_even_sample(count - 1, middle.size, rng))
        else:
            leaders = leaders[: count if number == ROUNDS - 1 else max(count // 3, 2)]
            drawn = _around(leaders, count - len(leaders), _between(*_STRIDES, 0 if blind else progress), rng)
        points = np.vstack([leaders, np.clip(drawn, *box)])

        # All settings meet the same cases and shakes, so that their differences are their own.
        shaken = points[:, None] + _SHAKE * rng.normal(size=(repeats, middle.size))
        settings, sound = settings_at(shaken.reshape(-1, middle.size), chart, trials.cases)
        which = np.arange(len(points) * repeats).reshape(len(points), repeats)
        outcomes = trials.run(settings, which, np.resize(rng.permutation(training), repeats), limit)
        loss = outcomes.losses().mean(axis=1)
        order = np.lexsort([loss, ~(sound[which].all(axis=1) & accepted(chart.method, settings, which[:, 0]))])

        leaders, top = points[order], order[: max(len(order) // 8, 1)]
        blind = limit < whole and not outcomes.ended[order[0]].any()  # the end of a run may ask for other values
        budget -= (outcomes.steps + trials.overhead).sum()
        longer = np.where(outcomes.ended[top], outcomes.steps[top], 2 * limit)
        limit, length = int(_PATIENCE * np.quantile(longer, 0.95)) + 4, 1.3 * longer.mean()
        on_round(loss.mean())
    return leaders[:_FINALISTS]


def _even_sample(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Points in the unit cube. In many dimensions Halton's are no more even than random ones, and slow to draw."""
    return qmc.Halton(size, seed=rng).random(count) if size <= _MOST_FOR_HALTON else rng.random((count, size))


def _between(first: float, last: float, progress: float) -> float:
    return first * (last / first) ** progress


def _around(leaders: np.ndarray, count: int, stride: float, rng: np.random.Generator) -> np.ndarray:
    """New points, more of them near the better leaders. Differences between leaders run along their valley."""
    parent, first, second = leaders[(len(leaders) * rng.random((3, count)) ** 2).astype(int)]
    along, across = rng.uniform(0, 0.7, (count, 1)), stride * np.exp(rng.normal(size=(count, 1)))
    return parent + along * (first - second) * (rng.random((count, 1)) < 0.5) + across * rng.normal(size=parent.shape)

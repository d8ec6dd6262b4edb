"""The search for the constants that end whole runs in the fewest steps.

A count of steps has no derivative, several valleys, and for the adaptive methods much luck. So the search starts
with many settings all over their ranges, each on a case or two, and ends with a few on many. In each round the best
go on, to be run anew, and new settings are drawn around them. Every run has its setting jittered a little, so that
what wins is a neighbourhood and not a point that suits these cases.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logit
from scipy.stats import qmc

from sfpjax._tune._transform import MOST_RUNS, Transform, accepted, rows_of, settings_at
from sfpjax._tune._trials import RunResults, Trials

ROUNDS = 12
# A round of n runs tries n^p settings. This is p in the first round and in the last.
_POWERS = 0.92, 0.38
_FEWEST_RUNS = 128, 24
_MOST_REPEATS = 128
_MUTATIONS = 0.8, 0.05  # the distance from a setting to those drawn around it, in the first round and the last
_JITTER = 0.01
_SPREAD = 1.4  # of the first settings' logistic distribution; 1 is even over a range, and the best is often near an end
_REACH = 8.0, 20.0  # from the middle: inside a range with two ends, and otherwise
_CUTOFF = 1.5  # a run is cut off at this multiple of what the best settings' slower runs took
_FINALISTS = 4
_MOST_FOR_HALTON = 400  # dimensions; in more, its points are no more even than random ones, and slow to draw


def search(
    transform: Transform,
    trials: Trials,
    training: np.ndarray,
    given: RunResults,
    budget: float,
    on_round: Callable[[float], None],
) -> np.ndarray:
    """The best few flat points, the best first, found in about `budget` steps of the method.

    `given` holds runs of the method as it was given, and `on_round` is told each round's mean loss.
    """
    rng, middle = np.random.default_rng(0), transform.middle()
    reach = np.where(transform.bounded(), *_REACH)
    box = np.minimum(middle - reach, 0), np.maximum(middle + reach, 0)
    elite, limit, length = np.zeros((1, middle.size)), int(given.steps.max()), float(given.steps.mean())
    whole, cut_off = given.steps.max(initial=0, where=given.ended), False
    for number, progress in enumerate(np.linspace(0, 1, ROUNDS)):
        share = max(budget, 0) / (ROUNDS - number)
        fewest = _between(*_FEWEST_RUNS, progress)
        # Long runs are cut off at first, and the residual ranks them. Later ones must end, whatever the budget.
        limit = int(min(limit, max(share / fewest, whole * min(1.5 * progress, 1) ** 2, 8), trials.max_steps))
        runs = np.clip(share / max(min(length, limit) + trials.overhead, 1), fewest, MOST_RUNS)
        count = round(min(runs ** _between(*_POWERS, progress), 12 * 6 ** min(middle.size, 8) * (1 - 0.8 * progress)))
        repeats = int(min(runs // count, _MOST_REPEATS))
        repeats -= repeats % len(training) * (repeats > 2 * len(training))  # so that all cases weigh the same

        if number == 0:
            shape, is_small = (count - 1, middle.size), middle.size <= _MOST_FOR_HALTON
            even = qmc.Halton(middle.size, seed=rng).random(count - 1) if is_small else rng.random(shape)
            drawn = middle + _SPREAD * logit(even)
        else:
            elite = elite[: count if number == ROUNDS - 1 else max(count // 3, 2)]
            drawn = _offspring(elite, count - len(elite), _between(*_MUTATIONS, 0 if cut_off else progress), rng)
        points = np.vstack([elite, np.clip(drawn, *box)])

        # All settings meet the same cases and jitter, so that their differences are their own.
        jittered = points[:, None] + _JITTER * rng.normal(size=(repeats, middle.size))
        settings, valid = settings_at(jittered.reshape(-1, middle.size), transform, trials.cases)
        which = np.arange(len(points) * repeats).reshape(len(points), repeats)
        results = trials.run(settings, which, np.resize(rng.permutation(training), repeats), limit)
        loss = results.losses().mean(axis=1)
        usable = valid[which].all(axis=1) & accepted(transform.method, rows_of(settings, which[:, 0]))
        order = np.lexsort([loss, ~usable])

        elite, top = points[order], order[: max(len(order) // 8, 1)]
        # If even the best run was cut off, its end may ask for other values, so the mutations stay wide.
        cut_off = limit < whole and not results.ended[order[0]].any()
        budget -= (results.steps + trials.overhead).sum()
        longer = np.where(results.ended[top], results.steps[top], 2 * limit)
        limit, length = int(_CUTOFF * np.quantile(longer, 0.95)) + 4, 1.3 * longer.mean()
        on_round(loss.mean())
    return elite[:_FINALISTS]


def _between(first: float, last: float, progress: float) -> float:
    return first * (last / first) ** progress


def _offspring(elite: np.ndarray, count: int, mutation: float, rng: np.random.Generator) -> np.ndarray:
    """New points, more of them near the better parents. As in differential evolution, steps follow differences."""
    parent, first, second = elite[(len(elite) * rng.random((3, count)) ** 2).astype(int)]
    along, across = rng.uniform(0, 0.7, (count, 1)), mutation * np.exp(rng.normal(size=(count, 1)))
    return parent + along * (first - second) * (rng.random((count, 1)) < 0.5) + across * rng.normal(size=parent.shape)

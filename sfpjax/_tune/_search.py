"""Trying settings in whole runs through the engine, and the search for those that end them in the fewest steps.

A count of steps has no derivative, several valleys, and for the adaptive methods much luck. So the search starts
with many settings all over their ranges, each on a case or two, and ends with a few on many. In each round the best
go on, to be run anew, and new settings are drawn around them. Every run has its setting jittered a little, so that
what wins is a neighbourhood and not a point that suits these cases.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree
from scipy.special import logit
from scipy.stats import qmc

from sfpjax._core import cast, row
from sfpjax._engine import Batch, Engine, dispatch, local_executor
from sfpjax._run import Job, Request, Solution, Status
from sfpjax._sweep import Results
from sfpjax._tracing import compiled, default_platform
from sfpjax._tune._cases import Cases, rows_of
from sfpjax._tune._descent import Objective
from sfpjax._tune._transform import MOST_RUNS, Settings, Transform, accepted, settings_at, with_values

_STEPS_TO_PREPARE = 80  # an operator that the runs do not share: its norm, or a factor
_LANES_ON_A_CPU = 32  # a round may have few runs, and an idle lane costs as much as a busy one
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
_COLUMNS = "steps", "status", "residual", "tol"
_MOST_FOR_HALTON = 400  # dimensions; in more, its points are no more even than random ones, and slow to draw


class Score(NamedTuple):
    """A method's mean loss and mean steps on the held-out cases."""

    method: PyTree
    loss: float
    steps: float


class RunResults(NamedTuple):
    """How runs ended."""

    steps: np.ndarray  # the limit, for one that failed
    residual: np.ndarray
    ended: np.ndarray  # by the stopping rule or with a proof
    tol: np.ndarray

    def losses(self) -> np.ndarray:
        """log₁₀(1 + steps). A failure counts as about twice its limit, and the more the larger its residual."""
        with np.errstate(divide="ignore"):
            size = np.nan_to_num(np.log10(self.residual), nan=np.inf)
        return np.log10(1.0 + self.steps) + np.where(self.ended, 0, np.clip(0.3 + size / 100, 0.05, 1))

    def score(self, method: PyTree) -> Score:
        """That of the method whose runs these are."""
        loss = self.losses().mean() if np.isfinite(self.residual).all() else np.inf
        return Score(method, float(loss), float(self.steps.mean()))


@dataclasses.dataclass(frozen=True)
class Trials:
    """Runs on the cases, to the stopping rule of `request`.

    A short step may be a stall, and the shortest comes from a step size of zero. So under the rule "step" a run
    fails if it stops at a residual above `stalled`.
    """

    request: Request
    cases: Cases
    stalled: float = np.inf

    @property
    def max_steps(self) -> int:
        return int(self.request.max_steps)

    @property
    def overhead(self) -> int:
        """What starting a run costs, in steps."""
        problem, _ = self.cases.stacked
        return _STEPS_TO_PREPARE * bool(jax.tree.leaves([vars(problem).get(name) for name in ("A", "B", "As")]))

    def run(self, settings: Settings, which: np.ndarray | int, cases: np.ndarray, limit: int) -> RunResults:
        """Run the settings `which` on `cases`, two arrays of indices that broadcast, for at most `limit` steps."""
        which, cases = np.broadcast_arrays(which, cases)
        results = Results(which.size)
        for numbers in np.split(np.arange(which.size), range(MOST_RUNS, which.size, MOST_RUNS)):
            results.store(numbers, self._columns(settings, which.flat[numbers], cases.flat[numbers], limit))
        steps, status, residual, tol = (results.columns[name].reshape(which.shape) for name in _COLUMNS)
        ended = ~np.isin(status, (Status.MAX_STEPS, Status.NONFINITE)) & (residual <= self.stalled)
        residual = np.where(status == Status.NONFINITE, np.inf, residual.astype(float))
        return RunResults(np.where(ended, steps, limit), residual, ended, tol)

    def no_worse_than(self, given: RunResults) -> "Trials":
        """These trials, in which a stop farther from a solution than any of `given` is a stall."""
        finite = np.isfinite(given.residual)
        if self.request.stop != "step" or not finite.any():
            return self
        return dataclasses.replace(self, stalled=max(given.residual[finite].max(), given.tol.max()))

    def _columns(self, settings: Settings, which: np.ndarray, cases: np.ndarray, limit: int) -> dict[str, np.ndarray]:
        real, padding = np.finfo(self.cases.dtype).dtype, np.arange(MOST_RUNS) % len(which)
        base = dataclasses.replace(self.request, problem=None, x0=None, max_steps=np.asarray(limit, np.int32))  # type: ignore[arg-type]
        values = {name: np.asarray(value, real)[which[padding]] for name, value in settings.items()}
        method = with_values(base.method, dict.fromkeys(values))  # so that its own values compile nothing new
        batch = _Batch(dataclasses.replace(base, method=method), self.cases, values, np.int32(cases[padding]))
        results = Results(len(which))
        engine = Engine(batch, _LANES_ON_A_CPU if default_platform() == "cpu" else None)
        with local_executor(engine, len(which)) as workers:
            dispatch(workers, len(which), None, results.store)
        return results.columns


class _Batch(Batch):
    base: Request
    cases: Cases
    values: dict[str, PyTree]
    case: PyTree

    @property
    def size(self) -> int:
        return MOST_RUNS

    def request(self, number: Array) -> Request:
        problem, x0 = eqx.combine(self.cases.shared, row(self.cases.stacked, row(self.case, number)))
        method = with_values(self.base.method, row(self.values, number))
        return dataclasses.replace(self.base, problem=problem, method=method, x0=x0)

    def report(self, request: Request, job: Job, solution: Solution) -> dict[str, Array]:
        values = solution.steps, solution.status, solution.residual, job.criterion.tol
        return dict(zip(_COLUMNS, values, strict=True))


def scores_by_loss(methods: list[PyTree], objective: Objective, request: Request, cases: Cases) -> Iterator[Score]:
    """The first method, and then those with a lower loss after a fixed number of steps, from the lowest."""
    means = [float(np.mean(np.asarray(_losses(cast(method, cases.dtype), objective, cases)))) for method in methods]
    losses = np.where(np.isfinite(means), means, np.inf).tolist()
    for place in [0, *(place for place in np.argsort(losses, kind="stable") if losses[place] < losses[0])]:
        trials = Trials(dataclasses.replace(request, method=cast(methods[place], cases.dtype)), cases)
        steps = trials.run({}, 0, np.arange(cases.count), trials.max_steps).steps
        yield Score(methods[place], losses[place], float(steps.mean()))


@compiled
def _losses(method: PyTree, objective: Objective, cases: Cases) -> Array:
    return cases.map(lambda problem, x0: objective(method, problem, x0))


def search(
    transform: Transform, trials: Trials, training: np.ndarray, given: RunResults, budget: float
) -> Iterator[tuple[float, np.ndarray]]:
    """After each round, its mean loss and the best few flat points, the best first.

    `given` holds runs of the method as it was given. All rounds together take about `budget` steps of the method.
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
        yield loss.mean(), elite[:_FINALISTS]


def _between(first: float, last: float, progress: float) -> float:
    return first * (last / first) ** progress


def _offspring(elite: np.ndarray, count: int, mutation: float, rng: np.random.Generator) -> np.ndarray:
    """New points, more of them near the better parents. As in differential evolution, steps follow differences."""
    parent, first, second = elite[(len(elite) * rng.random((3, count)) ** 2).astype(int)]
    along, across = rng.uniform(0, 0.7, (count, 1)), mutation * np.exp(rng.normal(size=(count, 1)))
    return parent + along * (first - second) * (rng.random((count, 1)) < 0.5) + across * rng.normal(size=parent.shape)

"""The two ways to tune: for the fewest steps of whole runs, and for the least loss after a few."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import optax
from jaxtyping import PyTree

from sfpjax._core import cast, is_numeric
from sfpjax._host import progress_bar
from sfpjax._run import Request
from sfpjax._tune._cases import Cases, with_blends
from sfpjax._tune._chart import Chart, make_chart
from sfpjax._tune._fields import starting_values, step_parameters
from sfpjax._tune._judge import Verdict, choose_by_loss, choose_by_steps
from sfpjax._tune._objective import Objective
from sfpjax._tune._search import ROUNDS, search
from sfpjax._tune._settings import Settings, count_of, method_at, rows_of, usable_settings
from sfpjax._tune._train import default_optimizer, train
from sfpjax._tune._trials import Trials
from sfpjax.methods._form import value_of

_STEPS_AN_EPOCH = 5500  # of the search on 24 cases; they take about as long as an epoch of gradients
_SAMPLE = 24  # the training cases that size the search and rank trained settings
_MOST_SEARCHED = 8  # with more numbers to fit than this, gradients carry on from the search
_MOST_CYCLES = 64


class Brief(NamedTuple):
    """The checked arguments of `tune`."""

    request: Request
    cases: Cases
    trained_on: np.ndarray
    judged_by: np.ndarray
    fields: str | Sequence[str] | None
    schedule: bool
    objective: Objective
    optimizer: optax.GradientTransformation | None
    epochs: int
    progress: bool | None

    def chart(self, method: PyTree, schedule: bool) -> Chart:
        """The chart from this method. Its ranges are those of every case, held out or not."""
        working = cast(method, self.cases.dtype)
        values = starting_values(working, self.cases, self.fields, self.objective.steps, self.schedule)
        return make_chart(working, self.cases, values, schedule)


def for_least_loss(method: PyTree, brief: Brief, guard_steps: bool) -> tuple[Verdict, np.ndarray]:
    """Follow the gradient of the loss. Also returns the loss in each epoch."""
    settings, losses = _descend(method, brief)
    trained = [method_at(method, settings, number) for number in range(count_of(settings))]
    judging = brief.cases.take(brief.judged_by)
    return choose_by_loss(method, trained, brief.objective, brief.request, judging, guard_steps), losses


def for_fewest_steps(method: PyTree, brief: Brief) -> tuple[Verdict, np.ndarray]:
    """Search the constants, and follow gradients from there if asked. Also returns the loss in each epoch."""
    cases, trained_on = with_blends(brief.cases, brief.trained_on)
    chart, trials = brief.chart(method, schedule=False), Trials(brief.request, cases)
    sample = np.random.default_rng(0).permutation(brief.trained_on)[:_SAMPLE]
    given = trials.run(_own_setting(chart), np.array(0), np.concatenate([sample, brief.judged_by]), trials.max_steps)
    on_sample, before = given.part(slice(len(sample))), given.part(slice(len(sample), None))
    training = trials.no_worse_than(on_sample)

    descends = brief.schedule or brief.optimizer is not None or chart.middle().size > _MOST_SEARCHED
    budget = brief.epochs * _STEPS_AN_EPOCH * np.clip(len(brief.trained_on) / _SAMPLE, 0.4, 2) / (1 + descends)
    losses = np.empty(brief.epochs)
    with progress_bar(brief.epochs, brief.progress, "epoch") as bar:
        epochs_of_rounds = iter(np.array_split(np.arange(brief.epochs), ROUNDS))

        def on_round(loss: float) -> None:
            losses[epochs := next(epochs_of_rounds)] = loss
            bar.set_postfix_str(f"loss {loss:.3g}", refresh=False)
            bar.update(len(epochs))

        points = search(chart, training, trained_on, on_sample, budget, on_round)
    finalists = usable_settings(points, chart, cases)
    if descends and count_of(finalists):
        finalists, losses = _refine(method, finalists, brief, training, sample)
    verdict = choose_by_steps(method, before, finalists, trials.no_worse_than(given), brief.judged_by)
    return verdict, losses


def _own_setting(chart: Chart) -> Settings:
    """The given values as a row, where they are constants. Their runs then need no program of their own."""
    values = {name: value_of(chart.method, name) for name in chart.order}
    plain = all(is_numeric(value) and value.shape == chart.axes[name].origin.shape for name, value in values.items())
    return {name: np.asarray(value)[None] for name, value in values.items()} if plain else {}


def _descend(method: PyTree, brief: Brief) -> tuple[Settings, np.ndarray]:
    chart, training = brief.chart(method, brief.schedule), brief.cases.take(brief.trained_on)
    optimizer = default_optimizer(brief.epochs) if brief.optimizer is None else brief.optimizer
    points, losses = train(brief.objective, chart, training, optimizer, brief.epochs, brief.progress)
    return usable_settings(points, chart, brief.cases), losses


def _refine(
    method: PyTree, found: Settings, brief: Brief, trials: Trials, cases: np.ndarray
) -> tuple[Settings, np.ndarray]:
    """Descend from the best constants, and rank what that gives, and them, by whole runs."""
    constants = rows_of(found, [0])
    longest = int(trials.run(constants, np.array(0), cases, trials.max_steps).steps.max())
    trained, losses = _descend(method_at(method, constants, 0), brief)
    stepwise = set(step_parameters(method)) if brief.schedule else set()
    # What serves the first steps often serves later ones, so a schedule is also tried over and over.
    cycles = min(2 ** math.ceil(math.log2(max(longest / brief.objective.steps, 1))), _MOST_CYCLES)
    length = cycles * brief.objective.steps + 1
    tables = [_repeated(constants, stepwise, 0, length)]
    repeats = sorted({1, max(cycles // 4, 1), cycles}) if stepwise else [1]
    tables += [_repeated(rows_of(trained, slice(None, None, -2)), stepwise, times, length) for times in repeats]
    settings = {name: np.concatenate([table[name] for table in tables]) for name in constants}
    limit = min(2 * longest, trials.max_steps)
    cases = cases[: max(brief.epochs * _STEPS_AN_EPOCH // (4 * count_of(settings) * max(longest, 1)), 4)]
    loss = trials.run(settings, np.arange(count_of(settings))[:, None], cases, limit).losses().mean(axis=1)
    return rows_of(settings, np.argsort(loss, kind="stable")[:4]), losses


def _repeated(settings: Settings, stepwise: set[str], times: int, length: int) -> Settings:
    """Schedules of `length` values: each run through `times` times, and then its last value held."""

    def repeat(values: np.ndarray) -> np.ndarray:
        values = values[:, None] if values.ndim == 1 else values
        cycles = np.tile(values[:, :-1], times)
        return np.hstack([cycles, np.tile(values[:, -1:], length - cycles.shape[1])])

    return {name: repeat(values) if name in stepwise else values for name, values in settings.items()}

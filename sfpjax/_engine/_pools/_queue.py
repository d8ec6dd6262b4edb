"""The order in which runs start."""

import math

import numpy as np

_RUNS_A_BLOCK = 4


class RunQueue:
    """The numbers of the runs still to start, in order, and never all in memory."""

    def __init__(self, size: int, done: np.ndarray | None) -> None:
        self.left = size if done is None else size - int(np.count_nonzero(done))
        self._done, self._next = done, 0

    def take(self, count: int) -> np.ndarray:
        count = min(max(count, 0), self.left)
        offsets = (
            np.arange(count, dtype=np.int32) if self._done is None else _first_unset(self._done[self._next :], count)
        )
        numbers = self._next + offsets
        if count:
            self._next, self.left = int(numbers[-1]) + 1, self.left - count
        return numbers

    def note(self, numbers: np.ndarray, steps: np.ndarray) -> None:
        """Hear of runs that have finished."""


class SlowestFirst(RunQueue):
    """The runs of a grid, in an order that leaves no slow one to the end, where it would keep a whole pool going.

    One sample of each small block of the grid goes first. The others follow by their sample's steps, and one that is
    still running counts as slowest. The order changes no result.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        super().__init__(size := math.prod(shape), None)
        side = math.ceil(_RUNS_A_BLOCK ** (1 / max(sum(length > 1 for length in shape), 1)))
        self._sample = np.ravel_multi_index(tuple(np.indices(shape) // side * side), shape).ravel()
        self._steps, self._waiting = np.full(size, np.finfo(float).max), np.arange(size, dtype=np.int32)

    def take(self, count: int) -> np.ndarray:
        samples = self._sample[self._waiting]
        order = np.argsort(np.where(samples == self._waiting, -np.inf, -self._steps[samples]), kind="stable")
        numbers, self._waiting = np.split(self._waiting[order], [max(count, 0)])
        self.left = len(self._waiting)
        return numbers

    def note(self, numbers: np.ndarray, steps: np.ndarray) -> None:
        self._steps[numbers] = steps


def _first_unset(mask: np.ndarray, count: int) -> np.ndarray:
    """The first `count` places where the mask is false, found without reading all of it."""
    span = count
    while np.count_nonzero(~mask[:span]) < count:
        span *= 2
    return np.flatnonzero(~mask[:span])[:count].astype(np.int32)

"""What the engine is asked to run."""

import equinox as eqx
import numpy as np
from jaxtyping import Array

from sfpjax._run import Job, Request, Solution

# What finished runs reported, by name, with one row a run.
Columns = dict[str, np.ndarray]


class Batch(eqx.Module):
    """Runs numbered from 0 to `size` − 1. Compiled code builds each from its number, so none is stored."""

    @property
    def size(self) -> int:
        """The number of runs."""
        raise NotImplementedError

    @property
    def in_step(self) -> bool:
        """Whether a pool's runs must start together, because some of their steps cost far more than the others."""
        return False

    @property
    def lanes_on_a_cpu(self) -> int | None:
        """The best width of a core's pool, if the runs know better than the engine's cost model."""
        return None

    def request(self, number: Array) -> Request:
        """The arguments of one run."""
        raise NotImplementedError

    def report(self, request: Request, job: Job, solution: Solution) -> dict[str, Array]:
        """What to keep of a finished run. It must hold the "status" and the "steps"."""
        raise NotImplementedError

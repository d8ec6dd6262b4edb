"""When `Auto` hands a run over to `InteriorPoint`: once its first method has done about as much work as that would.

Work is counted from shapes alone, in multiplications within a product of dense matrices.
"""

from sfpjax._linalg import gram_cost
from sfpjax._problem import Problem, both_sets, extra_rows, polyhedral_relaxation, why_not_polyhedral
from sfpjax._proof import can_be_proved_infeasible

_EARLIEST, _LATEST = 64, 4096
_LARGEST_SIDE = 8192  # of a factor; a step holds three such matrices
_INTERIOR_STEPS, _PRODUCTS_A_STEP = 15, 30
_COST_OF_AN_ENTRY = {"dense": 4, "sparse": 30}  # in a product with one vector
_OVERHEAD = {"first": 2e5, "interior": 3e6}  # of a step, however small
_BATCH_GAIN = 8  # how much faster each run's products are in a batch that shares the matrices
_NEGLIGIBLE = 4e9  # beside compiling


def handover_step(problem: Problem, factor_side: int) -> int:
    """The steps of the first method, whose factor has this side, on a prepared problem; 0 if it takes them all."""
    is_convex, problem = both_sets(problem).is_convex, polyhedral_relaxation(problem)
    if why_not_polyhedral(problem) or not (is_convex or can_be_proved_infeasible(problem)):
        return 0
    (height, width), stored, below = problem.A.shape, problem.A._structure().stored, extra_rows(problem)
    shape, entries = (height + below, width), stored + below * width
    if min(shape) > _LARGEST_SIDE:
        return 0
    if not is_convex:  # the relaxation is there for a proof, which must not delay the runs that succeed
        return _LATEST
    kind = "dense" if stored == height * width else "sparse"
    product = _COST_OF_AN_ENTRY[kind] * entries
    newton = gram_cost(shape, entries)[0] + min(shape) ** 3 / 3 + _PRODUCTS_A_STEP * product + _OVERHEAD["interior"]
    interior, first = _INTERIOR_STEPS * newton, 3 * product + 16 * factor_side**2
    steps = interior / (first / _BATCH_GAIN + _COST_OF_AN_ENTRY["sparse"] * sum(shape))
    if kind == "sparse":  # mostly solved alone, and then worth less patience
        steps = min(steps, max(interior / _BATCH_GAIN, _NEGLIGIBLE) / (first + _OVERHEAD["first"]))
    return min(max(int(steps), _EARLIEST), _LATEST)

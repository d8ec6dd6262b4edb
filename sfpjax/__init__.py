"""Split feasibility problems on JAX: find x in C with Ax in Q."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sfpjax import methods, operators, sets
    from sfpjax._problem import Problem, SplitEquality
    from sfpjax._solution import Solution, Status
    from sfpjax._solve import solve
    from sfpjax._unroll import unroll

__version__ = "0.1.0"
__all__ = [
    "Problem",
    "Solution",
    "SplitEquality",
    "Status",
    "methods",
    "operators",
    "sets",
    "solve",
    "unroll",
]

# Names load on first use, so that `sfpjax --help` waits for no JAX and `solve` for no xarray.
_HOMES = {
    "Problem": "_problem",
    "Solution": "_solution",
    "SplitEquality": "_problem",
    "Status": "_solution",
    "solve": "_solve",
    "unroll": "_unroll",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'sfpjax' has no attribute {name!r}")
        module = import_module(f"sfpjax.{_HOMES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

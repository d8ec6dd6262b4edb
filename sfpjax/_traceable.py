"""The setting in which a user's function is traced."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def users_code(name: str) -> Iterator[None]:
    """Ask for products in full precision, and name the function and the remedy if JAX cannot trace it."""
    try:
        with jax.default_matmul_precision("highest"):
            yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} must use jax.numpy: NumPy, SciPy, and Python's if, max and float cannot be traced."
        ) from error

"""A plain message for a user's function that JAX cannot trace."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def needs_jax(name: str) -> Iterator[None]:
    """Name the function, and the remedy, if the block asks a traced array for its values."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} must use jax.numpy: NumPy, SciPy, and Python's if, max and float cannot be traced."
        ) from error

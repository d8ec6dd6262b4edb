"""Norms where the squares leave the range of the numbers."""

import jax
import numpy as np
import pytest

from sfpjax.methods.toolkit import norm


@pytest.mark.parametrize("n", [3, 40, 500])
@pytest.mark.parametrize(("dtype", "power"), [(np.float32, 30), (np.float64, 250)])
def test_each_member_of_a_batch_gets_its_own_norm_and_slope(n, dtype, power, rng):
    direction, sizes = rng.normal(size=n), np.array([10.0**-power, 0, 1, 10.0**power])
    batch = np.outer(sizes, direction / np.linalg.norm(direction)).astype(dtype)
    both = jax.jit(jax.vmap(jax.value_and_grad(norm)))
    values, slopes = both(batch)
    np.testing.assert_allclose(values, sizes, rtol=1e-5)
    np.testing.assert_allclose(slopes, np.outer(sizes > 0, batch[2]), rtol=1e-4)
    assert both(batch[[2, 2, 2, 2]])[0][2] == values[2]

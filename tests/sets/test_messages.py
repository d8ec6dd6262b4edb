"""What sets say: their errors and their printed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sfpjax import sets

NAN, INF = np.nan, np.inf
X = np.ones(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sets.Ball(0, -1), "Ball's radius must be at least 0; got -1"),
        (lambda: sets.Ball(0, NAN), "Ball's radius must not be NaN"),
        (lambda: sets.Ball(0, [1, 2]), "Ball's radius must be one number"),
        (lambda: sets.Ball(0, 1j), "Ball's radius must be real"),
        (lambda: sets.Ball([0, INF], 1), "Ball's center must be finite; got inf at index 1"),
        (lambda: sets.Ball([[0], [1, 2]], 1), "Ball's center must be a rectangular array"),
        (lambda: sets.Ball(np.zeros((3, 1)), 1).project(X), r"center has shape \(3, 1\), and must .* \(3,\)"),
        (lambda: sets.Box([0, 2], 1), "Box is empty: it needs lower ≤ upper.*got 2.0 and 1.0 at index 1"),
        (lambda: sets.Box(INF, INF), "Box is empty"),
        (lambda: sets.Box(0, [1, NAN]), "Box's upper must not be NaN"),
        (lambda: sets.Box([0, 0], X), "Box's lower and upper must have one shape"),
        (lambda: sets.Box(np.ma.masked_equal([0, 1], 1)), "Box's lower has masked entries"),
        (lambda: sets.HalfSpace([0, 0], -1), "HalfSpace is empty: its normal is zero"),
        (lambda: sets.HalfSpace(X, -INF), "HalfSpace is empty"),
        (lambda: sets.HalfSpace(X, X), "HalfSpace's offset must be one number"),
        (lambda: sets.Hyperplane([0, 0], 1), "Hyperplane is empty"),
        (lambda: sets.Hyperplane([NAN], 1), "Hyperplane's normal must be finite"),
        (lambda: sets.Slab(X, 2, 1), "Slab is empty"),
        (lambda: sets.Point(NAN), "Point's value must be finite"),
        (lambda: sets.L1Ball(0, -1), "L1Ball's radius"),
        (lambda: sets.Simplex(-1), "Simplex's total"),
        (lambda: sets.Simplex(INF), "Simplex's total"),
        (lambda: sets.NuclearBall(-1), "NuclearBall's radius"),
        (lambda: sets.NuclearBall(1).project(X), "it holds matrices"),
        (lambda: sets.PSDCone().project(np.ones((2, 3))), "it holds square matrices"),
        (lambda: sets.SecondOrderCone().project(np.eye(2)), "it holds vectors"),
        (lambda: sets.Affine(X, 1), "Affine's matrix must have rows and columns"),
        (lambda: sets.Affine(np.eye(2), X), r"Affine's rhs must have shape \(2,\)"),
        (lambda: sets.Affine([[1, 1], [1, 1]], [1, 2]), "Affine is empty"),
        (lambda: sets.Affine([[1, 0], [0, 1e-12], [0, 1e-12]], [1, 1e-12, 2e-12]), "Affine is empty"),
        (lambda: sets.Affine([[1, 0], [0, 0]], [1, 1e-20]), "Affine is empty"),
        (lambda: sets.Affine(np.eye(2), 0).project(X), "has 2 columns, and must have 3"),
        (lambda: sets.Ellipsoid(0, X), "Ellipsoid's matrix must be square"),
        (lambda: sets.Ellipsoid(0, np.diag([1, -2])), "semidefinite; it has the eigenvalue -2"),
        (lambda: sets.Ellipsoid(0, np.eye(2)).project(X), "is 2 × 2, and must be 3 × 3"),
        (lambda: sets.Product([sets.Box(0, 1)]), "Product needs sizes: set 0"),
        (lambda: sets.Product([sets.Space()] * 2, 3), "needs a list of as many sizes"),
        (lambda: sets.Product([sets.Space()], [0]), "Product's sizes must be a positive integer"),
        (lambda: sets.Product([sets.Point(X)], [2]), "Product's set 0 does not fit its block"),
        (lambda: sets.Product([sets.Space()], [2]).project(X), "add up to 2, and must add up to 3"),
        (lambda: sets.Custom(lambda x: x[0]).project(X), "Custom's project must return the shape of x"),
        (lambda: sets.LevelSet(jnp.sum, -1), "LevelSet's strong_convexity"),
        (lambda: sets.LevelSet(jnp.sum, args=NAN), "LevelSet's args must not be NaN"),
        (lambda: sets.LevelSet(lambda x: x).violation(X), "LevelSet's fn must return one real number"),
        (lambda: sets.LevelSet(jnp.sum, subgradient=jnp.sum).relax(X), "subgradient must have the shape of x"),
    ],
)
def test_nonsense_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sets.Ball("0", 1), "Ball's center must be a number or an array of numbers"),
        (lambda: sets.Box(0, None), "Box's upper must be a number or an array of numbers"),
        (lambda: sets.Product(sets.Space()), "Product takes a list"),
        (lambda: sets.Custom(X), "Custom's project must be a function"),
        (lambda: jax.jit(sets.Custom(np.sort).project)(X), "Custom's project must use jax.numpy"),
        (lambda: sets.LevelSet(np.linalg.norm).violation(X), "LevelSet's fn must use jax.numpy"),
        (lambda: jax.jit(sets.LevelSet(max).violation)(X), "LevelSet's fn must use jax.numpy"),
        (lambda: sets.LevelSet(jnp.sum).project(X), r"no projection.*relax"),
    ],
)
def test_the_wrong_kind_of_thing_is_refused_by_name(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_sets_can_be_built_from_traced_and_from_concrete_data_under_jit():
    concrete = jnp.array(1.0)

    def build(t):
        return [
            [sets.Ball(v, v), sets.Box(-v, v), sets.Slab(X, 0, v), sets.Simplex(v), sets.LevelSet(jnp.sum, v)]
            for v in (t, concrete)
        ]

    traced, fixed = jax.jit(build)(2.0)
    assert traced[0].radius == 2 and fixed[0].radius == 1


@pytest.mark.parametrize(
    ("convex", "text"),
    [
        (sets.Space(), "Space()"),
        (sets.Box(0), "Box(lower=0, upper=inf)"),
        (sets.Ball([1, 2.5], 3), "Ball(center=[1, 2.5], radius=3)"),
        (sets.Affine(np.eye(9), np.ones(9)), "Affine(matrix=float64[9, 9], rhs=float64[9])"),
        (sets.LevelSet(jnp.sum), "LevelSet(fn=sum)"),
        (sets.LevelSet(jnp.dot, 2, args=X), "LevelSet(fn=dot, strong_convexity=2, args=([1, 1, 1],))"),
        (sets.Product([sets.Space(), sets.PSDCone()], [2, (3, 3)]), "Product([Space(), PSDCone()], sizes=[2, (3, 3)])"),
    ],
)
def test_sets_print_on_one_line(convex, text):
    assert repr(convex) == str(convex) == text

"""Whatever reads a traced program looks inside what it can, and takes the safe way with the rest."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from batches import assert_as_solve, compilations, plan_of
from jax import lax
from jax._src import config
from jax.experimental import sparse
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

import sfpjax as sfp
from sfpjax._engine._pools._sizes import Layout
from sfpjax._tracing import Program
from sfpjax.methods import CQ, Method
from sfpjax.sets import Box, Custom, LevelSet, Point, Space

STARTS = np.array([[10.0], [7.0], [0.5]])


def made_up(fn):
    """A primitive that no JAX knows, which computes `fn(x, **params)`."""
    primitive = Primitive("made_up")
    primitive.def_abstract_eval(lambda x, **params: x)
    mlir.register_lowering(primitive, mlir.lower_fun(fn, multiple_results=False), cacheable=False)
    batching.primitive_batchers[primitive] = lambda args, axes, **params: (
        jax.vmap(lambda x: fn(x, **params), axes[0])(args[0]),
        0,
    )
    return primitive


def cube_root(volume):
    def newton(f, guess):
        return lax.fori_loop(0, 40, lambda _, r: r - f(r) / (3 * r**2), guess)

    return lax.custom_root(lambda r: r**3 - volume, 3.0, newton, lambda g, y: y / g(1.0))


def by_custom_root(bound):
    return lambda x: jnp.minimum(x, cube_root(bound[0] ** 3))


def by_searchsorted(bound):
    return lambda x: jnp.minimum(x, jnp.searchsorted(jnp.arange(3.0), 1.0, side={1: "left", 2: "right"}[bound[0]]))


def by_custom_vjp(bound):
    def project(x):
        with config.custom_vjp3(True):
            clip = jax.custom_vjp(lambda x: jnp.minimum(x, bound[0]))
            clip.defvjp(lambda x: (clip(x), None), lambda _, change: (change,))
            return clip(x)

    return project


def by_a_callback(bound):
    def clip(x):
        return np.minimum(x, bound[0])

    return lambda x: jax.pure_callback(clip, x, x, vmap_method="sequential")


def by_a_made_up_primitive(bound):
    primitive = made_up(lambda x: jnp.minimum(x, bound[0]))
    return lambda x: primitive.bind(x)


def by_a_made_up_parameter(bound):
    class Limit:
        def __repr__(self):
            return "Limit"

    primitive, limit = made_up(lambda x, limit: jnp.minimum(x, bound[0])), Limit()
    return lambda x: primitive.bind(x, limit=limit)


READABLE = [by_custom_root, by_searchsorted, by_custom_vjp, by_a_callback]
OPAQUE = [by_a_made_up_primitive, by_a_made_up_parameter]


@pytest.mark.slow
@pytest.mark.sample("by_custom_root", "by_custom_vjp", "by_a_made_up_primitive")
@pytest.mark.parametrize("make", READABLE + OPAQUE)
def test_a_changed_function_gets_a_new_answer_and_no_old_checkpoint(make, tmp_path, caplog):
    bound = [2.0]
    problem = sfp.Problem(np.eye(1), Custom(make(bound)), Space())

    def sweep(folder):
        return sfp.sweep(problem, CQ(1.0), {"x0": STARTS}, tol=1e-9, keep_x=True, checkpoint=folder)

    assert sfp.solve(problem, CQ(1.0), STARTS[0], tol=1e-9).x == pytest.approx([2])
    first = sweep(tmp_path)
    assert ("cannot be resumed" in caplog.text) == (make in OPAQUE)
    if make in READABLE:
        with compilations() as later:
            assert sweep(tmp_path).identical(first)
        assert not later

    bound[0] = 1.0
    assert sfp.solve(problem, CQ(1.0), STARTS[0], tol=1e-9).x == pytest.approx([1])
    np.testing.assert_allclose(sweep(None).x[:, 0], [1, 1, 0.5])
    stored = {file: file.read_bytes() for file in tmp_path.glob("chunk-*")}
    with pytest.raises(ValueError, match="cannot tell it from another" if make in OPAQUE else "another sweep"):
        sweep(tmp_path)
    assert stored == {file: file.read_bytes() for file in tmp_path.glob("chunk-*")} != {}


@pytest.mark.slow
def test_a_changed_derivative_rule_is_noticed():
    slope = [1.0]

    @jax.custom_jvp
    def level(x):
        return x[0] - 1

    level.defjvp(lambda primals, tangents: (level(*primals), slope[0] * tangents[0][0]))
    problem = sfp.Problem(np.eye(1), LevelSet(lambda x: level(x)), Space())
    for slope[0], expected in [(1.0, 1.0), (2.0, 5.5)]:
        assert sfp.solve(problem, CQ(1.0), STARTS[0], max_steps=1).x == pytest.approx([expected])


def test_a_known_primitive_with_an_unknown_parameter_is_opaque():
    traced = jax.make_jaxpr(jnp.sin)(1.0).jaxpr
    strange = traced.replace(eqns=[traced.eqns[0].replace(params={"accuracy": object()})])
    assert [Program.of(code).operations[0].is_opaque for code in (traced, strange)] == [False, True]


@pytest.mark.slow
def test_what_users_ordinarily_write_is_not_opaque():
    matrix = sparse.BCOO.fromdense(np.eye(4))

    def ordinary(x):
        key, M = jax.random.key(0), jnp.outer(x, x) + jnp.eye(4)
        return (
            *(jax.random.normal(key, (4,)), jax.random.permutation(key, x), jax.random.gamma(key, x), matrix @ x),
            *(x.at[1].add(2), jnp.cumsum(x), jnp.fft.fft(x), jnp.convolve(x, x), jnp.interp(x, x, x), jnp.median(x)),
            *(jnp.linalg.lstsq(M, x), jnp.linalg.qr(M), jnp.linalg.eigh(M), jax.scipy.sparse.linalg.cg(M, x)),
            *(jnp.einsum("i,ij", x, M), jnp.nonzero(x, size=2), jnp.ldexp(x, 2), jax.device_put(x), lax.top_k(x, 2)),
            *(lax.map(jnp.sin, x), jax.checkpoint(jnp.sin)(x), jax.nn.softplus(x), jnp.empty(3), cube_root(x[0])),
        )

    program = Program.of(jax.make_jaxpr(ordinary)(np.ones(4)))
    assert [operation.name for operation in program.walk() if operation.is_opaque] == []


def ends_or_hangs(x):
    """A line search that never ends at the solution, x = 0."""
    return lax.while_loop(lambda t: t >= abs(x), lambda t: t / 2, jnp.ones_like(x))


HIDDEN_SEARCH = made_up(ends_or_hangs)
SEARCHES = {
    "custom_root": lambda x: lax.custom_root(lambda t: t, x, lambda _, x: ends_or_hangs(x), lambda g, y: y),
    "custom_vmap": jax.custom_batching.sequential_vmap(ends_or_hangs),
    "made_up": HIDDEN_SEARCH.bind,
}


@pytest.mark.slow
@pytest.mark.sample("custom_root", "made_up")
@pytest.mark.parametrize("name", SEARCHES)
def test_a_hidden_line_search_is_not_entered_at_a_solution(name):
    class Searching(Method):
        def step(self, state, params):
            return state.advance(state.x - SEARCHES[name](state.x[0]) * jnp.sign(state.x))

    problem, starts = sfp.Problem(np.eye(1), Space(), Point(0.0)), np.array([[0.7], [0.0], [-0.3]])
    solutions = [sfp.solve(problem, Searching(), x0, tol=1e-3) for x0 in starts]
    assert [int(solution.steps) > 0 for solution in solutions] == [True, False, True]
    assert_as_solve(sfp.sweep(problem, Searching(), {"x0": starts}, tol=1e-3, keep_x=True), solutions)
    batch = jax.vmap(lambda x0: sfp.solve(problem, Searching(), x0, tol=1e-3).steps)(starts)
    np.testing.assert_array_equal(batch, [solution.steps for solution in solutions])


@pytest.mark.slow
@pytest.mark.parametrize(("make", "is_opaque"), [(by_custom_root, False), (by_a_made_up_primitive, True)])
def test_an_opaque_operation_is_neither_batched_nor_counted(make, is_opaque):
    problem = sfp.Problem(2 * np.eye(1), Custom(make([2.0])), Box(1, 3))
    assert (plan_of(problem, CQ(), {"x0": STARTS}).sizes.layout is Layout.ALONE) == is_opaque
    (row,) = sfp.compare(problem, [CQ()], STARTS[0]).rows
    assert row.applications == (None if is_opaque else 2 * row.steps)


@pytest.mark.slow
@pytest.mark.sample("False")
@pytest.mark.parametrize("prints", [False, True])
def test_under_another_jax_a_change_that_acts_late_is_noticed(prints, tmp_path, monkeypatch):
    def sweep(late):
        def gamma(k):
            if prints:
                jax.debug.callback(lambda: None)
            return jnp.where(k < 5, 0.1, late)

        problem = sfp.Problem(np.eye(1), Space(), Point(0.0))
        return sfp.sweep(problem, CQ(gamma), {"x0": STARTS}, tol=1e-6, checkpoint=tmp_path / "now")

    with monkeypatch.context() as patch:
        patch.setattr(jax, "__version__", "0.0.1")
        first = sweep(0.5)
    shutil.copytree(tmp_path / "now", tmp_path / "then")
    np.testing.assert_array_equal(sweep(0.5).steps, first.steps)
    with pytest.raises(ValueError, match=r"end otherwise than under .*jax 0\.0\.1"):
        sweep(0.9)
    assert {file.name for file in (tmp_path / "now").iterdir()} == {file.name for file in (tmp_path / "then").iterdir()}

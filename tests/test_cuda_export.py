"""GPU readiness, as far as it can be checked without a GPU: what the CUDA lowering holds."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from batches import Landweber, ball_and_box, plan_of
from method_cases import STANDALONE, every_wrapper, fitted

import sfpjax as sfp
from sfpjax import sets
from sfpjax._engine._pools._plan import plan_for
from sfpjax.methods import Auto, DoubleProjection, LinearizedDR

METHODS = [getattr(sfp.methods, name)() for name in STANDALONE] + [Landweber(), every_wrapper(Landweber())]
PROBLEM, X0 = ball_and_box(dtype=np.float32)


def faults(fn, *args):
    """Whatever would be slow or wrong on a GPU: calls that are not CUDA's, and products that may round to TF32."""
    text = jax.export.export(jax.jit(fn), platforms=["cuda"])(*args).mlir_module()
    calls = set(re.findall(r"custom_call @([\w.$]+)", text))
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    return [call for call in calls if not call.startswith("cu")] + [p for p in products if p.count("HIGHEST") != 2]


def test_the_check_sees_a_rounded_product_and_export_refuses_a_callback():
    assert faults(jnp.matmul, PROBLEM.A.matrix, X0)
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|platform"):
        faults(lambda x: jax.pure_callback(np.sin, x, x), X0)


@pytest.mark.slow
@pytest.mark.sample("ModifiedDoubleProjection", "DouglasRachford", "Auto", "Anchored")
@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_solve_the_gradient_and_the_kernel_export(method, monkeypatch):
    def gradient(problem):
        return eqx.filter_grad(lambda p: sfp.unroll(p, method, X0, 4).x.sum())(problem)

    problem = fitted(PROBLEM, type(method).__name__)
    assert not faults(lambda problem: (sfp.solve(problem, method, X0).x, gradient(problem)), problem)
    assert not kernel_faults(problem, method, monkeypatch)


def kernel_faults(problem, method, monkeypatch):
    monkeypatch.setattr("sfpjax._engine._pools._engine.plan_for", lambda batch, *_: plan_for(batch, "gpu", None, 1))
    plan = plan_of(problem, method, {"x0": np.ones((4096, *problem.A.in_shape), np.float32)})
    data = [jax.ShapeDtypeStruct(value.aval.shape, value.aval.dtype) for value in plan.stages.share.inputs]
    return faults(lambda data, *rest: plan.kernel(*plan.share(data), *rest), data, *plan.arguments()[2:])


@pytest.mark.slow
def test_the_handover_exports_with_a_sparse_matrix():
    problem = sfp.Problem(scipy.sparse.eye_array(40, 50, dtype=np.float32), sets.Box(1, 2), sets.HalfSpace(1, 0))
    assert not faults(lambda problem: sfp.solve(problem).x, problem)


def test_the_gradient_of_solve_exports():
    assert not faults(jax.grad(lambda x0: sfp.solve(PROBLEM, LinearizedDR(), x0, max_steps=20).x.sum()), X0)


@pytest.mark.thorough
def test_every_kind_of_set_and_operator_exports(monkeypatch):
    ones, eye = np.ones(4, np.float32), np.eye(4, dtype=np.float32)
    flat = [
        *(sets.HalfSpace(ones, 1), sets.Slab(ones, 0, 1), sets.Affine(eye[:2], ones[:2]), sets.L1Ball(0, 1)),
        *(sets.Simplex(1), sets.Ellipsoid(ones, eye), sets.SecondOrderCone(), sets.LevelSet(lambda x: x @ x - 1)),
    ]
    flat.insert(1, sets.Union([sets.Sphere(0, 1), sets.Sparsity(2), sets.DoseVolume(upper=1, fraction=0.5)]))
    operator = sfp.operators.Linear(lambda x: (x @ eye).reshape(2, 2), 4)
    square = sfp.operators.Compose(operator, scipy.sparse.csr_array(eye))
    problem = sfp.Problem(square, flat, [sets.PSDCone(), sets.NuclearBall(1)])
    assert not faults(lambda problem: sfp.solve(problem, Auto()).x, problem)
    tiny = sfp.Problem(scipy.sparse.csr_array(eye), flat[-1], flat[0])
    assert not kernel_faults(tiny, DoubleProjection(), monkeypatch)


def test_nearest_and_its_gradient_export():
    assert not faults(jax.grad(lambda point: sfp.nearest(PROBLEM, point).x.sum()), X0)

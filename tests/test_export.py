"""Programs stored by `jax.export`."""

import jax
import numpy as np
import pytest
from scipy.optimize import nnls

import jaxnear as jn
from tests.catalogue import Draw, problem
from tests.oracle import objective, optimum

(BATCH,) = jax.export.symbolic_shape("batch")


def for_any_batch(M):
    return jax.ShapeDtypeStruct((BATCH, *M.shape), M.dtype)


def test_a_float32_program_with_a_fallback_exports_for_any_batch(float32):
    A, B = np.float32(Draw(0)(3, 9, 1)), np.float32(Draw(1)(9, 4))
    program = jax.export.export(jax.jit(lambda A: jn.nearest(A, jn.Nonnegative(), B=B)))(for_any_batch(A[0]))
    np.testing.assert_allclose(program.call(A)[..., 0], [nnls(B, a[:, 0])[0] for a in A], atol=1e-5)


def test_a_stored_program_takes_any_batch_and_a_constraint_and_returns_a_solution():
    A, _, sides = problem("Stochastic", sides="B")
    constraint = jn.Stochastic(axis=0) & jn.Box(0, 0.6)
    program = jax.jit(lambda A, B, constraint: jn.solve(A, constraint, B=B))
    stored = jax.export.export(program)(for_any_batch(A), for_any_batch(sides["B"]), constraint).serialize()
    targets, Bs = Draw(1)(3, *A.shape), Draw(2)(3, *sides["B"].shape)
    solution = jax.export.deserialize(stored).call(targets, Bs, constraint)
    assert isinstance(solution, jn.Solution) and solution.converged.all()
    for X, target, B in zip(solution.X, targets, Bs, strict=True):
        assert objective(X, target, B=B) == pytest.approx(optimum(constraint, target, B=B))


@pytest.mark.parametrize(("names", "given"), [("Correlation", ""), ("Toeplitz", "B")])
def test_a_gradient_exports_for_any_batch(names, given):
    A, constraint, sides = problem(names, sides=given, p=3)
    gradient = jax.jit(jax.grad(lambda A, sides: jn.nearest(A, constraint, **sides).sum()))
    exported = jax.export.export(gradient)(*jax.tree.map(for_any_batch, (A, sides)))
    assert exported.out_avals[0].shape == (BATCH, *np.shape(A))

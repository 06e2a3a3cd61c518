"""Projections by matrix products, beside NumPy's SVD."""

import re

import jax
import numpy as np
import pytest

import jaxnear as jn
from benchmarks.projections import FORMULAS
from jaxnear._linalg.by_products import cap_singular_values, newton_schulz
from tests.catalogue import Draw


def with_singular_values(values, rows, is_complex=False):
    draw = Draw(0, complex=is_complex)
    U, V = (np.linalg.qr(draw(n, len(values)))[0] for n in (rows, len(values)))
    return (U * values) @ V.conj().T, U @ V.conj().T


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex128"])
@pytest.mark.parametrize("spread", [1e-3, 0.3])
def test_newton_schulz_converges_near_the_set(dtype, spread):
    A, Q = with_singular_values(7 * np.linspace(1 - spread, 1 + spread, 20), 30, dtype == "complex128")
    X, converged = jax.jit(newton_schulz)(A.astype(dtype))
    assert converged
    np.testing.assert_allclose(X, Q, atol=20 * np.finfo(dtype).eps)


def test_an_accelerator_goes_on_from_far_away_but_gives_up_at_a_zero(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    A, Q = with_singular_values(np.geomspace(1, 1e-6, 12), 12)
    X, converged = newton_schulz(A)
    assert converged and not newton_schulz(np.diag([1.0, 2.0, 0.0]))[1]
    np.testing.assert_allclose(X, Q, atol=1e-9)


def test_a_bound_that_rounds_below_one_is_no_convergence(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    U, V = np.linalg.qr(Draw(0)(2, 40, 8, 8))[0]
    X, converged = jax.vmap(newton_schulz)(np.float32((U * np.r_[np.ones(7), 1e-5]) @ V))
    assert (abs(X.mT @ X - np.eye(8)).max(axis=(1, 2))[converged] < 1e-5).all()


def test_the_gram_matrix_is_not_trusted_far_outside_the_ball():
    near, far = (with_singular_values(np.geomspace(top, 1e-9, 8), 8)[0] for top in (3, 1e5))
    X, is_accurate = cap_singular_values(near, 1.0)
    assert is_accurate and not cap_singular_values(far, 1.0)[1]
    np.testing.assert_allclose(X, FORMULAS["spectral ball"].project(np, near), atol=1e-14)


@pytest.mark.parametrize("name", ["Orthogonal", "Rotation", "spectral ball"])
def test_a_batch_may_mix_near_far_and_mirrored_members(name):
    constraint, _, project = FORMULAS[name]
    near = FORMULAS["Rotation"].project(np, Draw(0)(9, 9)) + 1e-2 * Draw(1)(9, 9)
    mirrored, far = near * np.r_[-1, np.ones(8)], 1e4 * Draw(2)(9, 9)
    for A in map(np.stack, ([near, 1.1 * near, near.T], [near, mirrored, near.T], [near, mirrored, far])):
        np.testing.assert_allclose(jn.nearest(A, constraint), project(np, A), atol=1e-9)


@pytest.mark.parametrize("name", ["Orthogonal", "spectral ball"])
def test_on_a_gpu_every_svd_is_behind_a_branch(name):
    A = jax.ShapeDtypeStruct((5, 100, 100), "float32")
    traced = jax.jit(lambda A: jn.solve(A, FORMULAS[name].constraint)).trace(A)
    text = traced.lower(lowering_platforms=("cuda",)).as_text(dialect="hlo")
    bodies = dict(re.findall(r"^(?:ENTRY )?(\S+) \{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def always_run(body):
        called = re.findall(r"(?:to_apply|body)=([\w.]+)", body)
        return body + "".join(always_run(bodies[name]) for name in called)

    quick = always_run(bodies[re.search(r"ENTRY (\S+)", text)[1]])
    assert "gesvd" in text and " dot(" in quick and "gesvd" not in quick

"""Invalid, extreme and degenerate input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxnear as jn
from tests.catalogue import PROJECTIONS, SETS, Draw, problem
from tests.oracle import objective, violation


@pytest.mark.parametrize("name", ["Rank", "Symmetric", "NormBall", "PSD"])
def test_an_invalid_member_is_reported_and_spares_the_rest(name):
    A, constraint, sides = problem(name)
    clean = {key: np.stack([M] * 7) for key, M in {"A": A, **sides}.items()}
    spoilt = {key: M.copy() for key, M in clean.items()}
    for i, key in enumerate("AABBCC"):
        spoilt[key][i, 1, 1] = [np.nan, np.inf][i % 2]
    expected, found = (jn.solve(constraint=constraint, **arguments) for arguments in (clean, spoilt))
    assert (found.status[:6] == jn.Status.INVALID_INPUT).all() and (found.steps[:6] == 0).all()
    assert np.isnan(found.X[:6]).all() and found.converged[6]
    np.testing.assert_array_equal(found.X[6], expected.X[6])


BAD_VALUES = {
    "radius": (-1.0, lambda x: {"constraint": jn.NormBall(x)}),
    "ridge": (-1.0, lambda x: {"ridge": x}),
    "weight": (-1.0, lambda x: {"weights": jnp.ones((2, 2)).at[0, 0].set(x)}),
    "eigenvector": (0.0, lambda x: {"constraint": jn.Eigenvector(x * jnp.ones(2))}),
    "product": (np.inf, lambda x: {"constraint": jn.Product(x * jnp.ones(2), None, 1.0)}),
    "floor": (np.inf, lambda x: {"constraint": jn.PSD(x)}),
    "bound": (np.nan, lambda x: {"constraint": jn.Box(x)}),
    "init": (np.inf, lambda x: {"init": x * jnp.ones((2, 2))}),
}


@pytest.mark.parametrize("name", BAD_VALUES)
def test_a_traced_parameter_out_of_range_is_invalid(name):
    bad, arguments = BAD_VALUES[name]
    solve = jax.vmap(lambda x: jn.solve(**{"A": jnp.eye(2), "constraint": jn.Symmetric(), **arguments(x)}))
    statuses = solve(jnp.array([0.5, bad, np.nan])).status.tolist()
    assert statuses == [jn.Status.CONVERGED, jn.Status.INVALID_INPUT, jn.Status.INVALID_INPUT]


@pytest.mark.parametrize("constraint", [jn.Unconstrained(), jn.Nonnegative()], ids=repr)
def test_a_ridge_holds_when_b_vanishes(float32, constraint):
    for size in (1e-5, 1e-10, 1e-15, 1e-25):
        X = jn.nearest(np.eye(2), constraint, B=size * np.eye(2), ridge=1.0)
        np.testing.assert_allclose(X, size * np.eye(2), atol=1e-4 * size)


def test_an_answer_that_overflows_is_flagged():
    half = jn.solve(np.float16([[1000]]), jn.Unconstrained(), B=np.float16([[0.001]]))
    assert half.status == jn.Status.INVALID_INPUT
    assert jn.solve([[1e300]], jn.Unconstrained(), B=[[1e-300]]).status == jn.Status.INVALID_INPUT


@pytest.mark.parametrize("name", SETS)
def test_scaling_a_and_b_together_changes_nothing(name):
    A, constraint, sides = problem(name)
    expected = jn.solve(A, constraint, **sides)
    for scale in (1e170, 1e-170):
        found = jn.solve(scale * A, constraint, B=scale * sides["B"], C=sides["C"])
        assert found.converged and found.residual / scale == pytest.approx(expected.residual)
        np.testing.assert_allclose(found.X, expected.X, atol=1e-8)


@pytest.mark.parametrize("name", ["PSD", "Nonnegative", "Rank", "Toeplitz"])
def test_a_cone_scales_with_a(name):
    A, constraint, sides = problem(name)
    expected = jn.solve(A, constraint, **sides).X
    for scale in (1e200, 1e-200):
        found = jn.solve(scale * A, jax.tree.map(lambda x, scale=scale: scale * x, constraint), **sides)
        np.testing.assert_allclose(found.X / scale, expected, atol=1e-8)


@pytest.mark.parametrize(
    ("A", "constraint", "sides", "expected"),
    [
        ([[2, 0], [0, 0]], jn.PSD(), {}, [[2, 0], [0, 0]]),
        (-np.eye(2), jn.PSD(), {}, np.zeros((2, 2))),
        (-np.eye(2), jn.PSD(), {"B": np.eye(2)}, np.zeros((2, 2))),
        (np.zeros((2, 2)), jn.PSD(), {"B": np.eye(2)}, np.zeros((2, 2))),
        ([[-5, 0.3], [0.3, -1]], jn.Correlation(), {}, [[1, 0.3], [0.3, 1]]),
        (np.zeros((2, 2)), jn.Correlation(), {}, np.eye(2)),
        (np.zeros((2, 2)), jn.DoublyStochastic(), {}, np.full((2, 2), 0.5)),
        ([[1e30, 0], [1, 1]], jn.Stochastic(), {}, [[1, 0], [0.5, 0.5]]),
        ([[1, 2], [3, 4]], jn.Rank(0), {"B": np.eye(2)}, np.zeros((2, 2))),
        ([[1, 2], [3, 4]], jn.Rank(5), {"B": np.eye(2)}, [[1, 2], [3, 4]]),
        ([[1, 2], [3, 4]], jn.NormBall(0, 7), {"B": np.eye(2)}, np.full((2, 2), 7)),
        ([[1, 2], [3, 4]], jn.NormBall(0), {}, np.zeros((2, 2))),
        ([[-3]], jn.Correlation(), {}, [[1]]),
        ([[-3]], jn.DoublyStochastic(), {"B": [[2]]}, [[1]]),
        ([[-3]], jn.Eigenvalue(2), {"B": [[2]]}, [[2]]),
        ([[-3]], jn.Eigenvector([5], symmetric=True), {"B": [[2]]}, [[-1.5]]),
        ([[-3]], jn.Eigenvector([5]), {"B": [[2]]}, [[-1.5]]),
        ([[-3]], jn.Hankel(), {"B": [[2]]}, [[-1.5]]),
        ([[-3]], jn.SkewSymmetric(), {"B": [[2]]}, [[0]]),
        ([[-3]], jn.Trace(2), {"B": [[2]]}, [[2]]),
        (np.zeros((0, 2)), jn.Stochastic(), {"B": np.zeros((0, 1))}, [[0.5, 0.5]]),
        (np.zeros((2, 0)), jn.Nonnegative(), {"B": np.ones((2, 3))}, np.zeros((3, 0))),
        (np.zeros((0, 0)), jn.Correlation(), {}, np.zeros((0, 0))),
        (np.zeros((0, 3, 3)), jn.Correlation(), {}, np.zeros((0, 3, 3))),
    ],
    ids=lambda value: repr(value)[:16] if isinstance(value, jn.Constraint) else "",
)
def test_degenerate_problems(A, constraint, sides, expected):
    found = jn.solve(np.asarray(A, float), constraint, **sides)
    assert found.converged.all() and found.X.shape == np.shape(expected)
    np.testing.assert_allclose(found.X, expected, atol=1e-9)


def test_rows_of_length_zero_cannot_sum_to_one():
    assert jn.solve(np.zeros((2, 0)), jn.Stochastic()).status == jn.Status.INFEASIBLE


@pytest.mark.slow
@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(
    name=st.sampled_from(PROJECTIONS),
    sizes=st.tuples(*[st.integers(1, 5)] * 4),
    dtype=st.sampled_from([np.float32, np.float64]),
    cases=st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5), st.floats(-1, 1)), min_size=6, max_size=6),
)
def test_no_feasible_point_beats_a_converged_answer(name, sizes, dtype, cases):
    """Each compiled shape is tried at several ranks and scales, against points near the answer."""
    eps = np.finfo(dtype).eps
    for seed, (*ranks, exponent) in enumerate(cases):
        A, constraint, sides = problem(name, seed, ranks=ranks, **dict(zip("mnpq", sizes, strict=True)))
        scale = 10.0 ** (exponent * (170 if dtype == np.float64 else 25))
        B, C = sides.values()
        found = jn.solve(
            (scale * A).astype(dtype), constraint, B=(scale * B).astype(dtype), C=C.astype(dtype)
        )
        X, size = np.asarray(found.X, float), max(1, np.abs(found.X).max())
        assert found.X.dtype == dtype and violation(constraint, X) <= 200 * eps * size
        # With a side of zero, A alone sets the scale, and the squares of a bounded set's numbers underflow.
        underflows = 0 in ranks and scale * np.finfo(dtype).tiny ** 0.5 > eps**0.5
        underflows &= name in ("L1Ball", "NuclearBall", "PSDRange")
        assert found.converged or underflows or (name == "PSD" and size > 100)
        nearby = X + Draw(seed)(20, *X.shape) * np.geomspace(1e-4, 1, 20)[:, None, None]
        best = min(objective(rival, A, B, C) for rival in np.asarray(jn.nearest(nearby, constraint)))
        assert objective(X, A, B, C) <= best + eps**0.5 * (np.linalg.norm(A) + best)

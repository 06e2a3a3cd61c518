"""Rank, Eigenvalue, NormBall and Orthogonal against formulas, and the choice of least norm."""

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import norm, pinv, svd

import jaxnear as jn
from benchmarks.census.runner import run_problem, single
from tests.catalogue import Draw, problem
from tests.checks import assert_differentiable, assert_optimal
from tests.differences import assert_gradient, probe
from tests.oracle import violation

WIDE = {"m": 3, "n": 4, "p": 5, "q": 6}


def friedland_torokhti(A, B, C, rank):
    left, right = pinv(B, 1e-12), pinv(C, 1e-12)
    U, s, Vh = svd(B @ left @ A @ right @ C, full_matrices=False)
    return left @ (U[:, :rank] * s[:rank]) @ Vh[:rank] @ right


@pytest.mark.parametrize("name", ["Rank", "Eigenvalue", "Unconstrained"])
@pytest.mark.parametrize(("is_complex", "shape"), [(False, {}), (True, WIDE)])
def test_matches_the_friedland_torokhti_formula(name, is_complex, shape):
    for seed, ranks in enumerate([(None, None), (3, None), (3, 1), (0, 2)]):
        A, constraint, sides = problem(name, seed, complex=is_complex, ranks=ranks, **shape)
        B, C = sides.values()
        p, q = B.shape[1], len(C)
        shift = getattr(constraint, "value", 0) * np.eye(p, q)
        rank = {"Rank": 2, "Eigenvalue": p - 1, "Unconstrained": p}[name]
        expected = shift + friedland_torokhti(A - B @ shift @ C, B, C, rank)
        np.testing.assert_allclose(jn.nearest(A, constraint, **sides), expected, atol=1e-10)


def test_a_complex_eigenvalue_makes_the_problem_complex():
    X = jn.nearest(Draw(0)(3, 3), jn.Eigenvalue(1 + 2j))
    assert X.dtype == np.complex128 and violation(jn.Eigenvalue(1 + 2j), X) < 1e-14


@pytest.mark.parametrize("shape", [{}, WIDE])
def test_rank_takes_a_ridge_with_one_side(shape):
    A, constraint, sides = problem("Rank", sides="B", **shape)
    p, q = sides["B"].shape[1], A.shape[1]
    stacked = np.vstack([A, np.zeros((p, q))]), np.vstack([sides["B"], 0.5 * np.eye(p)])
    expected = friedland_torokhti(*stacked, np.eye(q), 2)
    np.testing.assert_allclose(jn.nearest(A, constraint, ridge=0.25, **sides), expected, atol=1e-12)
    assert_differentiable(A, constraint, {**sides, "ridge": 0.25})


def test_the_units_of_the_unknowns_do_not_decide_the_rank(float32):
    draw, units = Draw(0), np.geomspace(1, 1e9, 4)
    B, X = draw(20, 4), draw(4, 2)
    found = jn.nearest(B @ X, jn.Unconstrained(), B=B * units)
    np.testing.assert_allclose(found * units[:, None], X, atol=1e-5)


@pytest.mark.parametrize("spare", [1e3, 1.0])
def test_a_ball_returns_the_minimiser_of_least_norm(spare):
    """The radius leaves `spare` for the part of the centre that B and C cannot see."""
    A, _, sides = problem("NormBall", **WIDE)
    B, C = sides.values()
    center, fitted = Draw(1)(5, 6), pinv(B) @ A @ pinv(C)
    unseen = center - pinv(B) @ B @ center @ C @ pinv(C)
    ball = jn.NormBall(np.hypot(norm(fitted + unseen - center), spare), center)
    expected = fitted + unseen * max(1 - spare / norm(unseen), 0)
    np.testing.assert_allclose(jn.nearest(A, ball, **sides), expected, atol=1e-10)
    assert_gradient(lambda point: probe(jn.nearest(point[0], point[1], **point[2])), (A, ball, sides))


@pytest.mark.parametrize("name", ["Unconstrained", "Rank", "NormBall"])
def test_the_least_norm_choice_is_differentiable_in_wide_b_and_c(name):
    A, constraint, sides = problem(name, **WIDE)
    assert_gradient(lambda point: probe(jn.nearest(point[0], constraint, **point[1])), (A, sides))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Unconstrained", "NormBall", "Symmetric", "Product", "PSD", "Circulant"])
@pytest.mark.parametrize("given", ["B", "BC"])
def test_a_ridge_matches_cvxpy(name, given):
    for seed, ranks in enumerate([(None, None), (2, 2)]):
        A, constraint, sides = problem(name, seed, sides=given, ranks=ranks)
        assert_optimal(A, constraint, ridge=0.3, **sides)


def test_orthogonal_matches_scipy_on_either_side():
    draw = Draw(0, complex=True)
    A, B = draw(6, 3), draw(6, 3)
    expected = scipy.linalg.orthogonal_procrustes(B, A)[0]
    np.testing.assert_allclose(jn.nearest(A, jn.Orthogonal(), B=B), expected, atol=1e-13)
    np.testing.assert_allclose(jn.nearest(A.T, jn.Orthogonal(), C=B.T), expected.T, atol=1e-13)
    np.testing.assert_allclose(jn.nearest(A, jn.Orthogonal()), scipy.linalg.polar(A)[0], atol=1e-13)
    assert_differentiable(A, jn.Orthogonal(), {"B": B})
    assert_differentiable(A, jn.Orthogonal(), {})


@pytest.mark.parametrize(
    ("constraint", "arguments", "words"),
    [
        (jn.Rank(1), {"method": "dykstra"}, "not convex"),
        (jn.Eigenvalue(1), {"B": np.eye(3), "ridge": 1.0}, "ridge"),
        (jn.Eigenvalue(1), {"weights": np.ones((3, 3))}, r"Rank\(n - 1\)"),
        (jn.Rank(1) & jn.Nonnegative(), {}, "may meet one of.*Nuclear"),
        (jn.Rank(1) & jn.PSD() & jn.Toeplitz(), {}, "may meet one of"),
        (jn.Rank(1) & jn.Circulant(), {}, "may meet one of"),
        (jn.Rank(2) & jn.SkewSymmetric(), {}, "may meet one of"),
        (jn.Rank(1) & jn.Symmetric(), {"B": np.eye(3)}, "`Rank & PSD` takes them"),
        (jn.Rank(1) & jn.PSD(0, 1), {"B": np.eye(3)}, "max_eigenvalue"),
        (jn.Rank(1) & jn.Hankel(), {"C": np.eye(3)}, "Use `weights`"),
    ],
)
def test_a_problem_without_a_method_is_refused(constraint, arguments, words):
    with pytest.raises(ValueError, match=words):
        jax.jit(lambda A: jn.solve(A, constraint, **arguments))(np.eye(3))


@pytest.mark.parametrize("is_jitted", [False, True])
def test_two_ill_conditioned_sides_in_float32_are_factorised_in_float64(float32, is_jitted):
    """A large offset in each leaves κ(B) κ(C) near 1e9, where a circulant fit in float32 is 100% off."""
    arguments, reference = single("circulant_two_sided", "float32", 4, 32)
    solution = (jax.jit(jn.solve) if is_jitted else jn.solve)(**arguments)
    assert solution.converged and norm(solution.X - reference.X) <= 0.05 * norm(reference.X)
    assert not jn.solve(**arguments, fallback=False).converged


@pytest.mark.parametrize("case", [("unconstrained_wide_ridge", 8), ("ball", 7), ("toeplitz", 46)], ids=str)
def test_a_doubtful_closed_form_and_its_gradient_come_from_float64(case):
    verdict = run_problem(case[0], "float32", 5, case[1])
    assert verdict.right and not verdict.gradient_faults and not verdict.gradient_nan


@pytest.mark.parametrize("case", [("unconstrained_two_sided", 17), ("product", 7)], ids=str)
def test_what_float32_cannot_resolve_is_right_or_flagged(case):
    verdict = run_problem(case[0], "float32", 4, case[1])
    assert verdict.oracle_failure is None and not verdict.wrong and not verdict.gradient_faults

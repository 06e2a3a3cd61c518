"""A square X from few snapshots, which an eager call solves in their span."""

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import norm

import jaxnear as jn
from tests.catalogue import Draw


def hermitian_fit(A, C, sign=1, ridge=0.0):
    """Return the X of least norm with X G + G X = A Cᴴ ± C Aᴴ, where G = C Cᴴ + ridge·I."""
    values, V = np.linalg.eigh(C @ C.conj().T)
    sums, right = values + values[:, None] + 2 * ridge, V.conj().T @ A @ C.conj().T @ V
    return V @ np.where(sums > 1e-9, (right + sign * right.conj().T) / sums, 0) @ V.conj().T


@pytest.mark.parametrize(
    ("constraint", "sign", "is_complex", "ridge"),
    [(jn.Symmetric(), 1, False, 0.0), (jn.SkewSymmetric(), -1, False, 0.3), (jn.Hermitian(), 1, True, 0.0)],
    ids=["Symmetric", "SkewSymmetric", "Hermitian"],
)
def test_a_symmetry_gives_the_minimiser_of_least_norm_on_either_side(constraint, sign, is_complex, ridge):
    A, C = Draw(0, complex=is_complex)(2, 70, 5)
    wanted, solution = hermitian_fit(A, C, sign, ridge), jn.solve(A, constraint, C=C, ridge=ridge)
    assert solution.converged and solution.residual == pytest.approx(norm(A - wanted @ C))
    np.testing.assert_allclose(solution.X, wanted, atol=1e-12)
    np.testing.assert_array_equal(solution.X, sign * solution.X.conj().T)
    np.testing.assert_allclose(jn.nearest(A.T, constraint, B=C.T, ridge=ridge), wanted.T, atol=1e-12)


@pytest.mark.parametrize("constraint", [jn.Orthogonal(), jn.Rotation()], ids=str)
def test_an_orthogonal_x_fits_as_well_as_scipys(constraint):
    A, B = Draw(0)(2, 5, 70)
    X = np.asarray(jn.nearest(A, constraint, B=B))
    assert norm(A - B @ X) == pytest.approx(norm(A - B @ scipy.linalg.orthogonal_procrustes(B, A)[0]))
    np.testing.assert_allclose(X.T @ X, np.eye(70), atol=1e-13)
    assert isinstance(constraint, jn.Orthogonal) or np.linalg.det(X) > 0


def test_variables_in_different_units_leave_the_null_space_alone(float32):
    A, C = Draw(0)(2, 30, 4)
    C *= np.logspace(0, 2, 30)[:, None]
    np.testing.assert_allclose(jn.nearest(A, jn.Symmetric(), C=C), hermitian_fit(A, C), atol=1e-6)


def test_repeated_or_invalid_snapshots_are_solved_as_given():
    A, C = Draw(0)(2, 70, 5)
    C[:, 1] = C[:, 0]
    np.testing.assert_allclose(jn.nearest(A, jn.Symmetric(), C=C), hermitian_fit(A, C), atol=1e-12)
    A[3, 3] = np.nan
    assert jn.solve(A, jn.Symmetric(), C=Draw(1)(70, 5)).status == jn.Status.INVALID_INPUT

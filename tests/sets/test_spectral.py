"""Sets that map singular values or eigenvalues, and their derivatives where those are tied."""

import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxnear as jn
from tests.catalogue import Draw
from tests.checks import assert_differentiable, assert_optimal
from tests.differences import assert_gradient, probe


@pytest.mark.parametrize(
    "constraint",
    [jn.NormBall(1.5, norm=norm) for norm in (jn.Spectral(), 0.4 * jn.Nuclear(), jn.Schatten(3))]
    + [jn.PSD(0.5, 2.5)],
    ids=repr,
)
def test_the_derivative_is_right_at_ties(constraint):
    Q = np.linalg.qr(Draw(0)(5, 5))[0]
    both = jax.jit(jax.value_and_grad(lambda point: probe(jn.nearest(*point))))
    for values in ([3, 3, 1, 1, 0.2], [2, 2, 2, 2, 2], [3, 3, 0, 0, 0]):
        assert_gradient(None, ((Q * values) @ Q.T, constraint), compiled=both)


def test_a_spectral_ball_matches_cvxpy():
    draw = Draw(0, complex=True)
    assert_optimal(
        9 * draw(6, 5), jn.NormBall(0.5, draw(3, 4), 2 * jn.Spectral()), B=draw(6, 3), C=draw(4, 5)
    )


def test_a_rotation_aligns_mirrored_and_coplanar_points_as_scipy_does():
    points, turn = Draw(0)(9, 3) * [3, 2, 1], Rotation.from_rotvec([1, 2, 3]).as_matrix()
    flat = points * [1, 1, 0]
    for B, A in [
        (points, points @ turn),
        (points, -points @ turn),
        (flat, flat @ turn),
        (flat, -flat @ turn),
    ]:
        A = A + 0.01 * Draw(1)(9, 3)
        expected = Rotation.align_vectors(A, B)[0].as_matrix().T
        np.testing.assert_allclose(jn.nearest(A, jn.Rotation(), B=B), expected, atol=1e-12)
    assert_differentiable(-points @ turn, jn.Rotation(), {"B": points})


def test_a_rotations_derivative_is_right_at_a_rotation_and_at_rank_two():
    both = jax.jit(jax.value_and_grad(lambda A: probe(jn.nearest(A, jn.Rotation()))))
    for values in ([1.0, 1, 1], [1.0, 1, 0], [2.0, 2, -1]):
        assert_gradient(None, Rotation.from_rotvec([1, 2, 3]).as_matrix() * values, compiled=both)
    assert np.isnan(both(np.diag([2.0, 1, -1]))[1]).any()  # a whole circle of rotations is nearest


def test_a_large_batch_of_rotations_agrees_with_the_svd(float32):
    A = Draw(0)(2000, 3, 3)
    U, s, Vh = np.linalg.svd(A)
    signs = np.where(np.arange(3) == 2, np.linalg.det(U @ Vh)[:, None], 1)
    errors = np.abs(jn.nearest(A, jn.Rotation()) - (U * signs[:, None]) @ Vh).max((1, 2))
    assert (errors <= 3e-6 * s[:, 0] / (s * signs)[:, 1:].sum(1)).all()


def test_a_rotation_must_be_square_and_real():
    with pytest.raises(ValueError, match="square"):
        jn.solve(np.ones((3, 2)), jn.Rotation())
    with pytest.raises(TypeError, match="real"):
        jn.solve(1j * np.eye(3), jn.Rotation())

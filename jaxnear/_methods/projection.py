"""Problems that are one projection."""

from jax import lax

from jaxnear._linalg.products import adjoint
from jaxnear._linalg.spectral import polar_factor
from jaxnear._methods.problem import Outcome, Request
from jaxnear._problem import Problem
from jaxnear._sets.nonconvex import Frames
from jaxnear._verifier.polar import verify_polar
from jaxnear._verifier.verdict import verify_projection


def project(problem: Problem, request: Request) -> Outcome:
    """Without B, C and weights, X is the projection of A."""
    X = problem.blocks[0]._project(problem.A) if problem.blocks else problem.A
    return Outcome(verify_projection(*lax.stop_gradient((problem, X))), X)


def procrustes(problem: Problem, request: Request) -> Outcome:
    """With ‖B X C‖ and ‖X‖ constant, X maximises ⟨Bᴴ A Cᴴ, X⟩, and so is a polar factor."""
    (frames,) = problem.blocks
    assert isinstance(frames, Frames)
    A, B, C = problem.A, problem.B, problem.C
    turned = B is not None or (C is None and len(A) < len(A.T))
    left, right = (A.T, None if B is None else B.conj()) if turned else (A, None if C is None else adjoint(C))
    Q, V = polar_factor(left, right)
    X = frames.scale * (Q.T if turned else Q)
    return Outcome(verify_polar(*lax.stop_gradient((problem, X, left, right, Q, V))), X)

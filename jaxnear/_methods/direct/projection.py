"""Problems that are one projection."""

from jax import Array

from jaxnear._linalg.coordinates import Scaling
from jaxnear._linalg.products import adjoint
from jaxnear._linalg.spectral import polar_factor
from jaxnear._methods.interface import Method, Outcome, Proposal
from jaxnear._verifier.certificates import Polar, Projected
from jaxnear._verifier.verdict import Verdict


class DirectProjection(Method):
    """Without B, C and weights, X is the projection of A."""

    def propose(self, state: None, running: Array) -> Proposal:
        A, blocks = self.live.A, self.live.blocks
        X = blocks[0]._prox(Scaling()).at(1.0)(A) if blocks else A
        return Proposal(Projected(X), details=X)

    def conclude(self, state: None, details: Array, verdict: Verdict) -> Outcome:
        return Outcome(X=details)


class Procrustes(DirectProjection):
    """With ‖B X C‖ and ‖X‖ constant, X maximises ⟨Bᴴ A Cᴴ, X⟩, and so is a polar factor."""

    def propose(self, state: None, running: Array) -> Proposal:
        A, B, C, (form,) = self.live.A, self.live.B, self.live.C, self.live.forms
        if turned := B is not None or (C is None and len(A) < len(A.T)):
            left, right = A.T, None if B is None else B.conj()
        else:
            left, right = A, None if C is None else adjoint(C)
        Q, V = polar_factor(left, right, form.proper)
        X = form.scale * (Q.T if turned else Q)
        return Proposal(Polar(X, left, right, Q, V), details=X)

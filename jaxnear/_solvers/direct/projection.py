"""Problems that are one projection."""

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._driver.method import Method, Outcome, Proposal
from jaxnear._jax.rules import with_shortcut
from jaxnear._linalg.coordinates import Scaling
from jaxnear._linalg.spectral import nearest_isometry, polar_factor
from jaxnear._linalg.spectral_map import Clamp, Strongest, spectral_map
from jaxnear._sets import forms
from jaxnear._sets.block import Block
from jaxnear._verifier.certificates import Polar, Projected
from jaxnear._verifier.verdict import Verdict


def _project(operands: tuple[Block, Array]) -> Array:
    return operands[0]._prox(Scaling()).at(1.0)(operands[1])


_project_quickly = with_shortcut(_project, lambda operands: operands[0]._shortcut(operands[1]))


class DirectProjection(Method):
    """Without B, C and weights, X is the projection of A."""

    def propose(self, state: None, running: Array) -> Proposal:
        A, blocks = self.live.A, self.live.blocks
        project = _project_quickly if blocks and blocks[0]._has_shortcut else _project
        X = project((blocks[0], A)) if blocks else A
        return Proposal(Projected(X), details=X)

    def conclude(self, state: None, details: Array, verdict: Verdict) -> Outcome:
        return Outcome(X=details)


class SymmetricTruncation(DirectProjection):
    """A symmetric X of low rank keeps the strongest eigenvalues of A's symmetric part.

    For a complex X = Xᵀ these are the positive ones of a real matrix twice the size, whose eigenvectors hold
    the real and imaginary parts of Takagi's vectors. An SVD would lose the symmetry at a tie.
    """

    def propose(self, state: None, running: Array) -> Proposal:
        A, ((rank, _), form) = self.live.A, self.live.forms
        zero, infinity = jnp.zeros((), A.real.dtype), jnp.full((), jnp.inf, A.real.dtype)
        if not isinstance(form, forms.Ties):
            ceiling, trace = (None, None) if isinstance(form, forms.Cone) else form[1:]
            X = spectral_map(A, Strongest(rank, Clamp(zero, infinity if ceiling is None else ceiling, trace)))
        elif not jnp.iscomplexobj(A) or min(form.pattern.symmetries).conjugate:
            X = spectral_map(A, Strongest(rank, None))
        else:
            n, embedded = len(A), jnp.block([[A.real, A.imag], [A.imag, -A.real]])
            P = spectral_map(embedded, Strongest(rank, Clamp(zero, infinity, None)))
            X = lax.complex(P[:n, :n] - P[n:, n:], P[:n, n:] + P[n:, :n])
        return Proposal(Projected(X), details=X)


class Procrustes(DirectProjection):
    """With ‖B X C‖ and ‖X‖ constant, X maximises ⟨Bᴴ A Cᴴ, X⟩, and so is a polar factor."""

    def propose(self, state: None, running: Array) -> Proposal:
        (left, right, is_turned), (form,) = self.live.polar_operands(), self.live.forms
        Q, V = (
            (nearest_isometry(left, form.proper), None)
            if right is None
            else polar_factor(left, right, form.proper)
        )
        X = form.scale * (Q.T if is_turned else Q)
        return Proposal(Projected(X) if V is None else Polar(Q, V), details=X)

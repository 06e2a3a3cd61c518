"""Refinement by the verifier's own steps, which stay feasible on an affine set and so improve X."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.method import Method, Proposal
from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._verifier.certificates import Stationary
from jaxnear._verifier.verdict import Verdict


class Refining(Method):
    """Repeat X ← X − verdict.step for as long as the error is above its aim and each step halves it.

    A subclass sets `first` and `preconditioner`. Unless it says otherwise, its unknown is X.
    """

    first: Array
    preconditioner: Preconditioner
    misfit: Array | None = None  # of the minimiser, if the method knows it better than B X C − A gives it

    def certify(self, unknown: Array) -> Proposal:
        resolved = self.preconditioner.is_definite
        return Proposal(Stationary(unknown, self.preconditioner, misfit=self.misfit, resolved=resolved))

    def corrected(self, unknown: Array, details: Any, verdict: Verdict) -> Array:
        return verdict.X - verdict.step

    def first_state(self) -> tuple[Array, Array]:
        return self.first, jnp.full((), jnp.inf, self.first.real.dtype)

    def propose(self, state: tuple[Array, Array], running: Array) -> Proposal:
        return self.certify(state[0])._replace(state=state)

    def review(self, proposal: Proposal, verdict: Verdict) -> tuple[tuple[Array, Array], Array]:
        (unknown, before), now = proposal.state, jnp.max(verdict.aim_ratio)
        again = (now > 1) & (now < before / 2) & jnp.any(verdict.step != 0)
        return (self.corrected(unknown, proposal.details, verdict), now), again

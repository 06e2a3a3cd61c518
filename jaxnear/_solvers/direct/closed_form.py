"""What the closed forms with B or C share: their fallback, and iterative refinement."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.method import Handover, Method, Outcome, Proposal, Request, Stage
from jaxnear._driver.run import as_fallback
from jaxnear._jax.loop import Limits, when
from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._problem.problem import Problem
from jaxnear._verifier.certificates import Stationary
from jaxnear._verifier.sensitivity import is_sensitive
from jaxnear._verifier.verdict import Verdict


class ClosedForm(Method):
    """A formula for X, which is evaluated again in float64 if B or C is too ill-conditioned for float32.

    A subclass sets `first`, the formula's value, and `preconditioner`.
    """

    first: Array
    preconditioner: Preconditioner
    is_doubtful: Array | None = None  # `None` if there is no wider precision to turn to

    @property
    def has_full_rank(self) -> Array | bool:
        """False if a singular value was dropped as rounding. A wide B or a tall C always counts as full."""
        return self.problem.is_wide or self.preconditioner.is_definite

    def evaluate(self) -> Array:
        """Return the best value of the formula that this stage has, and set `is_doubtful`."""
        problem, limits, kind, dtype = self.problem, self.request.limits, type(self), self.request.dtype
        if not problem.widens or not problem.sides:
            return self.first
        is_doubtful = is_sensitive(problem, self.preconditioner, self.first) | jnp.logical_not(
            self.has_full_rank
        )
        self.is_doubtful = needed = is_doubtful & (limits.max_steps > 0)
        if not self.request.stage.has_fallback:
            return self.first

        def formula(problem: Problem, limits: Limits) -> Array:
            return kind(problem, Request(limits, None, dtype, False, False, Stage.WHOLE)).first

        silent = limits._replace(listener=None)
        return when(needed, lambda: as_fallback(formula, problem, silent, problem.A.size, needed), self.first)

    def kept(self, verdict: Verdict) -> Verdict:
        if self.is_doubtful is None or self.request.stage.has_fallback:
            return verdict
        return verdict.at_least(jnp.where(self.is_doubtful, jnp.inf, 0))

    def outcome(self, **fields: Any) -> Outcome:
        """An eager call goes on to the whole program if it is in doubt."""
        if self.is_doubtful is None or self.request.stage != Stage.QUICK:
            return Outcome(**fields)
        return Outcome(**fields, handover=Handover(self.is_doubtful * Stage.WHOLE.value))


class Refining(ClosedForm):
    """Repeat X ← X − verdict.step for as long as the error is above its aim and each step halves it.

    The verifier's steps stay feasible on an affine set. Unless a subclass says otherwise, its unknown is X.
    """

    misfit: Array | None = None  # of the minimiser, if the method knows it better than B X C − A gives it

    def certify(self, unknown: Array) -> Proposal:
        resolved = self.preconditioner.is_definite
        return Proposal(Stationary(unknown, self.preconditioner, misfit=self.misfit, resolved=resolved))

    def corrected(self, unknown: Array, details: Any, verdict: Verdict) -> Array:
        return verdict.X - verdict.step

    def first_state(self) -> tuple[Array, Array]:
        return self.evaluate(), jnp.full((), jnp.inf, self.first.real.dtype)

    def propose(self, state: tuple[Array, Array], running: Array) -> Proposal:
        return self.certify(state[0])._replace(state=state)

    def review(self, proposal: Proposal, verdict: Verdict) -> tuple[tuple[Array, Array], Array]:
        (unknown, before), now = proposal.state, jnp.max(verdict.aim_ratio)
        again = (now > 1) & (now < before / 2) & jnp.any(verdict.step != 0)
        if self.is_doubtful is not None:  # a step in float32 would only add rounding error to a right answer
            again &= ~(self.is_doubtful & verdict.is_right)
        return (self.corrected(unknown, proposal.details, verdict), now), again

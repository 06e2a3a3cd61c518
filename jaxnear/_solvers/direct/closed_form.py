"""What the closed forms with B or C share: their fallback, and iterative refinement."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.method import Handover, Method, Outcome, Proposal, Request, Stage
from jaxnear._driver.run import as_fallback
from jaxnear._jax.implicit import nan_unless
from jaxnear._jax.loop import Limits, when
from jaxnear._jax.node import Node, static
from jaxnear._jax.numerics import Tree, largest
from jaxnear._problem.kkt import KKTSystem
from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._problem.problem import Problem
from jaxnear._solvers.direct.derivative import OneBlock, Root
from jaxnear._verifier.certificates import Stationary
from jaxnear._verifier.sensitivity import is_sensitive
from jaxnear._verifier.verdict import Verdict


class ClosedForm(Method):
    """A formula for X, which is evaluated again in float64 if B or C is too ill-conditioned for float32.

    A subclass sets `first`, the formula's value, and `preconditioner`.
    """

    first: Array
    preconditioner: Preconditioner
    is_doubtful: Array | None = None  # of `first`

    @property
    def has_full_rank(self) -> Array | bool:
        """False if a singular value was dropped as rounding. A wide B or a tall C always counts as full."""
        return self.problem.is_wide or self.preconditioner.is_definite

    def in_doubt(self, X: Array) -> Array | None:
        """Return whether float32 may have left this X wrong, or `None` if nothing wider can be tried."""
        problem = self.problem
        if not problem.widens or not problem.sides:
            return None
        is_doubtful = is_sensitive(problem, self.preconditioner, X) | jnp.logical_not(self.has_full_rank)
        return is_doubtful & (self.request.limits.max_steps > 0)

    def evaluate(self) -> Array:
        """Return the best value of the formula that this stage has, and set `is_doubtful`."""
        self.is_doubtful = self.in_doubt(self.first)
        if self.is_doubtful is None or not self.request.stage.has_fallback:
            return self.first
        return self.retry(self.is_doubtful).result(lambda solver, _: solver.first, None, self.first)

    def retry(self, needed: Array) -> "Retry":
        return Retry(type(self), self.problem, self.request.limits._replace(listener=None), needed)

    def kept(self, verdict: Verdict) -> Verdict:
        if self.is_doubtful is None or self.request.stage.has_fallback:
            return verdict
        return verdict.at_least(jnp.where(self.is_doubtful, jnp.inf, 0))

    def outcome(self, **fields: Any) -> Outcome:
        """An eager call goes on to the whole program if it is in doubt."""
        if self.is_doubtful is None or self.request.stage != Stage.QUICK:
            return Outcome(**fields)
        return Outcome(**fields, handover=Handover(self.is_doubtful * Stage.WHOLE.value))


class Retry(Node):
    """The same method on the same problem, in float64."""

    kind: type[ClosedForm] = static()
    problem: Problem
    limits: Limits
    needed: Array

    def result(self, function: Callable[[Any, Any], Tree], operands: Any, otherwise: Tree) -> Tree:
        """Return `function(solver, operands)` if that is needed. It may close over no array."""
        kind, dtype = self.kind, self.problem.A.dtype

        def call(problem: Problem, given: tuple[Limits, Any]) -> Tree:
            return function(
                kind(problem, Request(given[0], None, dtype, False, False, Stage.WHOLE)), given[1]
            )

        arguments = call, self.problem, (self.limits, operands), self.problem.A.size, self.needed
        return when(self.needed, lambda: as_fallback(*arguments), otherwise)


class _Retrying(KKTSystem):
    """The conditions of `system`. If it `may_retry`, float64 solves them where float32 is in doubt."""

    system: OneBlock
    retry: Retry
    may_retry: bool = static()

    def matrix(self, root: Root, problem: Problem) -> Array:
        return self.system.matrix(root, problem)

    def reaction(self, root: Root, problem: Problem) -> Array:
        return self.system.reaction(root, problem)

    def conditions(self, root: Root, data: Problem) -> Root:
        return self.system.conditions(root, data)

    def solve(self, rhs: Root) -> Root:
        found, dtype = self.system.solve(rhs), rhs[0].dtype
        needed = self.retry.needed | ~jnp.isfinite(largest(found))
        if not self.may_retry:
            return nan_unless(~needed | (largest(rhs) == 0), found)
        retry = self.retry._replace(needed=needed & (self.retry.limits.max_steps > 0))
        return retry.result(lambda solver, rhs: solver.system_at(None).solve(rhs, dtype), rhs, found)


class Refining(ClosedForm):
    """Repeat X ← X − verdict.step for as long as the error is above its aim and each step halves it.

    The verifier's steps stay feasible on an affine set. Unless a subclass says otherwise, its unknown is X.
    """

    misfit: Array | None = None  # of the minimiser, if the method knows it better than B X C − A gives it

    def certify(self, unknown: Array) -> Proposal:
        resolved = self.preconditioner.is_definite
        return Proposal(Stationary(unknown, self.preconditioner, misfit=self.misfit, resolved=resolved))

    def system_at(self, details: Any) -> OneBlock:
        """Return the conditions at the answer with these details, or at the formula's value for `None`."""
        raise NotImplementedError

    def conditions(self, details: Any, is_doubtful: Array | None) -> KKTSystem:
        """Return the same, with a fallback for the linear solve."""
        if is_doubtful is None:
            return self.system_at(details)
        return _Retrying(self.system_at(details), self.retry(is_doubtful), self.request.stage.has_fallback)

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

"""What to try next when the verifier is not satisfied with the splitting's answer.

1. The splitting goes on, to a tighter tolerance. With a finisher at hand it gets one such run, and few steps.
2. The finisher starts afresh, and then once more from its own answer.
3. The splitting takes the steps that are left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Limits, Progress
from jaxnear._jax.numerics import epsilon, largest, norm
from jaxnear._methods.finisher import Finisher
from jaxnear._problem import Problem
from jaxnear._sets.rounding import variance_bounds
from jaxnear._verifier.attempts import tightened
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Verdict

_RUNS = 2  # of the splitting, before the finisher
_FINISHES = 2
_VISIBLE = 1000  # in ε of X: a variance this large is known to a percent
_COMPARABLE = 1e-2  # of the largest entry: such a variance is known to a hundred ε


class Schedule(NamedTuple):
    """What has been tried so far."""

    tol: Array  # for the splitting's next run
    steps: Array
    runs: Array
    finishes: Array
    is_split: Array  # the latest answer is the splitting's
    stalled: Array  # rounding stopped the splitting even after its tolerance was tightened
    arrived: Array  # some method has met the caller's tolerance, or the limit of the precision
    wanting: Array  # the parts that the verifier is not satisfied with

    @classmethod
    def first(cls, limits: Limits, scales: Scales) -> "Schedule":
        zero, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
        return cls(limits.tol, zero, zero, zero, no, no, no, jnp.ones(scales.parts, bool))

    def giving_way(self, now: Array) -> "Schedule":
        """Skip the splitting's remaining runs before the finisher."""
        return self._replace(runs=jnp.where(now, _RUNS, self.runs))

    def is_spent(self, limits: Limits) -> Array:
        """Return whether the splitting can do no more."""
        return self.stalled | (self.steps >= limits.max_steps)

    def may_finish(self, limits: Limits, finisher: Finisher | None) -> Array:
        return (finisher is not None) & (self.finishes < _FINISHES) & (limits.tol > 0)

    def knows_face(self, verdict: Verdict, problem: Problem) -> Array:
        """Return whether no kink is within the error, or only one that this precision cannot place.

        A small variance has kinks that are clear on its own scale, but blurred or hidden by the large ones.
        """
        X, variances = verdict.X, variance_bounds(problem.blocks, verdict.X)
        variance = jnp.inf if variances is None else jnp.min(variances)
        unplaceable = (self.stalled | (self.finishes > 0)) & (variance > _COMPARABLE * largest(X))
        unplaceable &= verdict.is_balanced
        return (variance > _VISIBLE * epsilon(X) * norm(X)) & ((verdict.kink <= 1) | unplaceable)

    def overall(self, last_run: Progress) -> Progress:
        """Return the progress of all runs and finishes. Once one has arrived, the whole counts as stalled."""
        return last_run._replace(steps=self.steps, stalled=self.arrived)

    def limits(self, limits: Limits, finisher: Finisher | None, running: Array) -> Limits:
        """Return the limits of the splitting's next run."""
        last = jnp.where(self.stalled | ~running, 0, limits.max_steps)
        if finisher is not None:
            early = jnp.where((self.runs < _RUNS) & (self.finishes == 0), finisher.patience, 0)
            last = jnp.where(self.may_finish(limits, finisher), jnp.minimum(last, early), last)
        return limits._replace(tol=self.tol, max_steps=jnp.maximum(last - self.steps, 0), taken=self.steps)

    def after_splitting(
        self, progress: Progress, limits: Limits, finisher: Finisher | None, running: Array
    ) -> tuple["Schedule", Array]:
        """Also return the parts that need the finisher now."""
        ran = progress.steps > 0
        arrived, steps = ran & progress.has_arrived(self.tol), self.steps + progress.steps
        due = running & ~arrived & ~progress.infeasible & self.may_finish(limits, finisher)
        schedule = self._replace(
            steps=steps,
            runs=self.runs + ran,
            is_split=ran,
            stalled=self.stalled | (progress.stalled & (self.runs > 0)),
            arrived=self.arrived | arrived,
        )
        return schedule, due & (steps < limits.max_steps) & self.wanting

    def after_finishing(self, needed: Array, steps: Array, limits: Limits) -> "Schedule":
        used = jnp.any(needed)
        steps = self.steps + jnp.where(used, steps, 0)
        arrived = self.arrived | (used & (steps < limits.max_steps))
        return self._replace(
            steps=steps, finishes=self.finishes + used, arrived=arrived, is_split=self.is_split & ~used
        )

    def after_verdict(
        self,
        error_ratio: Array,
        progress: Progress,
        limits: Limits,
        finisher: Finisher | None,
    ) -> tuple["Schedule", Array]:
        """Also return whether to try again."""
        worst = jnp.max(error_ratio)
        tol = jnp.where(self.is_split, tightened(jnp.minimum(progress.optimality, self.tol), worst), self.tol)
        means = self.may_finish(limits, finisher) | ~self.stalled
        again = (worst > 1) & means & (self.steps < limits.max_steps) & ~progress.infeasible
        return self._replace(tol=tol, wanting=error_ratio > 1), again

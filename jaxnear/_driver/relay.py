"""A quick method with a fallback, for a convex least-squares problem or for its tangent.

For as long as the verifier is not satisfied:

1. the quick method runs to its tolerance, and then once to a tighter one, within a budget of steps;
2. the fallback takes the parts of X that were refused, as many times as it has `attempts`;
3. the quick method takes the steps that are left, since it may still converge or prove the set empty.

Without a fallback there is only step 3. A quick method that does not `resume` gives one answer, before step
2.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.fallback import Fallback, fall_back
from jaxnear._driver.goal import Candidate, Goal
from jaxnear._driver.method import Handover, Proposal, Solver, Stage
from jaxnear._jax.loop import Limits, Progress
from jaxnear._jax.numerics import select
from jaxnear._verifier.verdict import Verdict, tightened

_RUNS = 2  # of the quick method, before the fallback


class Tally(NamedTuple):
    """What has been tried so far."""

    tol: Array  # for the quick method's next run
    steps: Array
    runs: Array  # of the quick method
    fallbacks: Array
    is_quick: Array  # the latest answer is the quick method's
    stalled: Array  # rounding stopped the quick method even after its tolerance was tightened
    arrived: Array  # one of the methods has met the caller's tolerance, or the limit of the precision
    wanting: Array  # the parts that the verifier has not accepted


class RelayState(NamedTuple):
    own: Any  # the quick method's variables
    candidate: Candidate
    progress: Progress  # of the quick method's last run
    tally: Tally

    @property
    def overall(self) -> Progress:
        """That of both methods. It is `stalled` once either has arrived, so that `has_arrived` holds."""
        return self.progress._replace(steps=self.tally.steps, stalled=self.tally.arrived)


class Relay(Solver):
    """A subclass is the quick method: it defines `begin` and `certify`, and `run` if it `resumes`."""

    resumes: ClassVar[bool] = True
    is_doubtful: Array | bool = False  # the fallback is to be tried even if the quick answer passes

    def __init__(
        self,
        goal: Goal,
        limits: Limits,
        stage: Stage,
        fallback: Fallback | None,
        given: Handover | None = None,
    ) -> None:
        self.goal, self.limits, self.stage, self.given = goal, limits, stage, given
        self.fallback = None if stage == Stage.ONLY_QUICK else fallback
        self._forgoes_fallback = stage == Stage.ONLY_QUICK and fallback is not None
        self._runs_quick = self.resumes and stage != Stage.FALLBACK
        self._runs_fallback = self.fallback is not None and stage.has_fallback
        self.repeats, self.keeps_best = self._runs_quick or self._runs_fallback, self._runs_fallback

    def begin(self) -> RelayState:
        """Return the state before the first run, or else the only quick answer. Start from `fresh`."""
        raise NotImplementedError

    def run(self, own: Any, limits: Limits, is_first: Array) -> tuple[Any, Candidate, Progress]:
        raise NotImplementedError

    def certify(self, state: RelayState, is_ready: Array | bool) -> Any:
        """Return the candidate's certificate. One that is not ready is only waiting for the fallback."""
        raise NotImplementedError

    def shortfall(self, state: RelayState, verdict: Verdict) -> Array:
        """Return each part's error over the aim if a fallback is left, and otherwise over the limit."""
        aim = jnp.where(self._may_fall_back(state.tally) | self._forgoes_fallback, verdict.aim_ratio, 0)
        return jnp.maximum(
            jnp.maximum(verdict.error_ratio, aim), jnp.where(state.tally.is_quick, verdict.kink, 0)
        )

    def kept(self, verdict: Verdict) -> Verdict:
        """With `fallback=False`, refuse every answer that the fallback would have taken."""
        if not self._forgoes_fallback:
            return verdict
        return verdict.at_least(verdict.aim_ratio)

    def fresh(self, own: Any, candidate: Candidate, **tally: Any) -> RelayState:
        zero, no, every_part = jnp.zeros((), jnp.int32), jnp.asarray(False), jnp.ones_like(candidate.resolved)
        first = Tally(self.limits.tol, zero, zero, zero, no, no, no, every_part)._replace(**tally)
        # Until it has run, an iteration is taken to have optimality 1. A method with one answer has 0.
        progress = Progress.first(first.tol)._replace(optimality=jnp.full_like(first.tol, self.resumes))
        return RelayState(own, candidate, progress, first)

    def skipping_quick(self, tally: Tally, condition: Array | bool) -> Tally:
        """Let the fallback come next, if the condition holds."""
        return tally._replace(runs=jnp.where(condition, _RUNS, tally.runs))

    def is_spent(self, tally: Tally) -> Array:
        """Return whether the quick method can do no more."""
        return tally.stalled | (tally.steps >= self.limits.max_steps)

    def first_state(self) -> RelayState:
        state = self.begin()
        if self.given is None:
            return state
        _, candidate, wanting, steps = self.given
        assert candidate is not None and wanting is not None and steps is not None
        return state._replace(candidate=candidate, tally=state.tally._replace(wanting=wanting, steps=steps))

    def propose(self, state: RelayState, running: Array) -> Proposal:
        is_due = running
        if self._runs_quick:
            state, is_due = self._after_quick(state, running)
        needed = is_due & self._may_fall_back(state.tally) & state.tally.wanting
        if self._runs_fallback:
            state = self._after_fallback(state, needed)
        is_ready = self._runs_fallback or self.fallback is None or ~needed
        # The misfit has the size of A, and the verdict has its own.
        kept = (
            state._replace(candidate=state.candidate._replace(misfit=jnp.int32(0)))
            if self.keeps_best
            else None
        )
        return Proposal(self.certify(state, is_ready), state, kept, state.tally.arrived)

    def review(self, proposal: Proposal, verdict: Verdict) -> tuple[RelayState, Array]:
        state, tally = proposal.state, proposal.state.tally
        shortfall, may_fall_back = self.shortfall(state, verdict), self._may_fall_back(tally)
        is_doubted = self.is_doubtful & tally.is_quick & (tally.fallbacks == 0) & may_fall_back
        shortfall, tally = jnp.where(is_doubted, jnp.inf, shortfall), self.skipping_quick(tally, is_doubted)
        tol = tightened(jnp.minimum(state.progress.optimality, tally.tol), jnp.max(shortfall))
        tally = tally._replace(tol=jnp.where(tally.is_quick, tol, tally.tol), wanting=shortfall > 1)
        has_means = may_fall_back & self._runs_fallback
        if self.given is not None:  # an instance that was not handed over is final
            has_means &= tally.fallbacks > 0
        if self._runs_quick:
            has_means |= self._last_quick_step(tally) > tally.steps
        return state._replace(tally=tally), jnp.any(tally.wanting) & has_means & ~state.progress.infeasible

    def handover(self, state: RelayState, verdict: Verdict) -> Handover | None:
        """Say what an eager call does next: step 2 after `QUICK`, and step 3 after `FALLBACK`."""
        tally = state.tally
        if self.stage == Stage.QUICK and self.fallback is not None:
            wanting = tally.wanting & self._may_fall_back(tally) & ~state.progress.infeasible
            return Handover(jnp.any(wanting) * Stage.FALLBACK.value, state.candidate, wanting, tally.steps)
        if self.stage == Stage.FALLBACK:
            # The whole program may go on to step 3, or may keep a quick answer that is better than this one.
            has_more = self.resumes or tally.steps >= self.limits.max_steps
            is_open = ~(verdict.is_right & tally.arrived) & (tally.fallbacks > 0) & has_more
            return Handover(is_open * Stage.WHOLE.value)
        return None

    def _may_fall_back(self, tally: Tally) -> Array:
        if self.fallback is None:
            return jnp.asarray(False)
        takes_every_step = self.resumes and self.limits.tol == 0
        has_attempts = (tally.fallbacks < self.fallback.attempts) & (tally.steps < self.limits.max_steps)
        return has_attempts & jnp.logical_not(takes_every_step)

    def _last_quick_step(self, tally: Tally) -> Array:
        last = jnp.where(tally.stalled, 0, self.limits.max_steps)
        patience = 0 if self.fallback is None else self.fallback.patience
        budget = jnp.where((tally.runs < _RUNS) & (tally.fallbacks == 0), patience, 0)
        return jnp.where(self._may_fall_back(tally), jnp.minimum(last, budget), last)

    def _after_quick(self, state: RelayState, running: Array) -> tuple[RelayState, Array]:
        """Give the quick method the steps that are its due. Also return whether that was not enough."""
        tally = state.tally
        allowed = jnp.maximum(jnp.where(running, self._last_quick_step(tally), 0) - tally.steps, 0)
        limits = self.limits._replace(tol=tally.tol, max_steps=allowed, taken=tally.steps)
        own, candidate, progress = self.run(state.own, limits, tally.runs == 0)
        ran = progress.steps > 0
        arrived = ran & progress.has_arrived(tally.tol)
        tally = tally._replace(
            steps=tally.steps + progress.steps,
            runs=tally.runs + ran,
            is_quick=ran,
            stalled=tally.stalled | (progress.stalled & (tally.runs > 0)),
            arrived=tally.arrived | arrived,
        )
        found = own, candidate, progress
        if self._runs_fallback:  # without one, every attempt takes steps, and no older result needs keeping
            found = select(ran, found, state[:3])
        return RelayState(*found, tally), running & ~arrived & ~progress.infeasible

    def _after_fallback(self, state: RelayState, needed: Array) -> RelayState:
        assert self.fallback is not None
        tally, most, used = state.tally, self.limits.max_steps, jnp.any(needed)
        candidate, steps = fall_back(
            self.fallback, self.goal, needed, state.candidate, tally.fallbacks, most - tally.steps
        )
        steps = tally.steps + jnp.where(used, steps, 0)
        tally = tally._replace(
            steps=steps,
            fallbacks=tally.fallbacks + used,
            is_quick=tally.is_quick & ~used,
            arrived=tally.arrived | (used & (steps < most)),
        )
        return state._replace(candidate=candidate, tally=tally)

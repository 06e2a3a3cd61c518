"""The sweep as the quick method, where each independent part of X has few unknowns. It counts as one step."""

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.goal import Candidate, Goal
from jaxnear._driver.method import Memory, Method, Outcome, Request
from jaxnear._driver.relay import RelayState
from jaxnear._jax.loop import report
from jaxnear._linalg.coordinates import Scaling
from jaxnear._problem.problem import Problem
from jaxnear._solvers.active_set.derivative import FaceKKT
from jaxnear._solvers.active_set.parts import nearest_member
from jaxnear._solvers.active_set.relay import SweepRelay
from jaxnear._verifier.certificates import Stationary
from jaxnear._verifier.verdict import Verdict


class Sweep(SweepRelay, Method):
    follows_tol = True

    def __init__(self, problem: Problem, request: Request) -> None:
        Method.__init__(self, problem, request)
        goal = Goal.of(self.problem, Scaling())
        SweepRelay.__init__(self, goal, request.limits, request.stage, request.fallback, request.handover)

    def begin(self) -> RelayState:
        state, start = super().begin(), self.request.start
        if start is None or self.fallback is None:
            return state
        # A warm start makes the sweep no quicker, but it does help pivoting.
        assert self.problem.polyhedron is not None
        warm = nearest_member(self.problem.polyhedron, start.X)
        X = jnp.where(
            start.usable & state.tally.wanting & (self.limits.max_steps > 1), warm, state.candidate.X
        )
        return state._replace(candidate=state.candidate._replace(X=X))

    def certify(self, state: RelayState, is_ready: Array | bool) -> Stationary:
        X, misfit, (normal,), _, resolved, *_ = state.candidate
        return Stationary(
            X,
            self.preconditioner(state),
            ((self.problem.blocks[0], normal),),
            misfit=misfit,
            resolved=resolved,
            attained=self.is_finished(state),
        )

    def conclude(self, state: RelayState, details: RelayState | None, verdict: Verdict) -> Outcome:
        problem, X, request = self.problem, verdict.X, self.request
        kept: Candidate = (details or state).candidate
        # Where strict complementarity fails within rounding of the data, either active set is right.
        system = FaceKKT(
            problem, kept.side, (verdict.kink <= 1) | verdict.is_balanced, request.stage, request.fallback
        )
        # Checkpoints hold the splitting's layout, with a ρ for the set, the ridge and the weights.
        copies = 1 + (problem.ridge is not None) + (problem.weights is not None)
        memory, progress = Memory((X,), (jnp.ones(copies, X.dtype),)), state.overall
        if self.limits.listener is not None:
            report(self.limits.listener, progress._replace(optimality=verdict.optimality), jnp.asarray(True))
        return Outcome(None, system, (X, verdict.misfit), progress, memory, self.handover(state, verdict))

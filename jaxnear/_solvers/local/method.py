"""Which starts are tried, and in what order.

The spectral start comes first, and is enough if its minimum is proven global. Otherwise the other starts are
run, and the best is kept. Later attempts only refine that point, or move it off a saddle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._driver.method import Memory, Method, Outcome, Proposal, Request
from jaxnear._jax.loop import Progress, when, while_loop
from jaxnear._jax.mesh import alike
from jaxnear._jax.numerics import epsilon, few_roundings, largest, select
from jaxnear._manifolds.factors import Factors, Gram
from jaxnear._manifolds.interface import Manifold, Point, RankStage, Seeds, Warm
from jaxnear._manifolds.recurrences import Recurrences
from jaxnear._manifolds.stiefel import Stiefel
from jaxnear._problem.problem import Problem
from jaxnear._sets import forms
from jaxnear._solvers.local.derivative import Stationarity
from jaxnear._solvers.local.trust_region import Found, descend
from jaxnear._verifier.certificates import Local
from jaxnear._verifier.verdict import Verdict, tightened

_STEPS_PER_START = 200  # ten to thirty are usual. Only the best start is continued beyond this
_STEPS_PER_STAGE = 20  # at an intermediate rank, where the infimum may not be attained
_NUDGE = 0.01  # of the point's size: far enough from a saddle for the gradient to lead away


class _State(NamedTuple):
    best: Found
    seeds: Seeds
    next: Array  # the starts from `next` up to `end` are due. If there are none, `best` is taken further
    end: Array
    nudge: Array
    tol: Array
    steps: Array


class TrustRegion(Method):
    follows_tol = True

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        self.manifold, start = _manifold(self.problem), request.start
        self.warm = None if start is None else Warm(start.X, start.usable & (largest(start.X) > 0))

    def first_state(self) -> _State:
        manifold, none = self.manifold, jnp.int32(0)

        def first() -> tuple[Seeds, Point]:
            seeds = manifold.seeds(None, None)
            return seeds, manifold.start(seeds, none)

        seeds, point = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(first))
        progress = Progress.first(self.problem.A)
        best, seeds = Found(point, progress.optimality, progress), seeds._replace(active=none)
        return _State(best, seeds, none, none + 1, manifold.origin(point), self.request.limits.tol, none)

    def propose(self, state: _State, running: Array) -> Proposal:
        limits = self.request.limits

        def run(carry: tuple[_State, Array]) -> tuple[_State, Array]:
            state = self._run(carry[0], running)
            return state, running & (state.next < state.end) & (state.steps < limits.max_steps)

        state = while_loop(lambda carry: carry[1], run, (state, jnp.asarray(True)))[0]
        arrived = state.best.progress.has_arrived(limits.tol)
        return Proposal(Local(self.manifold, state.best.point), state, state.best, arrived)

    def _run(self, state: _State, running: Array) -> _State:
        """Descend once: in a stage of the first start, from another start, or on from the best point."""
        manifold, limits = self.manifold, self.request.limits
        best, seeds, index, end, nudge, tol, taken = state

        def sow() -> Seeds:
            seeds = manifold.seeds(self.warm, RankStage(best.point, jnp.asarray(state.seeds.active)))
            return alike(seeds._replace(active=jnp.asarray(seeds.active, jnp.int32)), state)

        seeds, resumes, left = when(index == 0, sow, seeds), index >= end, limits.max_steps - taken
        most = jnp.where(resumes, left, jnp.where(seeds.complete, _STEPS_PER_START, _STEPS_PER_STAGE))
        own = limits._replace(tol=tol, max_steps=jnp.where(running, jnp.minimum(most, left), 0), taken=taken)
        point = select(resumes, best.point, manifold.start(seeds, index))
        penalty = manifold.penalty(seeds, jnp.where(resumes, 0, index))
        found = descend(
            manifold, point, jnp.where(resumes, nudge, 0), own, jnp.logical_not(seeds.complete), penalty
        )
        best = select(resumes | (index == 0) | self._is_better(found, best), found, best)
        index += seeds.complete & ~resumes
        return state._replace(best=best, seeds=seeds, next=index, steps=taken + found.progress.steps)

    def _is_better(self, found: Found, best: Found) -> Array:
        """Prefer a stationary point to one that is not, and then a residual lower by more than rounding."""
        near = jnp.maximum(self.request.limits.tol, epsilon(best.residual) ** 0.5)
        is_still, was_still = (each.progress.optimality <= near for each in (found, best))
        rounding = few_roundings(best.residual) * (best.residual + self.manifold.data)
        is_lower = found.residual < best.residual - rounding
        return jnp.where(is_still == was_still, is_lower, is_still)

    def review(self, proposal: Proposal, verdict: Verdict) -> tuple[_State, Array]:
        state, request = proposal.state, self.request
        progress = state.best.progress
        assert verdict.descent is not None and verdict.is_only_local is not None
        explores = (state.end == 1) & (verdict.is_only_local | ~verdict.is_right)
        explores &= True if self.warm is None else ~self.warm.usable
        is_saddle = largest(verdict.descent) > 0
        kink = jnp.where(request.differentiated & jnp.isfinite(verdict.kink), verdict.kink, 0)
        shortfall = jnp.maximum(verdict.aim_ratio, kink)
        arrived = progress.has_arrived(state.tol)
        polishes = ~arrived | is_saddle | ((shortfall > 1) & ~progress.stalled & (progress.optimality > 0))
        tol = jnp.where(arrived & ~explores, tightened(progress.optimality, shortfall), state.tol)
        end = jnp.where(explores, self.manifold.starts, state.end)
        state = state._replace(end=end, nudge=_NUDGE * verdict.descent, tol=tol)
        return state, (explores | polishes) & (state.steps < request.limits.max_steps)

    def conclude(self, state: _State, details: Found, verdict: Verdict) -> Outcome:
        origin = self.manifold.origin(details.point)
        return Outcome(
            system=Stationarity(self.manifold, details.point, verdict.kink <= 1),
            root=jnp.where(verdict.is_right, origin, origin),  # so that `vmap` batches it, like its tangent
            progress=details.progress._replace(steps=state.steps),
            memory=Memory(()),
        )


def _manifold(problem: Problem) -> Manifold:
    match problem.forms:
        case (forms.Orthonormal(),):
            return Stiefel.of(problem)
        case (forms.RankBound(),):
            return Factors.of(problem)
        case (_, forms.Ties()):
            return Recurrences.of(problem)
    return Gram.of(problem)

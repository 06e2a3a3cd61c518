"""Which starts are tried, and in what order.

The spectral start comes first, and is enough if its minimum is proven global. Otherwise the other starts are
run, and the best is kept. Later attempts only polish that, or push it off a saddle.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Progress, while_loop
from jaxnear._jax.numerics import epsilon, few_roundings, largest, select
from jaxnear._manifolds.factors import Factors, Gram
from jaxnear._manifolds.interface import Manifold
from jaxnear._manifolds.recurrences import Recurrences
from jaxnear._manifolds.stiefel import Stiefel
from jaxnear._methods.interface import Memory, Method, Outcome, Proposal, Request
from jaxnear._methods.local.derivative import Stationarity
from jaxnear._methods.local.trust_region import Found, descend
from jaxnear._problem import Problem
from jaxnear._sets import forms
from jaxnear._verifier.attempts import tightened
from jaxnear._verifier.certificates import Local
from jaxnear._verifier.verdict import Verdict

_STEPS_PER_START = 100  # ten to thirty are usual. One that needs more goes on only if no other has arrived
_NUDGE = 0.01  # of the point's size: far enough from a saddle for the gradient to lead away


class _State(NamedTuple):
    best: Found
    next: Array  # the starts from `next` up to `end` are due. If there are none, `best` is taken further
    end: Array
    nudge: Array
    tol: Array
    steps: Array


class TrustRegion(Method):
    follows_tol = True

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        self.manifold = _manifold(self.problem)
        X, self.is_warm = None, jnp.asarray(False)
        if request.start is not None:
            X, self.is_warm = request.start.X, request.start.usable & (largest(request.start.X) > 0)
        self.seeds = self.manifold.seeds(X, self.is_warm)

    def first_state(self) -> _State:
        none, like = jnp.int32(0), self.problem.A
        shapes = jax.eval_shape(self.manifold.start, self.seeds, none)
        point, progress = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), Progress.first(like)
        best = Found(point, progress.optimality, progress)
        return _State(best, none, none + 1, self.manifold.origin(point), self.request.limits.tol, none)

    def propose(self, state: _State, running: Array) -> Proposal:
        manifold, limits = self.manifold, self.request.limits

        def run(carry: tuple[_State, Array]) -> tuple[_State, Array]:
            best, index, end, nudge, tol, taken = carry[0]
            resumes, left = index >= end, limits.max_steps - taken
            point = select(resumes, best.point, manifold.start(self.seeds, index))
            most = jnp.where(resumes, left, jnp.minimum(left, _STEPS_PER_START))
            own = limits._replace(tol=tol, max_steps=jnp.where(running, most, 0), taken=taken)
            found = descend(manifold, point, jnp.where(resumes, nudge, 0), own)
            best = select(resumes | (index == 0) | self._is_better(found, best), found, best)
            taken += found.progress.steps
            index += ~resumes
            return _State(best, index, end, nudge, tol, taken), running & (index < end) & (
                taken < limits.max_steps
            )

        state = while_loop(lambda carry: carry[1], run, (state, jnp.asarray(True)))[0]
        progress = state.best.progress
        return Proposal(
            Local(manifold, state.best.point), state, state.best, progress.has_arrived(limits.tol)
        )

    def _is_better(self, found: Found, best: Found) -> Array:
        """A minimum beats a point that is still moving. One that is found twice is kept as it was."""
        near = jnp.maximum(self.request.limits.tol, epsilon(best.residual) ** 0.5)
        is_still, was_still = (each.progress.optimality <= near for each in (found, best))
        is_lower = found.residual < best.residual - few_roundings(best.residual) * (
            best.residual + self.manifold.data
        )
        return jnp.where(is_still == was_still, is_lower, is_still)

    def review(self, proposal: Proposal, verdict: Verdict) -> tuple[_State, Array]:
        state, request = proposal.state, self.request
        progress = state.best.progress
        assert verdict.descent is not None and verdict.is_only_local is not None
        explores = (state.end == 1) & ~self.is_warm & (verdict.is_only_local | ~verdict.is_right)
        is_saddle = largest(verdict.descent) > 0
        kink = jnp.where(request.differentiated & jnp.isfinite(verdict.kink), verdict.kink, 0)
        shortfall = jnp.maximum(verdict.aim_ratio, kink)
        arrived = progress.has_arrived(state.tol)
        polishes = ~arrived | is_saddle | ((shortfall > 1) & ~progress.stalled & (progress.optimality > 0))
        tol = jnp.where(
            arrived & ~explores & ~is_saddle, tightened(progress.optimality, shortfall), state.tol
        )
        end = jnp.where(explores, self.manifold.starts, state.end)
        state = state._replace(end=end, nudge=_NUDGE * verdict.descent, tol=tol)
        return state, (explores | polishes) & (state.steps < request.limits.max_steps)

    def conclude(self, state: _State, details: Found, verdict: Verdict) -> Outcome:
        origin = self.manifold.origin(details.point)
        return Outcome(
            system=Stationarity(self.manifold, details.point, verdict.kink <= 1),
            root=jnp.where(
                verdict.is_right, origin, origin
            ),  # under `vmap`, it must be batched as its tangent is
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

"""What to try next when the verifier is not satisfied with the splitting's answer.

1. The splitting goes on, to a tighter tolerance. With a finisher at hand it gets one such run, and few steps.
2. The finisher starts afresh, and then once more from its own answer.
3. The splitting takes the steps that are left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._core.loop import Limits, Progress
from jaxnear._core.numerics import epsilon, largest, norm, positive
from jaxnear._linalg.coordinates import Change, Congruence, Coordinates, Scaling
from jaxnear._methods.active_set import ActiveSet
from jaxnear._methods.dense_newton import DenseNewton
from jaxnear._methods.finishing import Finish, Finisher
from jaxnear._methods.frame import Frame
from jaxnear._methods.penalties import Copies
from jaxnear._problem import Problem
from jaxnear._sets.blocks import variance_bounds
from jaxnear._sets.semidefinite import Diagonal
from jaxnear._sets.stochastic import Margins, Simplices
from jaxnear._verifier.attempts import tightened
from jaxnear._verifier.correction import Preconditioner
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Verdict

_RUNS = 2  # of the splitting, before the finisher
_FINISHES = 2
_VISIBLE = 1000  # in ε of X: a variance this large is known to a percent
_COMPARABLE = 1e-2  # of the largest entry: such a variance is known to a hundred ε


def choose_finisher(problem: Problem, frame: Frame) -> Finisher | None:
    return ActiveSet.of(problem) or DenseNewton.of(problem, frame.blocks(problem))


def preconditioner_for(problem: Problem, frame: Frame, finisher: Finisher | None) -> Preconditioner:
    """Without a finisher, the verifier's search on the faces is the last resort. It needs X only rescaled."""
    preconditioner = frame.preconditioner(problem)
    if finisher is None and problem.blocks and isinstance(frame.coordinates, Scaling):
        return preconditioner._replace(shifted=frame.shifted_inverse())
    return preconditioner


def finishing_coordinates(scales: Scales, frame: Frame, finisher: Finisher | None) -> Coordinates:
    """Newton's method does not mind how f is scaled, so it works in the coordinates that suit the sets.

    A bounded set has a scale of its own. Otherwise the entries of X have the units that B and C give them.
    """
    problem, coordinates = scales.problem, frame.coordinates
    if not isinstance(finisher, DenseNewton):
        return coordinates
    if isinstance(coordinates, Congruence):
        return scales.coordinates(Change.TWIN_DIAGONALS)
    variances = variance_bounds(problem.blocks, problem.zeros())
    if variances is not None and len(problem.blocks) == 2 and coordinates.factor is None:
        # The sets meet at wide angles in correlations, and f is round in covariances. Halfway measured best.
        scale = positive(jnp.where(jnp.isfinite(variances), variances, 0)) ** 0.25
        return Scaling(*[scale / jnp.max(scale)] * 2)
    is_bounded = any(isinstance(block, Diagonal | Margins | Simplices) for block in problem.blocks)
    return Scaling() if is_bounded and coordinates.factor is not None else coordinates


def unfinished(scales: Scales, X: Array, normals: Copies, resolved: Array | bool) -> Finish:
    """Return the splitting's answer in the form of a finisher's."""
    blank = blank_finish(scales, len(normals))
    misfit = scales.problem.misfit(X)
    return blank._replace(X=X, misfit=misfit, normals=normals, resolved=resolved | blank.resolved)


def blank_finish(scales: Scales, sets: int) -> Finish:
    X, misfit = scales.problem.zeros(), jnp.zeros_like(scales.problem.A)
    side, resolved = jnp.zeros(X.shape, jnp.int8), jnp.zeros(scales.parts, bool)
    return Finish(X, misfit, [X] * sets, side, resolved, jnp.zeros((), jnp.int32))


class Effort(NamedTuple):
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
    def first(cls, limits: Limits, scales: Scales) -> "Effort":
        zero, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
        return cls(limits.tol, zero, zero, zero, no, no, no, jnp.ones(scales.parts, bool))

    def giving_way(self, now: Array) -> "Effort":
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

    def limits(self, limits: Limits, finisher: Finisher | None, running: Array) -> Limits:
        """Return the limits of the splitting's next run."""
        last = jnp.where(self.stalled | ~running, 0, limits.max_steps)
        if finisher is not None:
            early = jnp.where((self.runs < _RUNS) & (self.finishes == 0), finisher.patience, 0)
            last = jnp.where(self.may_finish(limits, finisher), jnp.minimum(last, early), last)
        return limits._replace(tol=self.tol, max_steps=jnp.maximum(last - self.steps, 0), taken=self.steps)

    def after_splitting(
        self, progress: Progress, limits: Limits, finisher: Finisher | None, running: Array
    ) -> tuple["Effort", Array]:
        """Also return the parts that need the finisher now."""
        ran = progress.steps > 0
        arrived, steps = ran & progress.has_arrived(self.tol), self.steps + progress.steps
        finish = running & ~arrived & ~progress.hopeless & self.may_finish(limits, finisher)
        effort = self._replace(
            steps=steps,
            runs=self.runs + ran,
            is_split=ran,
            stalled=self.stalled | (progress.stalled & (self.runs > 0)),
            arrived=self.arrived | arrived,
        )
        return effort, finish & (steps < limits.max_steps) & self.wanting

    def after_finishing(self, needed: Array, steps: Array, limits: Limits) -> "Effort":
        used = jnp.any(needed)
        steps = self.steps + jnp.where(used, steps, 0)
        arrived = self.arrived | (used & (steps < limits.max_steps))
        return self._replace(
            steps=steps, finishes=self.finishes + used, arrived=arrived, is_split=self.is_split & ~used
        )

    def after_verdict(
        self,
        doubt: Array,
        progress: Progress,
        limits: Limits,
        finisher: Finisher | None,
    ) -> tuple["Effort", Array]:
        """Also return whether to try again."""
        worst = jnp.max(doubt)
        tol = jnp.where(self.is_split, tightened(jnp.minimum(progress.optimality, self.tol), worst), self.tol)
        means = self.may_finish(limits, finisher) | ~self.stalled
        again = (worst > 1) & means & (self.steps < limits.max_steps) & ~progress.hopeless
        return self._replace(tol=tol, wanting=doubt > 1), again

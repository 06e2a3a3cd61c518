"""The general convex method: any blocks, weights and ridge.

The splitting runs to its tolerance, and then to tighter ones for as long as the verifier is not satisfied. If
it is slow, or rounding stops it, a small problem is handed to a finisher, which conditioning does not slow.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Progress
from jaxnear._jax.numerics import epsilon, largest, select
from jaxnear._methods.finisher import Candidate, Copies, Face
from jaxnear._methods.interface import Memory, Method, Outcome, Proposal, Request
from jaxnear._methods.newton import weighted
from jaxnear._methods.splitting.completion import PSDCompletion
from jaxnear._methods.splitting.conditioning import tuned_objective
from jaxnear._methods.splitting.derivative import SplittingKKT
from jaxnear._methods.splitting.douglas_rachford.loop import DouglasRachford
from jaxnear._methods.splitting.douglas_rachford.replacement import ResidualReplacement
from jaxnear._methods.splitting.douglas_rachford.rho import initial_rho
from jaxnear._methods.splitting.douglas_rachford.step import Variables
from jaxnear._methods.splitting.douglas_rachford.stopping import ResidualScales
from jaxnear._methods.splitting.finishing import choose_finisher, finishing_coordinates, preconditioner_for
from jaxnear._methods.splitting.schedule import Schedule
from jaxnear._problem import Problem
from jaxnear._sets.rounding import leading_block
from jaxnear._verifier.certificates import Stationary
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Verdict


class _State(NamedTuple):
    variables: Variables
    progress: Progress  # of the splitting's last run
    schedule: Schedule
    candidate: Candidate | None  # the last answer, if there is a finisher


class _Details(NamedTuple):
    """Faces are kept without their coordinates, which no attempt changes."""

    face: tuple[Any, ...]
    outer_face: tuple[Any, ...] | None
    finished: Array


class Splitting(Method):
    follows_tol = True

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        problem, self.limits = self.problem, request.limits
        self.objective = objective = tuned_objective(problem)
        self.blocks, self.coordinates = objective.hull.remaining(problem), objective.coordinates
        self.completion = PSDCompletion.of(objective, problem)
        self.finisher = choose_finisher(problem, objective, request.fallback)
        self.scales, self.residual_scales = Scales.of(problem), ResidualScales.of_problem(objective, problem)
        # The finisher has coordinates of its own, the outer ones.
        self.outer = finishing_coordinates(self.scales, self.coordinates, self.finisher)
        self.preconditioner = preconditioner_for(problem, objective, self.finisher, request.fallback)
        self.resolved = self.preconditioner.is_definite(problem.A)
        self.initial_rho = initial_rho(objective, len(self.blocks))

    def first_state(self) -> _State:
        """Without a warm start, try the unconstrained minimiser. It is the answer whenever it is feasible.

        A large problem over the cone may get a better start, with multipliers, from Newton's method.
        """
        objective, coordinates, count, rho = (
            self.objective,
            self.coordinates,
            len(self.blocks),
            self.initial_rho,
        )

        def read(X: Array, memory: Memory | None) -> tuple[tuple[Array, Copies, Array], bool]:
            Y = coordinates.to_y(X)
            if memory is not None:
                return (Y, [coordinates.to_y(Z) for Z in memory.lengths], rho * memory.ratios[0]), True
            gradient = objective.hull.restrict(coordinates.gradient_to_y(self.problem.gradient(X)))
            return (Y, [Y - gradient / (count * rho[0])] * count, rho), True

        Y = objective.unconstrained()
        start = self.request.starting_point((Y, [Y] * count, rho), Memory((Y,) * count, (rho,)), read)
        schedule = Schedule.first(self.limits, self.scales)
        if self.request.start is None and self.finisher is None and weighted.may_suit(self.problem):
            X, normals, steps = weighted.first_try(self.problem, self.limits)
            Y = coordinates.to_y(X)
            iterates = [Y + coordinates.gradient_to_y(normal) / rho[i] for i, normal in enumerate(normals)]
            start, schedule = select(steps > 0, (Y, iterates, rho), start), schedule._replace(steps=steps)
        return _State(
            Variables.starting_at(objective, *start),
            Progress.first(self.limits.tol),
            schedule,
            None if self.finisher is None else Candidate.blank(self.scales, count),
        )

    def propose(self, state: _State, running: Array) -> Proposal:
        limits, finisher, gains = self.limits, self.finisher, self.scales.gains
        variables, progress = self._iterate(state, running)
        schedule, needed = state.schedule.after_splitting(progress, limits, finisher, running)
        variables, progress = select(progress.steps > 0, (variables, progress), state[:2])
        candidate, face, attained = self._read_answer(variables)

        if finisher is not None and state.candidate is not None:
            given, again = select(schedule.is_split, candidate, state.candidate), schedule.finishes > 0
            candidate = finisher.solve(
                self.problem, self.outer, needed, given, again, limits.max_steps - schedule.steps
            )
            schedule = schedule.after_finishing(needed, candidate.steps, limits)
            face = select(schedule.is_split, face, Face.of(candidate, self.coordinates, gains)[1:])

        if not self.request.fallback and self.problem.blocks and self.problem.sides:
            attained &= ~self._is_flat()  # only a finisher can tell the face there

        certificate = Stationary(
            candidate.X,
            self.preconditioner,
            tuple(zip(self.blocks, candidate.normals, strict=True)),
            misfit=candidate.misfit,
            resolved=candidate.resolved,
            attained=attained,
            is_last=schedule.arrived & schedule.is_spent(limits),
        )
        outer_face = None if self.outer is self.coordinates else Face.of(candidate, self.outer, gains)[1:]
        state = _State(variables, progress, schedule, None if finisher is None else candidate)
        return Proposal(certificate, state, _Details(face, outer_face, ~schedule.is_split), schedule.arrived)

    def review(self, proposal: Proposal, verdict: Verdict) -> tuple[_State, Array]:
        assert isinstance(proposal.certificate, Stationary)
        state, finisher = proposal.state, self.finisher
        schedule, may_finish = state.schedule, state.schedule.may_finish(self.limits, finisher)
        worst = jnp.where(may_finish, verdict.aim_ratio, verdict.error_ratio)
        worst = jnp.maximum(worst, jnp.where(schedule.is_split, verdict.kink, 0))
        worst = jnp.where(proposal.certificate.attained, worst, 0)
        if finisher is not None and finisher.is_exact and self.problem.blocks and self.problem.sides:
            # Where f is flat, multipliers that the splitting cannot see may still decide the face.
            unsure = schedule.is_split & self._is_flat() & (schedule.finishes == 0) & may_finish
            worst, schedule = jnp.where(unsure, jnp.inf, worst), schedule.giving_way(unsure)
        schedule, again = schedule.after_verdict(worst, state.progress, self.limits, finisher)
        return state._replace(schedule=schedule), again

    def conclude(self, state: _State, details: _Details, verdict: Verdict) -> Outcome:
        face = Face(self.coordinates, *details.face)
        rho = jnp.concatenate([face.rho, state.variables.rho[len(self.blocks) :]])
        system = SplittingKKT(
            self.problem,
            self.objective,
            face,
            None if details.outer_face is None else Face(self.outer, *details.outer_face),
            rho,
            self.limits._replace(listener=None),
            details.finished,
            state.schedule.knows_face(verdict, self.problem),
            self.request.fallback,
        )
        memory = Memory(tuple(map(self.coordinates.to_x, face.iterates)), (rho / self.initial_rho,))
        return Outcome(None, system, system.root(verdict), state.schedule.overall(state.progress), memory)

    def _is_flat(self) -> Array:
        """Return whether f curves so little in some direction that rounding can hide an error there."""
        curvature = (
            self.objective.typical_weight * self.objective.factors.curvature + self.objective.typical_ridge
        )
        least = jnp.min(jnp.where(curvature > 0, curvature, jnp.inf)) / largest(curvature)
        return jnp.minimum(least, self.preconditioner.lower_bound) < epsilon(curvature)

    def _iterate(self, state: _State, running: Array) -> tuple[Variables, Progress]:
        request, is_first = self.request, state.schedule.runs == 0
        if self.completion is None:
            proxes = [block._prox(self.coordinates) for block in self.blocks]
        else:
            proxes = [self.completion.prox]
        # Only a run that goes past the default tolerance needs its residual replaced.
        threshold = jnp.where(
            is_first & (not request.has_tol), -1, jnp.full_like(self.limits.tol, request.default_tol)
        )
        replacement = ResidualReplacement(
            self.objective, self.problem if request.fallback else None, threshold
        )
        iteration = DouglasRachford(
            self.objective,
            proxes,
            self.residual_scales,
            self.problem.entry_bound,
            replacement,
            len(self.problem.penalties),
        )
        trusted = ~is_first | (False if request.start is None else request.start.usable)
        return iteration.run(
            state.variables, trusted, state.schedule.limits(self.limits, self.finisher, running)
        )

    def _read_answer(self, variables: Variables) -> tuple[Candidate, tuple[Any, ...], Array]:
        """Return the splitting's answer, its face, and whether it is more than the approach to an infimum."""
        count, coordinates = len(self.blocks), self.coordinates
        projections, iterates = variables.projections[:count], variables.iterates[:count]
        normals = [coordinates.gradient_to_x(mu) for mu in variables.multipliers()[:count]]
        X, attained = coordinates.to_x(projections[leading_block(self.blocks)]), jnp.asarray(True)
        if self.completion is not None:
            X, Y, excess = self.completion.complete(projections[0])
            projections, iterates, attained = (
                [Y],
                [iterates[0] + (Y - projections[0])],
                excess <= self.limits.tol,
            )
        candidate = Candidate.at(self.scales, X, normals, self.resolved)
        return candidate, (projections, iterates, variables.rho[:count]), attained

"""The iteration of Li and Lim as published, with its fixed λ, for one set and for several.

It is consensus ADMM. W is projected onto one set, and f and every other set have a correction Z.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Progress, iterate
from jaxnear._jax.numerics import epsilon, few_roundings, geometric_mean, largest, norm, total
from jaxnear._linalg.definite import conjugate_gradients, generous_steps
from jaxnear._methods.finisher import Copies, Face
from jaxnear._methods.interface import Memory, Method, Outcome, Proposal, Request
from jaxnear._methods.splitting.conditioning import untuned_objective
from jaxnear._methods.splitting.derivative import SplittingKKT
from jaxnear._methods.splitting.douglas_rachford.rho import initial_rho
from jaxnear._methods.splitting.douglas_rachford.stopping import Monitor, ResidualScales, proves_empty
from jaxnear._methods.splitting.objective import DiagonalisedObjective
from jaxnear._methods.splitting.preconditioner import preconditioner_of
from jaxnear._methods.splitting.schedule import Schedule
from jaxnear._problem import Problem
from jaxnear._sets.rounding import leading_block
from jaxnear._verifier.certificates import Stationary
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Verdict


class _Variables(NamedTuple):
    W: Array
    corrections: Copies  # f's, then the other sets'
    projections: Copies  # each set's last one
    normals: Copies  # and its outward normal there, over λ
    monitor: Monitor


class _State(NamedTuple):
    variables: _Variables
    progress: Progress
    schedule: Schedule


class Published(Method):
    follows_tol = True

    def __init__(self, problem: Problem, request: Request) -> None:
        super().__init__(problem, request)
        problem, self.limits = self.problem, request.limits
        self.objective = objective = untuned_objective(problem)
        self.blocks, self.rho = objective.hull.remaining(problem), _published_rho(objective)
        self.lead = leading_block(self.blocks)
        self.others = [block._prox(objective.coordinates).at(self.rho) for block in self.blocks]
        self.project = self.others.pop(self.lead)
        self.residual_scales = ResidualScales.of_problem(objective, problem)
        self.preconditioner = preconditioner_of(objective, problem)

    def first_state(self) -> _State:
        zeros = [self.problem.zeros()] * len(self.blocks)

        def read(X: Array, memory: Memory | None) -> tuple[tuple[Array, Copies], bool]:
            if memory is None:
                return (X, [-self.problem.gradient(X) / self.rho, *zeros[1:]]), True
            return (X, list(memory.lengths)), True

        W, corrections = self.request.starting_point((zeros[0], zeros), Memory(tuple(zeros)), read)
        variables = _Variables(self.project(W), corrections, zeros, zeros, Monitor.first(self.rho))
        return _State(
            variables, Progress.first(self.rho), Schedule.first(self.limits, Scales.of(self.problem))
        )

    def propose(self, state: _State, running: Array) -> Proposal:
        variables, schedule = state.variables._replace(monitor=Monitor.first(self.rho)), state.schedule
        advance, limits = partial(self._advance, schedule.tol), schedule.limits(self.limits, None, running)
        variables, progress = iterate(advance, variables, Progress.first(self.rho), limits)
        schedule, _ = schedule.after_splitting(progress, self.limits, None, running)
        normals = tuple(
            (block, self.rho * N) for block, N in zip(self.blocks, variables.normals, strict=True)
        )
        resolved = self.preconditioner.is_definite(variables.W)
        certificate = Stationary(variables.W, self.preconditioner, normals, resolved=resolved)
        details = variables.projections, variables.normals
        return Proposal(certificate, _State(variables, progress, schedule), details, schedule.arrived)

    def review(self, proposal: Proposal, verdict: Verdict) -> tuple[_State, Array]:
        state, worst = proposal.state, jnp.maximum(verdict.error_ratio, verdict.kink)
        schedule, again = state.schedule.after_verdict(worst, state.progress, self.limits, None)
        return state._replace(schedule=schedule), again

    def conclude(self, state: _State, details: tuple[Copies, Copies], verdict: Verdict) -> Outcome:
        (projections, normals), rho = details, initial_rho(self.objective, len(self.blocks))
        iterates = [Y + N * (self.rho / rho[0]) for Y, N in zip(projections, normals, strict=True)]
        system = SplittingKKT(
            self.problem,
            self.objective,
            Face(self.objective.coordinates, projections, iterates, rho[: len(self.blocks)]),
            None,
            rho,
            self.limits._replace(listener=None),
            jnp.asarray(False),
            state.schedule.knows_face(verdict, self.problem),
            self.request.fallback,
        )
        memory = Memory(tuple(state.variables.corrections))
        return Outcome(None, system, system.root(verdict), state.schedule.overall(state.progress), memory)

    def _advance(self, tol: Array, old: _Variables, steps: Array) -> tuple[_Variables, Progress]:
        rho, scales = self.rho, self.residual_scales
        inputs = [old.W - Z for Z in old.corrections]
        projections = [project(V) for project, V in zip(self.others, inputs[1:], strict=True)]
        normals = [V - Y for V, Y in zip(inputs[1:], projections, strict=True)]
        copies = [_least_squares(self.problem, self.objective, inputs[0], rho), *projections]
        sums = [X + Z for X, Z in zip(copies, old.corrections, strict=True)]
        if len(sums) == 1:  # with one set the paper updates Z before the projection, and with more after
            sums = [sums[0] + (copies[0] - old.W)]
        W = self.project(total(sums) / len(sums))
        corrections = [S - W for S in sums]
        projections.insert(self.lead, W)
        normals.insert(self.lead, total(corrections))

        primal = norm([X - W for X in copies]) + epsilon(W) / 2 * norm(sums)
        dual = rho * len(sums) * norm(W - old.W) + epsilon(W) / 2 * rho * norm(W)
        if len(sums) == 1:
            corrections, dual = [sums[0] - copies[0]], rho * primal
        monitor = old.monitor.after(
            scales.relative(primal, dual, norm(W), rho * norm(normals), rho * norm(W)), steps
        )
        infeasible = proves_empty(self.objective, normals, projections, self.problem.entry_bound)
        progress = monitor.progress(steps + 1, scales.rounding, tol, infeasible)
        return _Variables(W, corrections, projections, normals, monitor), progress


def _published_rho(objective: DiagonalisedObjective) -> Array:
    """Return λ = σmin(B) σmin(C) σmax(B) σmax(C), taken over the nonzero singular values."""
    curvature = objective.factors.curvature * objective.typical_weight
    if objective.ridge is not None:
        curvature += objective.ridge.curvature
    least = jnp.min(jnp.where(curvature > 0, curvature, jnp.inf))
    return jnp.where(largest(curvature) > 0, jnp.sqrt(least) * jnp.sqrt(largest(curvature)), 1)


def _least_squares(problem: Problem, objective: DiagonalisedObjective, V: Array, rho: Array) -> Array:
    """Minimise f + ½ρ‖X − V‖²."""
    if (fit := objective.fit) is None:
        stiffer = rho if objective.ridge is None else rho + objective.ridge.curvature
        return objective.prox(stiffer)(V * (rho / stiffer))[0]

    # The paper has no weights, and with them this step has no closed form.
    def hessian(E: Array) -> Array:
        return problem.hessian(E) + rho * E

    def precondition(G: Array) -> Array:
        return objective.with_linear_term(G).prox(rho, geometric_mean(fit.curvature))(jnp.zeros_like(G))[0]

    tol, steps = 2 * few_roundings(V), generous_steps(V.size)
    return V - conjugate_gradients(hessian, problem.gradient(V), precondition, tol, steps)[0]

"""The iteration of Li and Lim as published, with its fixed λ, for one set and for several.

It is consensus ADMM. W is projected onto one set, and f and every other set have a correction Z.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.goal import Candidate, Face, Goal
from jaxnear._driver.method import Memory, Method, Outcome, Request
from jaxnear._driver.relay import Relay, RelayState
from jaxnear._jax.loop import Limits, Progress, iterate
from jaxnear._jax.numerics import epsilon, few_roundings, geometric_mean, largest, norm, total
from jaxnear._linalg.definite import conjugate_gradients, generous_steps
from jaxnear._problem.conditioning import untuned_objective
from jaxnear._problem.objective import DiagonalisedObjective
from jaxnear._problem.preconditioner import preconditioner_of
from jaxnear._problem.problem import Problem
from jaxnear._sets.block import Copies
from jaxnear._sets.rounding import leading_block
from jaxnear._solvers.splitting.derivative import SplittingKKT, knows_face
from jaxnear._solvers.splitting.douglas_rachford import initial_rho
from jaxnear._solvers.splitting.stopping import Monitor, ResidualScales
from jaxnear._verifier.certificates import Stationary
from jaxnear._verifier.emptiness import proves_empty
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Verdict


class _Variables(NamedTuple):
    W: Array
    corrections: Copies  # f's, then the other sets'
    projections: Copies  # each set's last one
    normals: Copies  # and its outward normal there, over λ
    monitor: Monitor


class Published(Relay, Method):
    """It has no fallback for its answer, but its derivative is found like the tuned splitting's."""

    follows_tol = True

    def __init__(self, problem: Problem, request: Request) -> None:
        Method.__init__(self, problem, request)
        problem = self.problem
        self.objective = objective = untuned_objective(problem)
        Relay.__init__(self, Goal.of(problem, objective.coordinates), request.limits, request.stage, None)
        self.blocks, self.rho = objective.hull.remaining(problem), _published_rho(objective)
        self.lead = leading_block(self.blocks)
        self.others = [block._prox(objective.coordinates).at(self.rho) for block in self.blocks]
        self.project = self.others.pop(self.lead)
        self.residual_scales = ResidualScales.of_problem(objective, problem)
        self.preconditioner = preconditioner_of(objective, problem)

    def begin(self) -> RelayState:
        zeros = [self.problem.zeros()] * len(self.blocks)

        def read(X: Array, memory: Memory | None) -> tuple[tuple[Array, Copies], bool]:
            if memory is None:
                return (X, [-self.problem.gradient(X) / self.rho, *zeros[1:]]), True
            return (X, list(memory.lengths)), True

        W, corrections = self.request.starting_point((zeros[0], zeros), Memory(tuple(zeros)), read)
        variables = _Variables(self.project(W), corrections, zeros, zeros, Monitor.first(self.rho))
        return self.fresh(variables, Candidate.blank(Scales.of(self.problem), len(zeros)))

    def run(self, own: _Variables, limits: Limits, is_first: Array) -> tuple[_Variables, Candidate, Progress]:
        own = own._replace(monitor=Monitor.first(self.rho))
        own, progress = iterate(partial(self._advance, limits.tol), own, Progress.first(self.rho), limits)
        normals, resolved = [self.rho * normal for normal in own.normals], self.preconditioner.is_definite
        return own, Candidate.at(Scales.of(self.problem), own.W, normals, resolved), progress

    def certify(self, state: RelayState, is_ready: Array | bool) -> Stationary:
        X, _, normals, _, resolved, *_ = state.candidate
        return Stationary(
            X, self.preconditioner, tuple(zip(self.blocks, normals, strict=True)), resolved=resolved
        )

    def conclude(self, state: RelayState, details: None, verdict: Verdict) -> Outcome:
        own, rho = state.own, initial_rho(self.objective, len(self.blocks))
        iterates = [Y + N * (self.rho / rho[0]) for Y, N in zip(own.projections, own.normals, strict=True)]
        system = SplittingKKT(
            self.problem,
            self.objective,
            Face(self.objective.coordinates, own.projections, iterates, rho[: len(self.blocks)]),
            None,
            rho,
            self.limits._replace(listener=None),
            jnp.asarray(False),
            knows_face(self.problem, state.tally, verdict),
            self.stage,
            self.request.fallback,
        )
        return Outcome(None, system, system.root(verdict), state.overall, Memory(tuple(own.corrections)))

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

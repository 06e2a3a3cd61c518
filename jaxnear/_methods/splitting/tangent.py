"""The linear problem behind a derivative.

It is the forward problem with each prox replaced by its derivative. So the same methods solve it, with the
same factorisations and in the same order, until the verifier is satisfied.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._jax.loop import Limits, Progress
from jaxnear._jax.numerics import divide, epsilon, norm, select
from jaxnear._methods.finisher import Candidate, Copies, Face, Tangent
from jaxnear._methods.splitting.douglas_rachford.loop import DouglasRachford
from jaxnear._methods.splitting.douglas_rachford.step import Step, Variables
from jaxnear._methods.splitting.douglas_rachford.stopping import ResidualScales
from jaxnear._methods.splitting.finishing import choose_finisher, preconditioner_for
from jaxnear._methods.splitting.objective import DiagonalisedObjective
from jaxnear._methods.splitting.schedule import Schedule
from jaxnear._problem import Problem
from jaxnear._sets.block import Blocks
from jaxnear._sets.prox import Prox
from jaxnear._verifier.attempts import Attempt, best_attempt
from jaxnear._verifier.correction import AugmentedTerm
from jaxnear._verifier.derivative import verify_tangent
from jaxnear._verifier.scales import Scales

_TIGHTEST, _LOOSEST = 5000, 1e-5  # the first tolerance follows the forward one, from this many ε up to this
_LEAST_STEPS = 10_000  # a forward solve may be cut short, or be warm-started. This one starts cold
_LEAST_RHO = 1e-2  # of the initial one, since a solve whose multipliers vanish lowers it without limit


class _State(NamedTuple):
    variables: Variables
    progress: Progress
    schedule: Schedule
    candidate: Candidate


class TangentSolver:
    """The `tangent` is in the finisher's coordinates, and `own` is its face in the objective's."""

    def __init__(
        self,
        problem: Problem,
        objective: DiagonalisedObjective,
        own: Face,
        tangent: Tangent,
        limits: Limits,
        fallback: bool,
    ) -> None:
        self.problem, self.tangent, self.blocks = problem, tangent, objective.hull.remaining(problem)
        coordinates, outer = objective.coordinates, tangent.face.coordinates
        self.linear_term, G, offsets = (
            outer.gradient_to_x(tangent.linear_term),
            tangent.linear_term,
            tangent.offsets,
        )
        if tangent.face is not own:
            G = coordinates.gradient_to_y(self.linear_term)
            offsets = [coordinates.to_y(outer.to_x(offset)) for offset in offsets]
        self.objective = objective.with_linear_term(
            G - coordinates.gradient_to_y(problem.gradient(problem.zeros()))
        )
        self.scales, self.finisher = Scales.of(problem), choose_finisher(problem, objective, fallback)
        self.preconditioner = preconditioner_for(problem, self.objective, self.finisher, fallback)
        self.proxes = _linearised(self.blocks, own, offsets)
        # Rounding leaves part of the right side along directions that f ignores.
        scales = ResidualScales.of(self.objective, norm(offsets))._replace(
            stray=self.objective.gradient_norm()
        )
        self.iteration = DouglasRachford(self.objective, self.proxes, scales)
        tol = jnp.clip(limits.tol, min(_TIGHTEST * epsilon(G), _LOOSEST), _LOOSEST)
        self.limits = Limits(
            tol, jnp.where(limits.max_steps > 0, jnp.maximum(limits.max_steps, _LEAST_STEPS), 1)
        )

    def solve(self, rho: Array, finished: Array) -> tuple[Candidate, Array]:
        """Return the answer, and whether it is right. After a `finished` solve, skip the splitting."""
        count, Y, limits = len(self.blocks), self.objective.unconstrained(), self.limits
        rho = jnp.maximum(rho, _LEAST_RHO * self.iteration.initial_rho)
        state = _State(
            Variables.starting_at(self.objective, Y, [Y] * count, rho),
            Progress.first(limits.tol),
            Schedule.first(limits, self.scales).giving_way(finished),
            Candidate.blank(self.scales, count),
        )
        state, error_ratio = best_attempt(
            self._attempt, state, self.problem, self.linear_term, limits.max_steps
        )
        return state.candidate, error_ratio <= 1

    def _attempt(self, state: _State, running: Array) -> Attempt:
        limits, finisher, schedule = self.limits, self.finisher, state.schedule
        found = self.iteration.run(
            state.variables, schedule.steps > 0, schedule.limits(limits, finisher, running)
        )
        schedule, needed = schedule.after_splitting(found[1], limits, finisher, running)
        variables, progress = select(found[1].steps > 0, found, state[:2])
        dY, candidate = self._read_answer(variables)
        candidate = select(schedule.is_split, candidate, state.candidate)
        if finisher is not None:
            candidate = finisher.differentiate(
                self.problem, needed, candidate, schedule.finishes > 0, self.tangent
            )
            schedule = schedule.after_finishing(needed, candidate.steps, limits)

        (normals, primal), coordinates = self._distances(candidate), self.objective.coordinates
        terms = [
            AugmentedTerm(prox.at(rho), coordinates, dY + coordinates.gradient_to_y(normal) / rho, 1 / rho)
            for prox, normal, rho in zip(self.proxes, normals, variables.rho, strict=False)
        ]
        claim = candidate.X, candidate.misfit, self.linear_term, normals, primal
        dR, error_ratio = verify_tangent(
            self.scales, self.preconditioner, *claim, terms, schedule.is_spent(limits)
        )
        schedule, again = schedule.after_verdict(error_ratio, progress, limits, finisher)
        candidate = candidate._replace(misfit=jnp.where(error_ratio <= 1, dR, candidate.misfit))
        # An attempt that fails is worth nothing here, so all rank alike and the last is kept.
        state = _State(variables, progress, schedule, candidate)
        return Attempt(state, jnp.max(error_ratio), jnp.zeros_like(limits.tol), again)

    def _read_answer(self, variables: Variables) -> tuple[Array, Candidate]:
        """A gradient is the answer times f's Hessian. Where that is large, x is the accurate copy."""
        coordinates, count = self.objective.coordinates, len(self.blocks)
        dY, _ = Step(self.objective, variables.rho).least_squares(variables.iterates, variables.projections)
        if self.objective.factors.is_entrywise and self.blocks[-1]._pins_entries:
            dY = self.proxes[-1].at(variables.rho[count - 1])(dY)  # except at entries that a set pins
        normals = [coordinates.gradient_to_x(mu) for mu in variables.multipliers()[:count]]
        return dY, Candidate.at(self.scales, coordinates.to_x(dY), normals)

    def _distances(self, candidate: Candidate) -> tuple[Copies, Copies]:
        """Return normals for an answer, and its distances to where the faces have them."""
        face, coordinates, offsets = self.tangent.face, self.tangent.face.coordinates, self.tangent.offsets
        dY, normals = coordinates.to_y(candidate.X), [coordinates.gradient_to_y(N) for N in candidate.normals]
        if self.problem.polyhedron is not None:  # a flat face has the same normals everywhere
            along, apart = self.blocks[0]._derivative(coordinates, face.iterates[0]), offsets[0] - dY
            return [coordinates.gradient_to_x(normals[0] - along(normals[0]))], [
                coordinates.to_x(apart - along(apart))
            ]
        # Apply the diagonal of f's Hessian. Only its size matters, so one rule serves all coordinates.
        gradient = coordinates.gradient_to_y(coordinates.gradient_to_y(self.scales.gains**2 * dY))
        rho = jnp.maximum(face.rho, _LEAST_RHO * divide(norm(gradient), norm(dY)))
        terms = zip(_linearised(self.blocks, face, offsets), normals, rho, strict=True)
        return candidate.normals, [coordinates.to_x(prox.at(r)(dY + N / r) - dY) for prox, N, r in terms]


def _linearised(blocks: Blocks, face: Face, offsets: Copies) -> list[Prox]:
    return [
        block._prox(face.coordinates).linearised(face.iterates[i], face.rho[i]).through(offsets[i])
        for i, block in enumerate(blocks)
    ]

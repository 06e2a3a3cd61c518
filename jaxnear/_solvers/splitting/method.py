"""The splitting as the quick method for least squares with any blocks, weights and ridge."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnear._driver.goal import Candidate, Face, Goal
from jaxnear._driver.method import Handover, Memory, Method, Outcome, Request, Stage
from jaxnear._driver.relay import Relay, RelayState
from jaxnear._jax.loop import Limits, Progress
from jaxnear._jax.numerics import epsilon, largest, select
from jaxnear._linalg.coordinates import Congruence
from jaxnear._problem.conditioning import fallback_coordinates, tuned_objective
from jaxnear._problem.problem import Problem
from jaxnear._sets.block import Copies
from jaxnear._sets.rounding import leading_block
from jaxnear._solvers.splitting.completion import PSDCompletion
from jaxnear._solvers.splitting.derivative import (
    SplittingKKT,
    WideFace,
    knows_face,
    preconditioner_for,
    shows_variances,
    softened,
)
from jaxnear._solvers.splitting.douglas_rachford import DouglasRachford, Variables, initial_rho
from jaxnear._solvers.splitting.replacement import ResidualReplacement
from jaxnear._solvers.splitting.stopping import ResidualScales
from jaxnear._verifier.certificates import Stationary
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Verdict


class _Own(NamedTuple):
    variables: Variables
    face: tuple[Copies, Copies] | None  # the projections and iterates after a completion
    attained: Array  # false if X only approaches an infimum


class Splitting(Relay, Method):
    follows_tol = True

    def __init__(self, problem: Problem, request: Request) -> None:
        Method.__init__(self, problem, request)
        problem, stage, fallback = self.problem, request.stage, request.fallback
        self.objective = objective = tuned_objective(problem)
        self.blocks, self.coordinates = objective.hull.remaining(problem), objective.coordinates
        self.scales, self.initial_rho = Scales.of(problem), initial_rho(objective, len(self.blocks))
        self.factorised = fallback if fallback is not None and fallback.is_factorised else None
        self.preconditioner = preconditioner_for(problem, objective, stage, self.factorised)
        outer = self.coordinates
        if self.factorised is not None and not self.factorised.is_exact and stage != Stage.ONLY_QUICK:
            outer = fallback_coordinates(problem, outer, self.scales.coordinates)
        goal = Goal.of(problem, outer, projected=objective.hull.remaining_places(problem))
        Relay.__init__(self, goal, request.limits, stage, fallback, request.handover)

        # A lone flat set is left out: its linear term is projected onto the face before the fallback sees it.
        self.has_wide_face = (
            self._runs_fallback
            and request.differentiated is not False
            and problem.widens
            and self.factorised is not None
            and not self.factorised.is_exact
            and (len(problem.blocks) > 1 or not self.blocks[0]._prox(outer).is_piecewise_linear)
        )

        # A cone needs the completion if B or C is rank deficient, as a wide B or a tall C is sure to be. For
        # other shapes a quick program leaves it out, and asks for the whole program if it finds a deficiency.
        is_wide = problem.is_wide
        self.completion = PSDCompletion.of(objective, problem) if stage == Stage.WHOLE or is_wide else None
        self.lacks_completion = (
            stage == Stage.QUICK and isinstance(self.coordinates, Congruence) and not is_wide
        ) and jnp.any(objective.factors.curvature == 0)
        if fallback is not None:
            self.is_doubtful = fallback.is_exact and self._is_flat()
        if self.has_wide_face:
            self.is_doubtful = request.differentiated & ~shows_variances(
                problem, problem.A, epsilon(problem.A)
            )

    def _is_flat(self) -> Array | bool:
        """Return whether a multiplier below the splitting's tolerance may decide the active set."""
        return bool(self.problem.blocks) and self._is_singular()

    def _is_singular(self) -> Array | bool:
        """Return whether f's Hessian has a condition number above 1/ε, through B or C."""
        if not self.problem.sides:
            return False
        objective, bound = self.objective, self.preconditioner.lower_bound
        assert bound is not None
        curvature = objective.typical_weight * objective.factors.curvature + objective.typical_ridge
        least = jnp.min(jnp.where(curvature > 0, curvature, jnp.inf)) / largest(curvature)
        return jnp.minimum(least, bound) < epsilon(curvature)

    def begin(self) -> RelayState:
        """Without a warm start, try the unconstrained minimiser. It is the answer whenever it is feasible."""
        objective, coordinates, request = self.objective, self.coordinates, self.request
        count, rho = len(self.blocks), self.initial_rho

        def read(X: Array, memory: Memory | None) -> tuple[tuple[Array, Copies, Array], bool]:
            Y = coordinates.to_y(X)
            if memory is not None:
                return (Y, [coordinates.to_y(Z) for Z in memory.lengths], rho * memory.ratios[0]), True
            gradient = objective.hull.restrict(coordinates.gradient_to_y(self.problem.gradient(X)))
            return (Y, [Y - gradient / (count * rho[0])] * count, rho), True

        Y, steps = objective.unconstrained(), jnp.zeros((), jnp.int32)
        start = request.starting_point((Y, [Y] * count, rho), Memory((Y,) * count, (rho,)), read)
        if request.start is None and request.opening is not None:
            X, normals, steps = request.opening(self.problem, self.limits)
            Y = coordinates.to_y(X)
            iterates = [Y + coordinates.gradient_to_y(normal) / rho[i] for i, normal in enumerate(normals)]
            start = select(steps > 0, (Y, iterates, rho), start)
        variables = Variables.starting_at(objective, *start)
        face = None if self.completion is None else (start[1], start[1])
        return self.fresh(
            _Own(variables, face, jnp.asarray(True)),
            self._with_room(Candidate.blank(self.scales, count)),
            steps=steps,
        )

    def run(self, own: _Own, limits: Limits, is_first: Array) -> tuple[_Own, Candidate, Progress]:
        problem, request, coordinates, count = self.problem, self.request, self.coordinates, len(self.blocks)
        proxes = [block._prox(coordinates) for block in self.blocks]
        iteration = DouglasRachford(
            self.objective,
            proxes if self.completion is None else [self.completion.prox],
            ResidualScales.of_problem(self.objective, problem),
            problem.entry_bound,
            self._replacement(is_first),
            len(problem.penalties),
        )
        if self.lacks_completion is not False:
            limits = limits._replace(max_steps=jnp.where(self.lacks_completion, 0, limits.max_steps))
        trusted = ~is_first | (False if request.start is None else request.start.usable)
        variables, progress = iteration.run(own.variables, trusted, limits)

        normals = [coordinates.gradient_to_x(multiplier) for multiplier in variables.multipliers()[:count]]
        Y, own = variables.projections[leading_block(self.blocks)], own._replace(variables=variables)
        if self.completion is None:
            X = coordinates.to_x(Y)
        else:
            X, completed, excess = self.completion.complete(Y)
            face = [completed], [variables.iterates[0] + (completed - Y)]
            own = _Own(variables, face, excess <= self.limits.tol)
        candidate = Candidate.at(self.scales, X, normals, self.preconditioner.is_definite)
        return own, self._with_room(candidate), progress

    def _with_room(self, candidate: Candidate) -> Candidate:
        """Make room for what Newton's method adds to a candidate. The active-set method needs neither."""
        if self.fallback is None or self.fallback.is_exact:
            return candidate
        candidate = candidate._replace(anchor=candidate.X)
        if not self.problem.widens:
            return candidate
        return candidate.with_proof().with_face() if self.has_wide_face else candidate.with_proof()

    def _replacement(self, is_first: Array) -> ResidualReplacement | None:
        """Serve a given `tol`, and the tighter runs of a whole program that has no factorised fallback."""
        request = self.request
        if not request.has_tol and (self.factorised is not None or not self.stage.has_fallback):
            return None
        threshold = jnp.full_like(self.limits.tol, request.default_tol)
        threshold = threshold if request.has_tol else jnp.where(is_first, -1, threshold)
        return ResidualReplacement(self.objective, self.problem, threshold)

    def certify(self, state: RelayState, is_ready: Array | bool) -> Stationary:
        X, misfit, normals, _, resolved, anchor, proof, *_ = state.candidate
        if anchor is None and self.problem.polyhedron is None:  # the verifier may move X into the other sets
            anchor = X
        attained = state.own.attained & is_ready
        if self.stage == Stage.ONLY_QUICK:
            attained &= jnp.logical_not(self._is_flat())
        return Stationary(
            X,
            self.preconditioner,
            tuple(zip(self.blocks, normals, strict=True)),
            misfit=misfit,
            anchor=anchor,
            proof=proof,
            resolved=resolved,
            attained=attained,
            is_last=state.tally.arrived & self.is_spent(state.tally),
            has_aim=self.request.fallback is not None,
        )

    def shortfall(self, state: RelayState, verdict: Verdict) -> Array:
        """More steps do not help where there is no minimiser, or where only the fallback could prove one."""
        is_hopeless = ~state.own.attained | (self.stage == Stage.ONLY_QUICK and self._is_flat())
        return jnp.where(is_hopeless | self.lacks_completion, 0, super().shortfall(state, verdict))

    def conclude(self, state: RelayState, details: RelayState | None, verdict: Verdict) -> Outcome:
        (own, candidate, _, tally), count, gains = details or state, len(self.blocks), self.scales.gains
        variables, coordinates, outer = own.variables, self.coordinates, self.goal.coordinates
        projections, iterates = own.face or (variables.projections[:count], variables.iterates[:count])
        face = Face(coordinates, projections, iterates, variables.rho[:count])
        if self._runs_fallback:
            face = Face(
                coordinates, *select(tally.is_quick, face[1:], Face.of(candidate, coordinates, gains)[1:])
            )
        rho = jnp.concatenate([face.rho, variables.rho[count:]])
        trusted = knows_face(self.problem, state.tally, verdict, self.factorised is not None)
        if self.stage == Stage.ONLY_QUICK:  # the splitting's tangent could drift along a null direction
            trusted &= jnp.logical_not(self._is_singular())
        wide = face_rounding = None
        if self.has_wide_face:
            assert not (candidate.lost is None or candidate.proof is None or candidate.is_balanced is None)
            eps = float(jnp.finfo(jnp.float64).eps)
            is_known = jnp.all(candidate.proof <= 1) & shows_variances(self.problem, verdict.X, eps)
            is_known &= candidate.is_balanced
            wide = WideFace(([candidate.X, *candidate.normals], candidate.lost), is_known)
            face_rounding = jnp.where(is_known, eps, epsilon(verdict.X))
        soften = partial(softened, blocks=self.blocks, scales=self.scales)
        system = SplittingKKT(
            self.problem,
            self.objective,
            soften(face),
            None if outer is coordinates else soften(Face.of(candidate, outer, gains)),
            rho,
            self.limits._replace(listener=None),
            ~tally.is_quick & (self.factorised is not None),
            trusted,
            self.stage,
            self.factorised,
            wide,
        )
        memory = Memory(tuple(map(coordinates.to_x, face.iterates)), (rho / self.initial_rho,))
        handover = self.handover(state, verdict)
        return Outcome(None, system, system.root(verdict), state.overall, memory, handover, face_rounding)

    def handover(self, state: RelayState, verdict: Verdict) -> Handover | None:
        """The whole program also has the completion, and the verifier's search on the faces."""
        handover = super().handover(state, verdict)
        if self.stage != Stage.QUICK:
            return handover
        needs_whole = self.lacks_completion & (self.limits.max_steps > 0)
        if handover is None:
            needs_whole |= state.tally.arrived & state.own.attained & ~verdict.is_right
            return Handover(needs_whole * Stage.WHOLE.value)
        return handover._replace(next_stage=jnp.where(needs_whole, Stage.WHOLE.value, handover.next_stage))

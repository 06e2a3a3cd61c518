"""The derivative of the splitting's answer."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._core.implicit import nan_unless
from jaxnear._core.loop import Limits, Progress
from jaxnear._core.numerics import binary_scale, divide, epsilon, norm, select, total
from jaxnear._linalg.coordinates import Coordinates
from jaxnear._methods.douglas_rachford import douglas_rachford, least_squares_step, lift
from jaxnear._methods.finishing import Face, Finish, Tangent
from jaxnear._methods.frame import Frame
from jaxnear._methods.penalties import Copies, Iterate, initial_penalties
from jaxnear._methods.problem import Optimality
from jaxnear._methods.schedule import Effort, blank_finish, choose_finisher, preconditioner_for, unfinished
from jaxnear._methods.stopping import Yardstick
from jaxnear._methods.tangent import reaction, stationarity
from jaxnear._problem import Problem
from jaxnear._sets.base import Constraint, Projector
from jaxnear._sets.blocks import Blocks, leading_block
from jaxnear._sets.entries import Entries
from jaxnear._verifier.attempts import Attempt, best_attempt
from jaxnear._verifier.correction import Spring
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.tangent import verify_tangent
from jaxnear._verifier.verdict import Verdict

Root = tuple[Array, Copies, Array]

_TIGHTEST, _LOOSEST = 5000, 1e-5  # the first tolerance follows the forward one, from this many ε up to this
_LEAST_STEPS = 10_000
_LEAST_PENALTY = 1e-2  # of the initial one, since a solve whose multipliers vanish lowers it without limit


class _State(NamedTuple):
    iterate: Iterate
    progress: Progress
    effort: Effort
    finish: Finish
    doubt: Array


class Split(Optimality):
    """The conditions of `tangent`, in the coordinates of a face. The root is (Y, the sets' copies, R).

    Their linearisation is the optimality condition of a problem of the same kind, with each projection
    replaced by its derivative. So the same methods solve it, in the same frame and the same order.
    """

    problem: Problem
    frame: Frame
    own: Face  # in the frame's coordinates
    outer: Face | None  # in the finisher's, if those differ
    penalties: Array
    limits: Limits
    finished: Array  # the answer is a finisher's, so the splitting need not try
    trusted: Array  # the face is known well enough

    @property
    def face(self) -> Face:
        return self.own if self.outer is None else self.outer

    def root(self, verdict: Verdict) -> Root:
        assert verdict.misfit is not None
        return (
            self.face.feet[leading_block(self.frame.blocks(self.problem))],
            self.face.points,
            verdict.misfit,
        )

    def _support(self, Y: Array) -> Array:
        """Project onto the frame's support, in the face's coordinates."""
        support = self.frame.support_set(self.problem)
        if self.outer is None or support is None:
            return self.frame.support(Y)
        return support._projector(self.outer.coordinates)(Y)

    def _restrict(self, E: Array) -> Array:
        return jax.jvp(self._support, (jnp.zeros_like(E),), (E,))[1]

    def _terms(self, root: Root, problem: Problem) -> tuple[Array, Copies, list[Projector], list[Array]]:
        projectors = [block._projector(self.face.coordinates) for block in self.frame.blocks(problem)]
        return self._support(root[0]), root[1], projectors, list(self.face.penalties)

    def matrix(self, root: Root, problem: Problem) -> Array:
        return self.face.coordinates.to_x(self._support(root[0]))

    def reaction(self, root: Root, problem: Problem) -> Array:
        return reaction(*self._terms(root, problem))

    def conditions(self, root: Root, data: Problem) -> Root:
        X, R = self.matrix(root, data), root[2]
        gradient = self.face.coordinates.pull(data.gradient(X, R))
        balance, gaps = stationarity(gradient, *self._terms(root, data))
        return self._restrict(balance), gaps, data.misfit(X) - R

    def solve(self, rhs: Root) -> Root:
        unit, weights, face = binary_scale(rhs), self.problem.weights, self.face
        target, gaps = rhs[2] / unit, [gap / unit for gap in rhs[1]]
        problem = self.problem._replace(A=self.problem.unweigh(target))
        offsets = [gap / face.penalties[i] for i, gap in enumerate(gaps)]
        force = along = self._restrict(rhs[0] / unit + total(gaps))
        first, *others = self.frame.blocks(problem)
        if not others and self.frame.normals is None and first._polyhedron(force.real) is not None:
            # A force across a flat face moves nothing, and must not set the scale for the force along it.
            along = first._linearised(face.coordinates, face.points[0])(force)
        finish, doubt = self._solve(problem, Tangent(face, along, offsets))
        finish = finish._replace(normals=[n + face.coordinates.push(force - along) for n in finish.normals])
        dY, dR = face.coordinates.to_y(finish.X), finish.misfit
        moves = [
            dY - offsets[i] + face.coordinates.pull(n) / face.penalties[i]
            for i, n in enumerate(finish.normals)
        ]
        dR = dR if weights is None else jnp.where(weights > 0, dR, -target)
        return nan_unless((doubt <= 1) & self.trusted, jax.tree.map(lambda x: unit * x, (dY, moves, dR)))

    def _solve(self, problem: Problem, tangent: Tangent) -> tuple[Finish, Array]:
        """Return the linear problem's answer, and the verifier's doubt."""
        blocks, coordinates, outer = (
            self.frame.blocks(problem),
            self.frame.coordinates,
            tangent.face.coordinates,
        )
        sets, force, offsets = len(blocks), outer.push(tangent.force), tangent.offsets
        if self.outer is not None:
            offsets = [coordinates.to_y(outer.to_x(offset)) for offset in offsets]
        own_force = tangent.force if self.outer is None else coordinates.pull(force)
        frame = self.frame.driven_by(own_force - coordinates.pull(problem.gradient(problem.zeros())))
        scales, finisher = Scales.of(problem), choose_finisher(problem, self.frame)
        preconditioner = preconditioner_for(problem, frame, finisher)
        projectors = _linearised(blocks, self.own, offsets)
        # A forward solve may be cut short, or be warm-started and need few steps. This one starts cold.
        tol = jnp.clip(self.limits.tol, min(_TIGHTEST * epsilon(force), _LOOSEST), _LOOSEST)
        limits = Limits(
            tol, jnp.where(self.limits.max_steps > 0, jnp.maximum(self.limits.max_steps, _LEAST_STEPS), 1)
        )

        def attempt(state: _State, running: Array) -> Attempt:
            found, progress = douglas_rachford(
                frame,
                projectors,
                state.iterate.points,
                state.iterate.penalties,
                trusted=state.effort.steps > 0,
                # Rounding leaves part of the right side along directions that f ignores.
                yardstick=Yardstick.of(frame, norm(offsets))._replace(stray=frame.force()),
                limits=state.effort.limits(limits, finisher, running),
            )
            effort, needed = state.effort.after_splitting(progress, limits, finisher, running)
            found, progress = select(progress.steps > 0, (found, progress), state[:2])
            # A gradient is this times f's Hessian, and x is the copy that is accurate where that is large.
            dY, _ = least_squares_step(frame, found.penalties)(found.points, found.feet)
            if frame.is_entrywise and blocks[-1]._pins_entries:
                dY = projectors(found.penalties)[-1](dY)  # except at entries that a set pins
            normals = [coordinates.push(mu) for mu in found.multipliers()[:sets]]
            finish = select(
                effort.is_split, unfinished(scales, coordinates.to_x(dY), normals, False), state.finish
            )
            if finisher is not None:
                finish = finisher.differentiate(problem, needed, finish, effort.finishes > 0, tangent)
                effort = effort.after_finishing(needed, finish.steps, limits)

            normals, gaps = _distances(scales, blocks, tangent, finish)
            terms = zip(projectors(found.penalties), normals, found.penalties, strict=False)
            springs = [Spring(P, coordinates, dY + coordinates.pull(N) / rho, 1 / rho) for P, N, rho in terms]
            dR, doubt = verify_tangent(
                scales,
                preconditioner,
                finish.X,
                finish.misfit,
                force,
                normals,
                gaps,
                springs,
                effort.is_spent(limits),
            )
            effort, again = effort.after_verdict(doubt, progress, limits, finisher)
            finish = finish._replace(misfit=jnp.where(doubt <= 1, dR, finish.misfit))
            # An attempt that fails is worth nothing here, so no earlier one is kept.
            return Attempt(_State(found, progress, effort, finish, jnp.max(doubt)), None, tol, again)

        penalties = jnp.maximum(self.penalties, _LEAST_PENALTY * initial_penalties(frame, sets))
        Y = frame.unconstrained()
        points = lift(frame, Y, [Y] * sets, penalties)
        blank = blank_finish(scales, sets)
        effort = Effort.first(limits, scales).giving_way(self.finished)
        state = _State(Iterate(points, points, penalties), Progress.first(tol), effort, blank, tol)
        state, _ = best_attempt(attempt, state, problem, force, limits.max_steps)
        return state.finish, state.doubt


def _distances(scales: Scales, blocks: Blocks, tangent: Tangent, finish: Finish) -> tuple[Copies, Copies]:
    """Return normals for a linear problem's answer, and its gaps to where the faces have them."""
    face, coordinates = tangent.face, tangent.face.coordinates
    dY, normals = coordinates.to_y(finish.X), [coordinates.pull(normal) for normal in finish.normals]
    if scales.problem.polyhedron is not None:  # a flat face has the same normals everywhere
        along, apart = blocks[0]._linearised(coordinates, face.points[0]), tangent.offsets[0] - dY
        return [coordinates.push(normals[0] - along(normals[0]))], [coordinates.to_x(apart - along(apart))]
    curvature = divide(norm(coordinates.pull(coordinates.pull(scales.gains**2 * dY))), norm(dY))
    penalties = jnp.maximum(face.penalties, _LEAST_PENALTY * curvature)
    terms = zip(_linearised(blocks, face, tangent.offsets)(penalties), normals, penalties, strict=True)
    return finish.normals, [coordinates.to_x(project(dY + N / rho) - dY) for project, N, rho in terms]


def _linearised(blocks: Blocks, face: Face, offsets: Copies) -> Callable[[Array], list[Projector]]:
    """Return the map from penalties to the sets' derivatives, each moved by its offset."""
    parts = zip(blocks, face.feet, face.points, strict=True)
    derivatives = [_derivative(block, face.coordinates, foot, point) for block, foot, point in parts]

    def moved(i: int, penalty: Array) -> Projector:
        derivative = derivatives[i](face.penalties[i] / penalty)
        return lambda Z: offsets[i] + derivative(Z - offsets[i])

    return lambda penalties: [moved(i, penalties[i]) for i in range(len(blocks))]


def _derivative(
    block: Constraint, coordinates: Coordinates, foot: Array, point: Array
) -> Callable[[Array], Projector]:
    """Return the derivative of a projection, as a function of how far out along the normal it is taken.

    That distance follows the penalty, and matters if the set is curved.
    """
    model = block._local_model(coordinates, foot)
    if model is not None:
        expansion = model.expand(point)[1]
        return lambda factor: jax.linearize(model.near(model.stretched(expansion, factor)), point)[1]
    if isinstance(block, Entries):
        return lambda factor: block._linearised(coordinates, point)
    return lambda factor: block._linearised(coordinates, foot + (point - foot) * factor)

"""The general convex method: any sets, weights and ridge, and the derivative of its answer."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._core.implicit import nan_unless
from jaxnear._core.loop import Limits
from jaxnear._core.numerics import binary_scale, epsilon, largest, norm, select, total
from jaxnear._linalg.products import set_diagonal, unfused
from jaxnear._methods.completion import Core
from jaxnear._methods.conditioning import tuned_frame
from jaxnear._methods.douglas_rachford import douglas_rachford, least_squares_step, lift
from jaxnear._methods.frame import Frame
from jaxnear._methods.penalties import Copies, initial_penalties
from jaxnear._methods.problem import Memory, Optimality, Outcome, Problem, Request
from jaxnear._methods.refinement import Refinement
from jaxnear._methods.stopping import Yardstick
from jaxnear._methods.tangent import reaction, stationarity
from jaxnear._sets.base import Projector
from jaxnear._sets.blocks import Blocks, leading_block

Root = tuple[Array, Copies]


def splitting(problem: Problem, request: Request) -> Outcome:
    frozen = problem.frozen()
    frame = tuned_frame(frozen)
    blocks, coordinates = frame.blocks(frozen), frame.coordinates
    sets = len(blocks)
    core = Core.of(frame, blocks)
    projectors = [block._projector(coordinates) for block in blocks]
    models = [block._local_model(coordinates, frozen.zeros()) for block in blocks]
    if core is not None:
        projectors, models = [core.project], [core.model]

    # Try the unconstrained minimiser first. It is the answer whenever it is feasible.
    initial = penalties = initial_penalties(frame, sets)
    Y = frame.unconstrained()
    points, start = [Y] * sets, request.start
    if start is not None:
        guess = coordinates.to_y(start.X)
        memory = start.recall(Memory(tuple(points), (initial,)))
        if memory is None:
            gradient = frame.restrict(coordinates.pull(frozen.gradient(start.X)))
            warm = guess, [guess - gradient / (sets * initial[0])] * sets, initial
        else:
            warm = guess, [coordinates.to_y(Z) for Z in memory.lengths], initial * memory.ratios[0]
        Y, points, penalties = select(start.usable, warm, (Y, points, penalties))

    found, progress = douglas_rachford(
        frame,
        lambda _: projectors,
        lift(frame, Y, points, penalties),
        penalties,
        trusted=False if start is None else start.usable,
        yardstick=yardstick_for(frozen, frame, request.limits),
        limits=request.limits,
        reach=frozen.reach,
        models=models,
        refinement=Refinement.of(frozen, frame, request.refine_at),
    )
    feet, points = found.feet[:sets], found.points[:sets]
    memory = Memory(tuple(map(coordinates.to_x, points)), (found.penalties / initial,))
    Y = feet[leading_block(blocks)]
    X = coordinates.to_x(Y)
    if core is not None:
        X, Y, excess = core.complete(Y)
        feet, points = [Y], [points[0] + (Y - feet[0])]
        progress = progress._replace(optimality=jnp.maximum(progress.optimality, excess))
    system = Split.at(frame, blocks, feet, points, found.penalties, request.limits)
    return Outcome(X, system, (Y, points), progress, memory)


def yardstick_for(problem: Problem, frame: Frame, limits: Limits) -> Yardstick:
    like = problem.zeros()
    size = largest([block._size(like) for block in frame.blocks(problem) + problem.blocks[:1]])
    identity = unfused(frame.coordinates.to_y(set_diagonal(like, 1.0)))
    return Yardstick.of(frame, size * norm(identity), limits.tol)


class Split(Optimality):
    """The conditions of `tangent`, in the frame's coordinates. The root is (Y, the sets' copies).

    Their linearisation is the optimality condition of a problem of the same kind, with each projection
    replaced by its derivative. So the same iteration solves it, in the same frame.
    """

    frame: Frame
    blocks: Blocks
    feet: Copies
    points: Copies
    penalties: Array
    limits: Limits

    @classmethod
    def at(
        cls, frame: Frame, blocks: Blocks, feet: Copies, points: Copies, penalties: Array, limits: Limits
    ) -> "Split":
        # A forward solve may be cut short, or be warm-started and need few steps. This one starts cold.
        tol = jnp.clip(limits.tol, min(5000 * epsilon(penalties), 1e-5), 1e-5)
        patience = jnp.where(limits.max_steps > 0, jnp.maximum(limits.max_steps, 10_000), 1)
        return cls(frame, blocks, feet, points, penalties, Limits(tol, patience))

    def _terms(self, root: Root, problem: Problem) -> tuple[Array, Copies, list[Projector], list[Array]]:
        projectors = [block._projector(self.frame.coordinates) for block in self.frame.blocks(problem)]
        return self.frame.support(root[0]), root[1], projectors, list(self.penalties[: len(projectors)])

    def matrix(self, root: Root, problem: Problem) -> Array:
        return self.frame.coordinates.to_x(self.frame.support(root[0]))

    def reaction(self, root: Root, problem: Problem) -> Array:
        return reaction(*self._terms(root, problem))

    def conditions(self, root: Root, data: Problem) -> Root:
        gradient = self.frame.coordinates.pull(data.gradient(self.matrix(root, data)))
        balance, gaps = stationarity(gradient, *self._terms(root, data))
        return self.frame.restrict(balance), gaps

    def _derivative(self, i: int) -> Callable[[Array], Projector]:
        """Return the derivative of a projection, as a function of how far out along the normal it is taken.

        That distance follows the penalty, and matters if the set is curved.
        """
        block, coordinates, foot, point = self.blocks[i], self.frame.coordinates, self.feet[i], self.points[i]
        model = block._local_model(coordinates, foot)
        if model is None:
            return lambda factor: block._linearised(coordinates, foot + (point - foot) * factor)
        expansion = model.expand(point)[1]
        return lambda factor: jax.linearize(model.near(model.stretched(expansion, factor)), point)[1]

    def solve(self, rhs: Root) -> Root:
        sets, frozen = len(self.blocks), self.penalties
        unit = binary_scale(rhs)
        force, gaps = rhs[0] / unit, [gap / unit for gap in rhs[1]]
        offsets = [gap / frozen[i] for i, gap in enumerate(gaps)]
        frame = self.frame.driven_by(force + total(gaps))

        derivatives = [self._derivative(i) for i in range(sets)]

        def projectors(penalties: Array) -> list[Projector]:
            def linearised(i: int) -> Projector:
                derivative = derivatives[i](frozen[i] / penalties[i])
                return lambda Z: offsets[i] + derivative(Z - offsets[i])

            return [linearised(i) for i in range(sets)]

        Y = frame.unconstrained()
        found, progress = douglas_rachford(
            frame,
            projectors,
            lift(frame, Y, [Y] * sets, frozen),
            frozen,
            trusted=False,
            # Rounding leaves part of the right side along directions that f ignores.
            yardstick=Yardstick.of(frame, norm(offsets), self.limits.tol)._replace(stray=frame.force()),
            limits=self.limits,
        )
        # A gradient is this times f's Hessian, and x is the copy that is accurate where that is large.
        dY, image = least_squares_step(frame, found.penalties)(found.points, found.feet)
        if frame.is_entrywise and self.blocks[-1]._pins_entries:
            dY = projectors(found.penalties)[-1](dY)  # except at entries that a set pins
        solved = progress.optimality <= self.limits.tol
        if frame.fit is not None:  # very uneven weights magnify even a gap that is only rounding
            doubt = norm(frame.fit.curvature * (image - found.feet[-1]))
            solved &= doubt <= 0.03 * jnp.maximum(norm(found.multipliers()[-1]), frame.force() / 3)
        moves = [
            found.feet[i] - offsets[i] + mu / frozen[i] for i, mu in enumerate(found.multipliers()[:sets])
        ]
        return nan_unless(solved, (unit * dY, [unit * dZ for dZ in moves]))

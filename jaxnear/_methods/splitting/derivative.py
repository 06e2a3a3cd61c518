"""The derivative of the splitting's answer: the conditions of `kkt`, in the coordinates of its face.

Their linearisation is the optimality condition of a problem of the same kind, which `tangent` solves.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.implicit import nan_unless
from jaxnear._jax.loop import Limits
from jaxnear._jax.node import static
from jaxnear._jax.numerics import binary_scale, inner, total
from jaxnear._methods.finisher import Copies, Face, Tangent
from jaxnear._methods.kkt import KKTSystem, Term, kkt_residuals, reaction
from jaxnear._methods.splitting.objective import DiagonalisedObjective
from jaxnear._methods.splitting.tangent import TangentSolver
from jaxnear._problem import Problem
from jaxnear._sets.rounding import leading_block
from jaxnear._verifier.verdict import Verdict

Root = tuple[Array, Copies, Array]  # Y, the blocks' iterates, and the misfit R


class SplittingKKT(KKTSystem):
    problem: Problem
    objective: DiagonalisedObjective
    own: Face  # in the objective's coordinates
    outer: Face | None  # in the finisher's, if those differ
    rho: Array
    limits: Limits
    finished: Array  # the answer is a finisher's, so the splitting need not try
    trusted: Array  # the face is known well enough
    fallback: bool = static()

    @property
    def face(self) -> Face:
        return self.own if self.outer is None else self.outer

    def root(self, verdict: Verdict) -> Root:
        assert verdict.misfit is not None
        lead = leading_block(self.objective.hull.remaining(self.problem))
        return self.face.projections[lead], self.face.iterates, verdict.misfit

    def matrix(self, root: Root, problem: Problem) -> Array:
        return self.face.coordinates.to_x(self._onto_hull(root[0], problem))

    def reaction(self, root: Root, problem: Problem) -> Array:
        Y, terms = self._onto_hull(root[0], problem), self._terms(root, problem)
        if self.objective.hull.moving_block(problem) is None:
            return reaction(Y, terms)
        return reaction(Y, terms) - total(inner(term.multiplier(Y), Y) for term in terms)  # Y moves too

    def conditions(self, root: Root, data: Problem) -> Root:
        Y, R, coordinates = self._onto_hull(root[0], data), root[2], self.face.coordinates
        X = coordinates.to_x(Y)
        dual, primal = kkt_residuals(
            coordinates.gradient_to_y(data.gradient(X, R)), Y, self._terms(root, data)
        )
        return self._along_hull(dual), primal, data.misfit(X) - R

    def solve(self, rhs: Root) -> Root:
        unit, weights, face, coordinates = (
            binary_scale(rhs),
            self.problem.weights,
            self.face,
            self.face.coordinates,
        )
        dual, primal, target = jax.tree.map(lambda x: x / unit, rhs)
        problem = self.problem._replace(A=self.problem.unweigh(target))
        offsets = [r / face.rho[i] for i, r in enumerate(primal)]
        linear_term = along = self._along_hull(dual + total(primal))
        prox = self.objective.hull.remaining(problem)[0]._prox(coordinates)
        if len(problem.blocks) < 2 and prox.is_piecewise_linear:
            # A linear term across a flat face moves nothing, and must not set the scale for that along it.
            along = prox.linearised(face.iterates[0], face.rho[0]).derivative()(linear_term)

        tangent = Tangent(face, along, offsets)
        solver = TangentSolver(problem, self.objective, self.own, tangent, self.limits, self.fallback)
        found, is_right = solver.solve(self.rho, self.finished)
        dY, dR = coordinates.to_y(found.X), found.misfit
        normals = [coordinates.gradient_to_y(normal) + (linear_term - along) for normal in found.normals]
        dZ = [dY - offsets[i] + normal / face.rho[i] for i, normal in enumerate(normals)]
        dR = dR if weights is None else jnp.where(weights > 0, dR, -target)
        return nan_unless(is_right & self.trusted, jax.tree.map(lambda x: unit * x, (dY, dZ, dR)))

    def _terms(self, root: Root, problem: Problem) -> list[Term]:
        blocks, face = self.objective.hull.remaining(problem), self.face
        return [
            Term(block._prox(face.coordinates), root[1][i], face.rho[i]) for i, block in enumerate(blocks)
        ]

    def _onto_hull(self, Y: Array, problem: Problem | None = None) -> Array:
        hull = self.objective.hull
        if problem is not None and (block := hull.moving_block(problem)) is not None:
            return block._prox(self.face.coordinates).at(1.0)(Y)
        if self.outer is None or hull.block is None:
            return hull.project(Y)
        return hull.block._prox(self.outer.coordinates).at(1.0)(Y)

    def _along_hull(self, E: Array) -> Array:
        return jax.jvp(self._onto_hull, (jnp.zeros_like(E),), (E,))[1]

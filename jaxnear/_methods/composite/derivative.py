"""The derivative of the answer. With vᵢ = Kᵢ Y + cᵢ and Uᵢ = λᵢ + ρᵢ vᵢ, the optimality conditions are

    Σ Kᵢᴴ (Uᵢ − ρᵢ vᵢ) = 0   and   vᵢ − (Uᵢ − Mᵢ(Uᵢ)) / ρᵢ = 0,

whose Jacobian in (Y, U) is self-adjoint. Their linearisation is the same problem with each Mᵢ replaced by its
derivative, so the same iteration solves it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._jax.implicit import nan_unless, with_value
from jaxnear._jax.loop import Limits
from jaxnear._jax.numerics import ByPrecision, binary_scale, square, total
from jaxnear._methods.composite.lagrangian import Gauge, Lagrangian, State
from jaxnear._methods.composite.terms import Arrays, Geometry, terms_of
from jaxnear._methods.kkt import KKTSystem
from jaxnear._problem import Problem
from jaxnear._verifier.tolerances import derivative_limit

Root = tuple[Array, Arrays]

_TOLERANCE = ByPrecision(1e-6, 1e-10)  # an ill-conditioned face magnifies the residual, so aim near rounding
_MARGIN = 0.03  # of a derivative's limit: the residual that is accepted when the steps stop gaining
_MOST_STEPS = 200  # a linear problem that can be solved takes about ten
_FIRST_RHO = 100  # times the natural one. There is no face to be found, so it can start firm


class CompositeKKT(KKTSystem):
    geometry: Geometry
    arguments: Arrays  # the Uᵢ at the answer
    rho: Arrays
    trusted: Array  # the face is known well enough

    def matrix(self, root: Root, problem: Problem) -> Array:
        return self.geometry.coordinates.to_x(root[0])

    def conditions(self, root: Root, data: Problem) -> Root:
        (Y, arguments), forces, gaps = root, [], []
        terms, rho = terms_of(data, self.geometry.coordinates), self.geometry.spread(self.rho)
        for term, U, r in zip(terms, arguments, rho, strict=True):
            image, multiplier = term.apply(Y) + term.offset, term.prox.at(1 / r)(U)
            forces.append(term.adjoint(with_value(U - r * image, multiplier)))  # beside an outlier it cancels
            gaps.append(image - (U - multiplier) / r)
        return total(forces), gaps

    def reaction(self, root: Root, problem: Problem) -> Array:
        """The multiplier of each block times the move of its point, less that of its image."""
        blocks = zip(
            terms_of(problem, self.geometry.coordinates), root[1], self.geometry.spread(self.rho), strict=True
        )
        moves = [jnp.zeros_like(self.rho[-1])]
        for term, U, r in list(blocks)[:-1]:
            multiplier = term.prox.at(1 / r)(U)
            gap = (U - multiplier) / r - term.apply(root[0])
            moves.append(self.geometry.scales.inner(jax.lax.stop_gradient(multiplier), gap))
        return jnp.sum(total(moves))

    def solve(self, rhs: Root) -> Root:
        geometry, scales, unit = self.geometry, self.geometry.scales, binary_scale(rhs)
        (force, gaps), rho = jax.tree.map(lambda x: x / unit, rhs), geometry.spread(self.rho)
        terms = [
            term._replace(offset=-gap, prox=term.prox.linearised(U, 1 / r).through(jnp.zeros_like(U)))
            for term, U, r, gap in zip(
                terms_of(scales.problem, geometry.coordinates), self.arguments, rho, gaps, strict=True
            )
        ]
        pushes = [r * gap for r, gap in zip(rho, gaps, strict=True)]
        linear_term = force + total(term.adjoint(push) for term, push in zip(terms, pushes, strict=True))
        whitened = geometry.whitener(terms, rho, 0.5)(linear_term)
        gauge = Gauge(scales.sum(square(whitened)) + geometry.energy(pushes, rho), self.rho)
        lagrangian = Lagrangian(geometry, terms, lambda point: gauge, linear_term)

        tol = jnp.asarray(_TOLERANCE.of(force.dtype), unit.dtype)
        start = State.at(lagrangian.point(jnp.zeros_like(force)), [_FIRST_RHO * r for r in self.rho])
        state, _ = lagrangian.run(start, Limits(tol, jnp.where(self.trusted, _MOST_STEPS, 0)))
        dY, images, multipliers = state.best
        is_right = self.trusted & jnp.all(state.optimality <= _MARGIN * derivative_limit(dY))
        dU = [x + r * v for x, r, v in zip(multipliers, rho, images, strict=True)]
        return nan_unless(is_right, jax.tree.map(lambda x: unit * x, (dY, dU)))

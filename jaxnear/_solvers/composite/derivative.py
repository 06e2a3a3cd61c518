"""The derivative of the answer. With vᵢ = Kᵢ Y + cᵢ and Uᵢ = λᵢ + ρᵢ vᵢ, the optimality conditions are

    Σ Kᵢᴴ (Uᵢ − ρᵢ vᵢ) = 0   and   vᵢ − (Uᵢ − Mᵢ(Uᵢ)) / ρᵢ = 0,

where Mᵢ is the prox of gᵢ's conjugate. Their Jacobian in (Y, U) is self-adjoint. Their linearisation is the
same problem with each Mᵢ replaced by its derivative, so the same iteration solves it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxnear._driver.run import as_fallback
from jaxnear._jax.implicit import nan_unless, with_value
from jaxnear._jax.loop import Limits
from jaxnear._jax.numerics import (
    ByPrecision,
    binary_scale,
    epsilon,
    every,
    inner,
    largest,
    norm,
    square,
    total,
)
from jaxnear._linalg.coordinates import Blockwise, Scaling
from jaxnear._problem.kkt import KKTSystem
from jaxnear._problem.problem import Problem
from jaxnear._solvers.composite.conditions import Gauge, Iterate
from jaxnear._solvers.composite.geometry import Geometry
from jaxnear._solvers.composite.lagrangian import Lagrangian
from jaxnear._solvers.composite.newton import is_small, workspace
from jaxnear._solvers.composite.terms import Arrays, Term, terms_of
from jaxnear._verifier.tolerances import BACKWARD_ERROR, derivative_limit

Root = tuple[Array, Arrays]

_TOLERANCE = ByPrecision(1e-6, 1e-10)  # an ill-conditioned face magnifies the residual, so aim near rounding
_MARGIN = 0.03  # of a derivative's limit: the residual that is accepted when the steps stop gaining
_UNWHITENED = 5  # times the tolerance: the same, for a B that is only applied
_MOST_STEPS = 200  # a linear problem that can be solved takes about ten
_FIRST_RHO = 100  # times the natural ρ. There is no active set to identify, so ρ can start large
# The blocks' ρ over the loss's, where they may tie. Its inverse is below a derivative's limit.
_PRIORITY = ByPrecision(1e2, 1e4)


class CompositeKKT(KKTSystem):
    problem: Problem
    coordinates: Scaling | Blockwise
    spreads: Arrays
    arguments: Arrays  # the Uᵢ at the answer
    rho: Arrays
    leverage: Array  # the size of X over that of the loss's multiplier
    trusted: Array  # the answer is accurate enough to determine the active set

    @property
    def spread_rho(self) -> Arrays:
        return [r * spread for r, spread in zip(self.rho, self.spreads, strict=True)]

    def matrix(self, root: Root, problem: Problem) -> Array:
        return self.coordinates.to_x(root[0])

    def conditions(self, root: Root, data: Problem) -> Root:
        (Y, arguments), forces, gaps = root, [], []
        terms, rho = terms_of(data, self.coordinates), self.spread_rho
        for term, U, r in zip(terms, arguments, rho, strict=True):
            image, multiplier = term.apply(Y) + term.offset, term.prox.at(1 / r)(U)
            # U − ρ v equals the multiplier, but suffers cancellation where an outlier makes v large.
            forces.append(term.adjoint(with_value(U - r * image, multiplier)))
            gaps.append(image - (U - multiplier) / r)
        return total(forces), gaps

    def reaction(self, root: Root, problem: Problem) -> Array:
        """Return Σ ⟨λᵢ, (Uᵢ − λᵢ) / ρᵢ − Kᵢ Y⟩ over all terms but the loss, with the left λᵢ constant."""
        blocks = zip(terms_of(problem, self.coordinates), root[1], self.spread_rho, strict=True)
        moves = [jnp.zeros((), self.leverage.dtype)]
        for term, U, r in list(blocks)[:-1]:
            multiplier = term.prox.at(1 / r)(U)
            gap = (U - multiplier) / r - term.apply(root[0])
            moves.append(inner(jax.lax.stop_gradient(multiplier), gap))
        return total(moves)

    def solve(self, rhs: Root) -> Root:
        def solve(problem: Problem, operands: tuple[CompositeKKT, Root]) -> Root:
            return operands[0]._replace(problem=problem)._solve(operands[1])

        operands = self._replace(problem=None), rhs
        return as_fallback(solve, self.problem, operands, workspace(self.problem))

    def _solve(self, rhs: Root) -> Root:
        geometry = Geometry.of(self.problem, self.spreads)
        # XLA's batched convolution would spread one problem's NaN to the others.
        is_finite = jnp.isfinite(largest(rhs))
        rhs = jax.tree.map(lambda x: jnp.where(is_finite, x, 0), rhs)
        scales, unit = geometry.scales, binary_scale(rhs)
        (force, gaps), rho = jax.tree.map(lambda x: x / unit, rhs), geometry.spread(self.rho)
        terms = [
            term._replace(offset=-gap, prox=term.prox.linearised(U, 1 / r).through(jnp.zeros_like(U)))
            for term, U, r, gap in zip(self._terms, self.arguments, rho, gaps, strict=True)
        ]
        pushes = [r * gap for r, gap in zip(rho, gaps, strict=True)]
        linear_term = force + total(term.adjoint(push) for term, push in zip(terms, pushes, strict=True))

        # The component of the linear term normal to a polyhedral block's active face changes only that
        # block's multiplier, however large it is. So it is removed here, and added to dU afterwards.
        flat = self._flat_term()
        across = jnp.zeros_like if flat is None else terms[flat].prox.at(1 / rho[flat])
        held = across(linear_term)
        whitened = geometry.whitener(terms, rho, 0.5)(linear_term - held)
        gauge = Gauge(scales.sum(square(whitened)) + geometry.energy(pushes, rho), self.rho)
        lagrangian = Lagrangian(geometry, terms, lambda point: gauge, linear_term - held)

        tol = jnp.asarray(_TOLERANCE.of(force.dtype), unit.dtype)
        start = lagrangian.start(lagrangian.point(jnp.zeros_like(force)), self._first_rho(terms))
        record = lagrangian.run(start, Limits(tol, jnp.where(self.trusted, _MOST_STEPS, 0)))[0].record
        dY, dU = record.point.Y, record.point.arguments(rho)
        if flat is not None:
            dY, dU[flat] = dY - across(dY - gaps[flat]), dU[flat] + held
        # Without factors of B the residual is not whitened, and the error may be κ² times as large.
        accepted = _UNWHITENED * tol if self.problem.is_matrix_free else _MARGIN * derivative_limit(dY)
        is_right = is_finite & jnp.all(record.optimality <= accepted)
        is_right &= self._keeps_to_faces(geometry, terms, record.point._replace(Y=dY), gauge)
        return nan_unless(self.trusted & is_right, jax.tree.map(lambda x: unit * x, (dY, dU)))

    @property
    def _terms(self) -> list[Term]:
        return terms_of(self.problem, self.coordinates)

    def _first_rho(self, terms: list[Term]) -> Arrays:
        """Let a block take the multiplier of an entry that the loss holds too, as on a unit diagonal.

        Only their sum is determined, and the method of multipliers shares it in proportion to ρ. But the
        loss's share is the gradient in A, which cannot move that entry. `terms` are the linearised ones.
        """
        rho, count = [_FIRST_RHO * r for r in self.rho], len(self.problem.blocks)
        may_tie = self._may_tie(terms)
        return [jnp.where(may_tie, _PRIORITY.of(r.dtype) * r, r) for r in rho[:count]] + rho[count:]

    def _may_tie(self, terms: list[Term]) -> Array | bool:
        """Unequal ρ slow conjugate gradients down, so a large problem needs a tie that can be seen."""
        problem, loss = self.problem, self.problem.loss
        if loss is None or loss._is_smooth or not loss._is_entrywise:
            return False
        if is_small(problem):
            return True
        if problem.sides:  # the loss then holds entries of the fit, and the blocks those of X
            return False

        def holds(i: int) -> Array:
            return terms[i].prox.at(1 / self.spread_rho[i])(jnp.ones_like(self.arguments[i])).real > 0.5

        flat, fitted = self._flat_term(), holds(-1)
        pinning = [i for i, block in enumerate(problem.blocks) if block._pins_entries or i == flat]
        return ~every(~jnp.any(holds(i) & fitted) for i in pinning)

    def _flat_term(self) -> int | None:
        """Return the last block that acts on Y itself, and whose prox has a projection for its derivative."""
        pairs = enumerate(zip(self.problem.blocks, self._terms, strict=False))
        found = [i for i, (block, term) in pairs if term.prox.is_piecewise_linear and not block._has_image]
        return found[-1] if found else None

    def _keeps_to_faces(self, geometry: Geometry, terms: list[Term], tangent: Iterate, gauge: Gauge) -> Array:
        """Check that dX meets the linearised active constraints, in the units of X and not those of Y.

        A gradient in B is a sum of dX times the loss's multiplier, and of X times that multiplier's tangent.
        So the violation is compared with ‖dX‖ + leverage·‖dλ‖, where λ is that multiplier.
        """
        to_x = self.coordinates.to_x
        rho, apart = geometry.spread(self.rho), jnp.zeros((), gauge.energy.dtype)
        for i in sorted(set(range(len(self.problem.blocks))) - {self._flat_term()}):
            term, x, r = terms[i], tangent.multipliers[i], rho[i]
            move = (term.prox.at(1 / r)(x + r * tangent.images[i]) - x) / r
            apart += norm(to_x(term.adjoint(geometry.spreads[i] * move)))
        limit, least_factor = derivative_limit(apart), jnp.min(jnp.abs(to_x(jnp.ones_like(tangent.Y))))
        negligible = (
            BACKWARD_ERROR * epsilon(apart) * least_factor * norm(jnp.sqrt(gauge.energy / self.rho[0]))
        )
        size = norm(to_x(tangent.Y)) + self.leverage * norm(tangent.multipliers[-1])
        return apart <= limit * size + negligible

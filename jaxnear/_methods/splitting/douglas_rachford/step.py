"""One step of Douglas–Rachford splitting.

Each block has its own copy zᵢ of the unknown, and its own penalty parameter ρᵢ. A step is

    yᵢ = proxᵢ(zᵢ),   x = argmin f(x) + ½ Σ ρᵢ ‖x − (2yᵢ − zᵢ)‖²,   zᵢ ← zᵢ + α (x − yᵢ).

The multiplier is ρᵢ (zᵢ − yᵢ), and the primal residual x − yᵢ. With one set, α = 1 and ρ fixed, this is the
published iteration.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnear._compat.meshes import unraveller
from jaxnear._jax.numerics import norm, total
from jaxnear._methods.finisher import Copies
from jaxnear._methods.splitting.objective import DiagonalisedObjective
from jaxnear._sets.prox import Map

RELAXATION = 1.8  # α. Any below 2 converges, and 1.5 to 1.8 is customary (Boyd et al. 2011, section 3.4.3)


class Variables(NamedTuple):
    """z, y and ρ: first those of the problem's blocks, then those of the objective's terms."""

    iterates: Copies
    projections: Copies
    rho: Array

    @classmethod
    def starting_at(
        cls, objective: DiagonalisedObjective, Y: Array, iterates: Copies, rho: Array
    ) -> "Variables":
        """Extend the blocks' iterates by those at which the objective's terms agree with Y."""
        values, factors = [Y] * (objective.ridge is not None), objective.factors
        if objective.fit is not None:
            values.append(factors.image(factors.analyse(objective.hull.restrict(Y))))
        terms = enumerate(zip(objective.terms, values, strict=True), len(iterates))
        iterates = iterates + [term.iterate(value, rho[i]) for i, (term, value) in terms]
        return cls(iterates, iterates, rho)

    def multipliers(self) -> Copies:
        pairs = zip(self.iterates, self.projections, strict=True)
        return [self.rho[i] * (z - y) for i, (z, y) in enumerate(pairs)]

    def with_rho(self, rho: Array) -> "Variables":
        """Return the variables with the same projections and multipliers."""
        pairs = zip(self.projections, self.multipliers(), strict=True)
        return Variables([y + mu / rho[i] for i, (y, mu) in enumerate(pairs)], self.projections, rho)


class Step:
    """The step for given values of ρ."""

    def __init__(self, objective: DiagonalisedObjective, rho: Array) -> None:
        self.rho, self.shared = rho, len(rho) - (objective.fit is not None)  # copies of Y, not of its image
        together = jnp.sum(rho[: self.shared])
        self.shares, self.prox = (
            rho / together,
            objective.prox(together, None if objective.fit is None else rho[-1]),
        )

    def least_squares(self, iterates: Copies, projections: Copies) -> tuple[Array, Array]:
        """Return x and its image."""
        mirrored, shared = [2 * y - z for y, z in zip(projections, iterates, strict=True)], self.shared
        mean = mirrored[0] if shared == 1 else total(self.shares[i] * mirrored[i] for i in range(shared))
        return self.prox(mean, *mirrored[shared:])

    def primal_residuals(self, iterates: Copies, projections: Copies) -> Copies:
        x, image = self.least_squares(iterates, projections)
        return [(x if i < self.shared else image) - y for i, y in enumerate(projections)]

    def repeat(self, maps: list[Map], iterates: Copies, count: int, most: Array) -> tuple[Copies, Array]:
        """Take `count` steps, or at `most` so many. Also return each one's move, packed into a row.

        A fixed count spares a batch its bookkeeping, and an accelerator its round trips to the host.
        """

        def step(iterates: Copies, index: Array) -> tuple[Copies, Array]:
            projections = [prox(z) for prox, z in zip(maps, iterates, strict=True)]
            length = jnp.where(index < most, RELAXATION, 0)
            moves = [length * r for r in self.primal_residuals(iterates, projections)]
            return [z + move for z, move in zip(iterates, moves, strict=True)], self.pack(moves)

        return lax.scan(step, iterates, jnp.arange(count))

    def pack(self, copies: Copies) -> Array:
        return pack(copies, self.rho)

    def unpack(self, vector: Array, like: Copies) -> Copies:
        return [part * lax.rsqrt(self.rho[i]) for i, part in enumerate(unraveller(like)(vector))]


def pack(copies: Copies, rho: Array) -> Array:
    """Return one vector, with each copy weighted by √ρ: the norm in which a step contracts."""
    return jnp.concatenate([jnp.sqrt(rho[i]) * z.ravel() for i, z in enumerate(copies)])


def norms(copies: Copies) -> Array:
    return jnp.stack([norm(z) for z in copies])

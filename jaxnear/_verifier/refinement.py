"""Iterative refinement on an affine set, where the verifier's step stays feasible and so improves X."""

import jax.numpy as jnp
from jax import Array

from jaxnear._problem import Problem
from jaxnear._verifier.attempts import Attempt, best_attempt
from jaxnear._verifier.correction import Preconditioner
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verdict import Certificate, Verdict, verify


def refine(
    problem: Problem, X: Array, preconditioner: Preconditioner, differentiated: Array | bool = False
) -> Verdict:
    """Take the verifier's steps for as long as it is not satisfied and each halves its doubt."""
    scales, resolved = Scales.of(problem), preconditioner.is_definite(X)

    def attempt(state: tuple[Array, Array], running: Array) -> Attempt:
        X, before = state
        verdict = verify(scales, Certificate(X, resolved=resolved), preconditioner, None, differentiated)
        shortfall = jnp.max(verdict.shortfall)
        again = (shortfall > 1) & (shortfall < before / 2) & jnp.any(verdict.step != 0)
        return Attempt((verdict.X - verdict.step, shortfall), verdict, jnp.max(verdict.doubt), again)

    return best_attempt(attempt, (X, jnp.full((), jnp.inf, X.real.dtype)), problem)[1]

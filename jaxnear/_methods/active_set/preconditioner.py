"""Factorisations for the verifier, which an answer that is stationary to rounding does without."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._jax.loop import batch_any
from jaxnear._jax.mesh import alike
from jaxnear._methods.splitting.conditioning import tuned_objective
from jaxnear._methods.splitting.preconditioner import preconditioner_of
from jaxnear._problem import Problem
from jaxnear._verifier.certificates import Preconditioner


def preconditioner_if(needed: Array, problem: Problem) -> Preconditioner:
    """Return the splitting's if it is `needed`, and otherwise one that claims nothing."""
    factorise = jax.jit(lambda: tuned_objective(problem._replace(A=jnp.zeros_like(problem.A))))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(factorise))
    # Unlike `when`, this leaves the factors of a B that a batch shares unbatched.
    sides = problem.B, problem.C, problem.weights, problem.ridge
    objective = lax.cond(batch_any(needed), lambda: alike(factorise(), sides), lambda: alike(blank, sides))
    found, nothing = preconditioner_of(objective, problem), no_preconditioner(problem)
    apply = found.apply
    assert apply is not None
    return Preconditioner(
        lambda e, damping: jnp.where(needed, apply(e, damping), 0),
        jnp.where(needed, found.lower_bound, 0),
        has_faint_directions=jnp.where(needed, found.has_faint_directions, nothing.has_faint_directions),
    )


def no_preconditioner(problem: Problem) -> Preconditioner:
    return Preconditioner(None, has_faint_directions=problem.sides == 2)

"""Πnet's projection layer, on doubly stochastic matrices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pinet

from benchmarks.contest import Formulations, compiled

# It takes a fixed number of steps, so it is given the fewest of these that make its answer right.
STEPS = (25, 50, 75, 100, 150, 200, 300, 400, 600, 800, 1600)
SIGMAS = (0.05, 0.1, 0.2, 0.5)
BACKWARD_STEPS = (5, 10, 15, 25, 50, 100)


def doubly_stochastic(
    A: np.ndarray, sums: np.ndarray, cotangent: np.ndarray | None, is_right: Callable[[Any], bool]
) -> Formulations:
    """Project each A onto the X ≥ 0 with `sums` @ X.ravel() = 1, and with a cotangent differentiate too."""
    zeros = jnp.zeros((1, A[0].size, 1))
    layer = pinet.Project(
        eq_constraint=pinet.EqualityConstraint(jnp.asarray(sums[None]), jnp.ones((1, len(sums), 1))),
        box_constraint=pinet.BoxConstraint(pinet.BoxConstraintSpecification(lb=zeros, ub=zeros + 1)),
    )

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def project(steps: int, backward: int, A: Any, sigma: Any) -> Any:
        point = pinet.ProjectionInstance(x=A.reshape(len(A), -1, 1))
        return layer.call(y_raw=point, sigma=sigma, n_iter=steps, n_iter_bwd=backward)[0].x.reshape(A.shape)

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def differentiate(steps: int, backward: int, A: Any, sigma: Any, cotangent: Any) -> Any:
        X, pullback = jax.vjp(lambda A: project(steps, backward, A, sigma), A)
        return X, pullback(cotangent)[0]

    for steps, sigma in ((steps, sigma) for steps in STEPS for sigma in SIGMAS):
        run = compiled(functools.partial(project, steps, 0), A, sigma)
        if is_right(np.asarray(run())):
            break
    if cotangent is None:
        return {f"{steps} steps, σ = {sigma}": run}
    for backward in BACKWARD_STEPS:
        run = compiled(functools.partial(differentiate, steps, backward), A, sigma, cotangent)
        if is_right(jax.tree.map(np.asarray, run())):
            break
    return {f"{steps} + {backward} steps, σ = {sigma}": run}

"""Whether the rounding errors of a backward stable solve could make X wrong.

Such a solve is exact for data that differ by ε in norm, and the verifier accepts that. But where the data are
graded, it is far more than rounding them entry by entry does. So a solve that has a wider precision to turn
to first applies the perturbation bound of least squares (Higham 2002, theorem 20.1). With L the map from
Y = gains ∘ X to the fit, m equations, the misfit r, and errors of random sign,

    ‖ΔY‖ ≈ ε (‖L⁺‖_F (‖A‖ + ‖Y‖) + ‖L⁺‖_F² ‖r‖) / √m.

‖L⁺‖_F² is the trace of the inverse Hessian, which one probe estimates (Hutchinson 1989).
"""

import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import unfused
from jaxnear._jax.numerics import inner, norm
from jaxnear._linalg.probing import probes
from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._problem.problem import Problem
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.tolerances import limits_and_aims


def is_sensitive(problem: Problem, preconditioner: Preconditioner, X: Array) -> Array:
    """Return whether that error exceeds the aim for X. An X near zero is measured by the size of A."""
    assert preconditioner.apply is not None
    scales, residual = Scales.of(problem), norm(unfused(problem.misfit(X)))
    probe = probes(X, 1)[0] * scales.gains
    trace = jnp.abs(inner(probe, preconditioner.apply(probe, jnp.zeros((1, 1), X.real.dtype))))
    size = norm(problem.weigh(problem.A)) + norm(X * scales.gains)
    error = scales.eps * (jnp.sqrt(trace) * size + trace * residual) / problem.A.size**0.5
    return error > limits_and_aims(X)[1].X * size

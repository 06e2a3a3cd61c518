"""Whether the rounding errors of a backward stable solve could make X wrong.

Such a solve is exact for data that differ by ε in norm, and the verifier accepts that. But where the data are
graded, it is far more than rounding them entry by entry does. So a solve that has a wider precision to turn
to first applies the perturbation bound of least squares (Higham 2002, theorem 20.1). With L the map from
Y = gains ∘ X to the fit, m equations, the misfit r, and errors of random sign,

    ‖ΔY‖ ≈ ε (‖L⁺‖_F (‖A‖ + ‖Y‖) + ‖L⁺‖_F² ‖r‖) / √m.

‖L⁺‖_F² is the trace of the inverse Hessian, which one probe estimates (Hutchinson 1989). The probe may
nearly miss the weakest direction, so a step of the power method gives a second estimate.
"""

import jax.numpy as jnp
from jax import Array

from jaxnear._compat.kernels import unfused
from jaxnear._jax.numerics import divide, inner, norm
from jaxnear._linalg.probing import probes
from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._problem.problem import Problem
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.tolerances import limits_and_aims


def is_sensitive(problem: Problem, preconditioner: Preconditioner, X: Array) -> Array:
    """Return whether that error exceeds the aim, for X or Y. An X near zero is measured by the size of A."""
    apply = preconditioner.apply
    assert apply is not None
    scales, residual = Scales.of(problem), norm(unfused(problem.misfit(X)))

    def inverse(Y: Array) -> Array:
        return scales.gains * apply(scales.gains * Y, jnp.zeros((1, 1), X.real.dtype))

    probe = probes(X, 1)[0]
    image = inverse(probe)
    weakest = divide(image, norm(image))
    trace = jnp.maximum(jnp.abs(inner(probe, image)), norm(inverse(weakest)))
    size = norm(problem.weigh(problem.A)) + norm(X * scales.gains)
    error = scales.eps * (jnp.sqrt(trace) * size + trace * residual) / problem.A.size**0.5
    # An entry that hardly moves the fit takes a large error in X from a small one in Y.
    size = jnp.minimum(size, (norm(X) + size / jnp.max(scales.gains)) / norm(weakest * scales.units))
    return ~(error <= limits_and_aims(X)[1].X * size)

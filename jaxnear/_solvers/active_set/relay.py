"""The sweep as the first leg of a relay, for an answer or for a tangent."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnear._driver.goal import Candidate
from jaxnear._driver.relay import Relay, RelayState
from jaxnear._jax.loop import batch_any
from jaxnear._jax.mesh import alike
from jaxnear._problem.conditioning import tuned_objective
from jaxnear._problem.preconditioner import Preconditioner, preconditioner_of
from jaxnear._solvers.active_set.fallback import task_for
from jaxnear._solvers.active_set.hessian import Hessian
from jaxnear._solvers.active_set.parts import beyond_vertex, swept
from jaxnear._verifier.scales import Scales

# Times A, in its effect on the fit. The misfit would keep the rounding error of a larger guess.
_LARGEST_GUESS = 4


class SweepRelay(Relay):
    resumes = False

    def begin(self) -> RelayState:
        problem, yes = self.goal.problem, jnp.asarray(True)
        scales = Scales.of(problem)
        if self.given is not None:
            return self.fresh(None, Candidate.blank(scales, 1), arrived=yes)
        assert problem.polyhedron is not None
        hessian = Hessian.shared(problem, problem.polyhedron.axis)
        vertex = swept(task_for(self.goal, _guess(scales, hessian), self.limits.max_steps), scales, hessian)
        tally = {"steps": jnp.int32(1), "is_quick": yes, "arrived": yes, "wanting": ~vertex.finished}
        return self.fresh(None, vertex.candidate, **tally)

    def is_finished(self, state: RelayState) -> Array:
        """Return false for the parts on which the sweep gave up, unless the fallback has taken them since."""
        return ~(state.tally.wanting & state.tally.is_quick)

    def preconditioner(self, state: RelayState) -> Preconditioner:
        """An active-set answer is stationary to rounding, so the verifier seldom needs factors of B and C.

        Once the fallback has run, they are computed for two purposes. With both sides, they show whether
        there are faint directions. And they let the verifier refine a tangent that had no wider precision to
        use.
        """
        problem, refines = self.goal.problem, self.goal.tangent is not None and not self.goal.problem.widens
        if (problem.sides < 2 and not refines) or not self._runs_fallback:
            return Preconditioner(None, has_faint_directions=problem.sides == 2)
        needed = state.tally.fallbacks > 0
        factorise = jax.jit(lambda: tuned_objective(problem._replace(A=jnp.zeros_like(problem.A))))
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(factorise))
        # Unlike `when`, this leaves the factors of a B that a batch shares unbatched.
        sides = problem.B, problem.C, problem.weights, problem.ridge
        objective = lax.cond(
            batch_any(needed), lambda: alike(factorise(), sides), lambda: alike(blank, sides)
        )
        found = preconditioner_of(objective, problem).only_if(needed, problem.sides == 2)
        return found if refines else found._replace(apply=None)


def _guess(scales: Scales, hessian: Hessian | None) -> Array:
    """Return the minimiser without the bounds, where it is known. The move from there is short, and so is
    accurate enough without a round of refinement.

    Otherwise each sum starts in the entry that would fit best if it held the whole total.
    """
    problem, polyhedron = scales.problem, scales.problem.polyhedron
    assert polyhedron is not None
    gradient = problem.gradient(problem.zeros(), -problem.weigh(problem.A))
    vertex = beyond_vertex(polyhedron, -gradient - polyhedron.total * scales.gains**2 / 2)
    if hessian is None or hessian.is_inverted is None:
        return vertex
    X = hessian.minimiser(gradient, polyhedron.total)
    is_moderate = scales.norm(X * scales.gains) <= _LARGEST_GUESS * scales.norm(problem.A)
    return jnp.where(hessian.is_inverted & is_moderate, X, vertex)

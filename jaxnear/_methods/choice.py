"""Which method a problem gets. That depends on the sets and on which arguments are given, not on values."""

from collections.abc import Callable

from jaxnear._linalg.pattern import Pattern
from jaxnear._methods.ball import ball
from jaxnear._methods.birkhoff import birkhoff
from jaxnear._methods.correlation import correlation
from jaxnear._methods.low_rank import low_rank
from jaxnear._methods.problem import Outcome, Request
from jaxnear._methods.projection import procrustes, project
from jaxnear._methods.published import published
from jaxnear._methods.splitting import splitting
from jaxnear._methods.structured import structured
from jaxnear._methods.subspace import least_squares
from jaxnear._problem import Problem
from jaxnear._sets.affine import Eigenvector, Product, Trace
from jaxnear._sets.blocks import is_birkhoff
from jaxnear._sets.entries import Entries
from jaxnear._sets.general import NormBall
from jaxnear._sets.nonconvex import Eigenvalue, Frames
from jaxnear._sets.semidefinite import Cone, Diagonal

Method = Callable[[Problem, Request], Outcome]


def choose(problem: Problem, method: str) -> Method:
    if any(not block._convex for block in problem.blocks):
        return _choose_nonconvex(problem, method)
    if method == "dykstra":
        return published

    unweighted = problem.weights is None
    euclidean = unweighted and problem.sides == 0  # a projection; the ridge is already folded into A
    match problem.blocks:
        case () | (_,) if euclidean:
            return project
        case (Cone(trace=None), Diagonal()) if euclidean:
            return correlation
        case blocks if euclidean and is_birkhoff(blocks):
            return birkhoff
        case () if unweighted and problem.ridge is None:
            return low_rank
        case () | (NormBall(),) if unweighted:
            return ball
        case (Entries(Pattern(slope=-1 | 1), lower=None, upper=None),) if problem.sides:
            return structured
        case (Entries(pattern, lower=None, upper=None),) if problem.is_plain and len(pattern.symmetries) == 1:
            return least_squares
        case (Product() | Eigenvector() | Trace(),) if problem.is_plain:
            return least_squares
    return splitting


def _choose_nonconvex(problem: Problem, method: str) -> Method:
    (block,) = problem.blocks
    orthogonal = isinstance(block, Frames)
    p, q = problem.shape

    def refusal(what: str, remedy: str) -> ValueError:
        name = "Orthogonal" if orthogonal else type(block).__name__
        return ValueError(
            f"{name} with {what} is refused: the set is not convex and this case has no closed form, so no "
            f"method is sure to find the global minimum. {remedy}"
        )

    if method == "dykstra":
        raise refusal('method="dykstra"', 'Use method="auto".')
    if problem.weights is not None:
        raise refusal("weights", "Weights on whole rows or columns can be multiplied into A, B and C.")
    if orthogonal:
        if (problem.B is None and p >= q) or (problem.C is None and p <= q):
            return procrustes
        needed = "B or C" if p == q else "B" if p > q else "C"
        raise refusal(f"these B and C and an X of shape {(p, q)}", f"{needed} must be None.")
    if problem.ridge is not None and isinstance(block, Eigenvalue):
        raise refusal("a ridge and B or C", "Leave out the ridge: X − value·I is already of least norm.")
    if not problem.is_plain:
        raise refusal("a ridge and both B and C", "Leave out the ridge: X is already of least norm.")
    return low_rank

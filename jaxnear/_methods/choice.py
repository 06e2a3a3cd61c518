"""Which method a problem gets. That depends on the sets and on which arguments are given, not on values."""

from jaxnear._methods.active_set.method import Pivoting
from jaxnear._methods.composite.method import Composite
from jaxnear._methods.direct.ball import SecularEquation, Tikhonov
from jaxnear._methods.direct.low_rank import Pseudoinverse, Truncation
from jaxnear._methods.direct.projection import DirectProjection, Procrustes
from jaxnear._methods.direct.structured import StructuredFit
from jaxnear._methods.direct.subspace import SubspaceFit
from jaxnear._methods.interface import Method
from jaxnear._methods.newton.birkhoff import BirkhoffNewton
from jaxnear._methods.newton.correlation import CorrelationNewton
from jaxnear._methods.splitting.method import Splitting
from jaxnear._methods.splitting.published import Published
from jaxnear._problem import Problem
from jaxnear._sets import forms


def choose(problem: Problem, method: str, wants_steps: bool) -> type[Method]:
    if 0 in problem.shape:
        return DirectProjection
    if any(not block._convex for block in problem.blocks):
        return _choose_nonconvex(problem, method)
    is_composite = problem.loss is not None or any(block._has_image for block in problem.blocks)
    if method == "dykstra":
        if is_composite or problem.penalties:
            raise ValueError(
                'method="dykstra" only projects onto sets, so it takes no loss, penalty or `Linear`. '
                'Use method="auto".'
            )
        return Published
    if is_composite:
        return Composite

    unweighted = problem.weights is None
    euclidean = unweighted and problem.sides == 0  # a projection; the ridge is already folded into A
    match problem.forms:
        case () | (_,) if euclidean:
            return DirectProjection
        case (forms.Cone(), forms.FixedDiagonal()) if euclidean:
            return CorrelationNewton
        case (forms.Sums(), forms.Orthant()) if euclidean:
            return BirkhoffNewton
        case () if unweighted:
            return Pseudoinverse if problem.ridge is None else Tikhonov
        case (forms.Ball(),) if unweighted:
            return SecularEquation
        case (forms.Ties(pattern),) if problem.sides and pattern.slope:
            return StructuredFit
        case (forms.Ties(pattern),) if problem.is_plain and len(pattern.symmetries) == 1:
            return SubspaceFit
        case (forms.Equations() | forms.HermitianEigenvector() | forms.FixedTrace(),) if problem.is_plain:
            return SubspaceFit
    return Pivoting if not wants_steps and Pivoting.suits(problem) else Splitting


def _choose_nonconvex(problem: Problem, method: str) -> type[Method]:
    form, (p, q) = problem.forms[-1], problem.shape
    name = "A set of your own"
    if isinstance(form, forms.Orthonormal):
        name = "Rotation" if form.proper else "Orthogonal"
    elif isinstance(form, forms.RankBound):
        name = "Rank" if form.shift is None else "Eigenvalue"

    def refusal(what: str, remedy: str) -> ValueError:
        return ValueError(
            f"{name} with {what} is refused: the set is not convex and this case has no closed form, so no "
            f"method is sure to find the global minimum. {remedy}"
        )

    if method == "dykstra":
        raise refusal('method="dykstra"', 'Use method="auto".')
    if problem.loss is not None or problem.penalties:
        raise refusal(
            "a penalty" if problem.loss is None else "a loss",
            "Leave that out, or use a convex stand-in for the set, such as a `Nuclear` penalty for a rank.",
        )
    if form is None:
        if problem.sides or problem.weights is not None:
            raise refusal("B, C or weights", "For a convex set that contains it, use `jn.Projection(fn)`.")
        return DirectProjection
    if problem.weights is not None:
        raise refusal("weights", "Weights on whole rows or columns can be multiplied into A, B and C.")
    if isinstance(form, forms.Orthonormal):
        if (problem.B is None and p >= q) or (problem.C is None and p <= q):
            return Procrustes
        needed = "B or C" if p == q else "B" if p > q else "C"
        raise refusal(f"these B and C and an X of shape {(p, q)}", f"{needed} must be None.")
    if problem.ridge is not None and form.shift is not None:
        raise refusal("a ridge and B or C", "Leave out the ridge: X − value·I is already of least norm.")
    if not problem.is_plain:
        raise refusal("a ridge and both B and C", "Leave out the ridge: X is already of least norm.")
    return Truncation

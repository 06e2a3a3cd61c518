"""The verifier refuses a wrong answer of every kind, whatever reasons come with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnear as jn
from jaxnear._driver.method import Request, Stage
from jaxnear._jax.loop import Limits
from jaxnear._pipeline.plan import plan
from jaxnear._pipeline.read import read, shapes
from jaxnear._pipeline.scale import clean_arguments, normalise
from jaxnear._problem.preconditioner import Preconditioner
from jaxnear._verifier.certificates import Linearised, Stationary
from jaxnear._verifier.derivative import verify_tangent
from jaxnear._verifier.scales import Scales
from jaxnear._verifier.verify import verify
from tests.catalogue import Draw, problem

TOTALS = np.arange(1.0, 5)


def scaled(A, constraint, B=None, C=None, weights=None, loss=None, penalty=None):
    arguments = read(A, constraint, B, C, weights, 0.0, None, None, None, loss, penalty)
    return normalise(clean_arguments(arguments, A.dtype)[0], shapes(arguments)[1])[0]


def solver(posed):
    limits = Limits(jnp.asarray(1e-11), jnp.int32(2000))
    kind, request = plan(posed, "auto", Request(limits, None, posed.A.dtype, True, False, Stage.ONLY_QUICK))
    return kind(posed, request)


def certificate(posed):
    method = solver(posed)
    return method.propose(method.first_state(), jnp.asarray(True)).certificate


def verdicts(A, constraint, forge, **more):
    """Judge the honest certificate, and then those that `forge(posed, honest, stale)` returns.

    The stale one is honest too, but for another A. So its X is feasible, and is not optimal.
    """

    @jax.jit
    def judged(A, more):
        posed = scaled(A, constraint, **more)
        honest, stale = map(certificate, (posed, posed._replace(A=posed.A + 0.3 * Draw(5)(*A.shape))))
        claims = [honest, *forge(posed, honest, stale)]
        return [verify(posed, claim, None, False).is_right for claim in claims]

    return [bool(passed) for passed in judged(A, more)]


@pytest.mark.parametrize(
    ("names", "given", "more"),
    [
        ("Nonnegative", "B", {}),
        ("Symmetric", "BC", {}),
        ("NormBall", "B", {}),
        pytest.param("PSD", "BC", {}, marks=pytest.mark.slow),
        pytest.param("Linear", "B", {}, marks=pytest.mark.slow),
        pytest.param("Unconstrained", "B", {"penalty": 0.5 * jn.L1()}, marks=pytest.mark.slow),
    ],
)
def test_a_feasible_point_is_not_made_stationary_by_false_reasons(names, given, more):
    def forge(posed, honest, stale):
        X, misfit = stale.X, posed.misfit(stale.X)
        own = honest._replace(X=X, anchor=None, normals=stale.normals, misfit=misfit, resolved=True)
        blind = Preconditioner(lambda e, _: 0 * e, True, honest.preconditioner.hull)
        yield own._replace(misfit=stale.misfit)  # it balances the multipliers, but is not X's
        yield own._replace(misfit=0 * misfit, normals=tuple((S, 0 * N) for S, N in stale.normals))
        yield own._replace(preconditioner=blind)
        if len(own.normals) == 1 and not own.normals[0][0]._has_image:
            yield own._replace(normals=((own.normals[0][0], -posed.gradient(X)),))

    A, constraint, sides = problem(names, sides=given)
    honest, *forged = verdicts(A, constraint, forge, **sides, **more)
    assert honest and not any(forged)


def test_the_minimiser_on_another_face_is_refused():
    def forge(posed, honest, stale):
        held = jnp.arange(len(honest.X)) == jnp.argmax(honest.X)  # one entry too many
        free = (honest.X[:, 0] > 0) & ~held
        X = jnp.linalg.lstsq(posed.B * free, posed.A)[0] * free[:, None]
        yield Stationary(X, honest.preconditioner, ((posed.blocks[0], -posed.gradient(X)),), resolved=True)

    B = Draw(0)(20, 5)
    assert verdicts(B @ np.array([[1, 2, -1, 1.5, 1]]).T, jn.Nonnegative(), forge, B=B) == [True, False]


def test_the_minimisers_misfit_does_not_excuse_an_x_that_is_off_along_a_weak_direction():
    """X's residual is then within the limit, so only the error in X shows."""

    def forge(posed, honest, stale):
        X = honest.X * jnp.array([[1], [3]])
        return honest._replace(X=X), honest._replace(X=X, anchor=honest.X)

    A, B = np.array([[1], [1e-3], [1]]), np.array([[1, 0], [0, 1e-3], [0, 0]])
    assert verdicts(A, jn.Nonnegative(), forge, B=B) == [True, False, False]


def test_false_multipliers_are_not_taken_for_a_proof_of_a_right_answer():
    def forge(posed, honest, stale):
        yield honest._replace(normals=tuple((S, -N) for S, N in honest.normals))

    A, constraint, sides = problem("Nonnegative", sides="B")
    assert verdicts(A, constraint, forge, **sides) == [True, False]


def test_a_correlation_matrix_that_is_not_the_nearest_is_refused():
    def forge(posed, honest, stale):
        yield stale
        yield honest._replace(V=jnp.eye(4), values=jnp.ones(4) * posed.forms[1].value)  # the identity
        yield honest._replace(V=honest.V.at[:, 0].add(0.1 * honest.V[:, -1]))  # not orthogonal

    assert verdicts(Draw(0)(4, 4), jn.Correlation(), forge) == [True, False, False, False]


@pytest.mark.parametrize("constraint", [jn.DoublyStochastic(), jn.Sums(TOTALS, TOTALS) & jn.Nonnegative()])
def test_a_table_with_the_right_sums_that_is_not_the_nearest_is_refused(constraint):
    def forge(posed, honest, stale):
        return stale, honest._replace(X=stale.X), stale._replace(Z=stale.X)

    assert verdicts(Draw(0)(4, 4), constraint, forge) == [True, False, False, False]


@pytest.mark.parametrize("constraint", [jn.Orthogonal(), jn.Rotation()], ids=repr)
def test_another_stationary_point_of_procrustes_is_refused(constraint):
    def forge(posed, honest, stale):
        half_turn = (honest.V * jnp.array([-1, -1, 1])) @ honest.V.T  # about a singular vector
        return stale, stale._replace(V=0 * stale.V), honest._replace(Q=honest.Q @ half_turn)

    assert verdicts(Draw(0)(9, 3), constraint, forge, B=Draw(1)(9, 3)) == [True, False, False, False]


@pytest.mark.parametrize("loss", [jn.Huber(0.5), pytest.param(jn.L1(), marks=pytest.mark.slow)], ids=repr)
def test_a_false_subgradient_of_a_loss_is_refused(loss):
    def forge(posed, honest, stale):
        return stale, honest._replace(X=stale.X), stale._replace(multiplier=0 * stale.multiplier)

    found = verdicts(Draw(0)(20, 1), jn.Unconstrained(), forge, B=Draw(1)(20, 3), loss=loss)
    assert found == [True, False, False, False]


@pytest.mark.slow
def test_a_point_of_a_manifold_that_is_no_minimum_is_refused():
    def forge(posed, honest, stale):
        yield honest._replace(point=stale.point)

    assert verdicts(Draw(0)(5, 4), jn.Rank(1), forge, weights=1 + Draw(1)(5, 4) ** 2) == [True, False]


def test_a_tangent_must_be_stationary_on_its_own_face():
    """Entry 0 is held, so the tangent minimises ½‖B dX‖² − ⟨G, dX⟩ with dX₀ = 0."""
    B, G, free = Draw(0)(12, 4), Draw(1)(4, 1), np.arange(4)[:, None] > 0

    @jax.jit
    def passes(dX, misfit):
        posed = scaled(np.zeros((12, 1)), jn.Nonnegative(), B=B)._replace(B=jnp.asarray(B))
        normal = jnp.where(free, 0, G - posed.gradient(dX, misfit))
        claim = dX, misfit, jnp.asarray(G), [normal], [jnp.where(free, 0, -dX)]
        return verify_tangent(Linearised(Scales.of(posed), Preconditioner(None), *claim)).is_right

    right = np.r_[[[0.0]], np.linalg.solve(B[:, 1:].T @ B[:, 1:], G[1:])]
    unheld = np.linalg.solve(B.T @ B, G)
    assert passes(right, B @ right)
    assert not passes(1.1 * right, 1.1 * B @ right)
    assert not passes(1.1 * right, B @ right)
    assert not passes(unheld, B @ unheld)

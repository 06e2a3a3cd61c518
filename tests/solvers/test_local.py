"""The local method on sets that are not convex, and its certificates."""

import jax
import numpy as np
import optax
import pytest
import scipy.linalg

import jaxnear as jn
import jaxnear.optax
from benchmarks import multistart
from tests.catalogue import Draw
from tests.differences import assert_gradient, central, probe, random_like

RIGHT = jn.Status.CONVERGED, jn.Status.LOCAL_MINIMUM
TWO_FACTORS = jn.Rank(2) & jn.Correlation()


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def hankel(h, rows):
    return scipy.linalg.hankel(h[:rows], h[rows - 1 :])


def term_structure(maturities):
    return 0.5 + 0.5 * np.exp(-0.05 * scipy.linalg.toeplitz(maturities))


def test_nags_example():
    """From the manual of the NAG Library, routine g02akf."""
    X = jn.nearest(2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1), TWO_FACTORS)
    np.testing.assert_allclose(X[0], [1, -0.9023, 0.2438, 0.1982], atol=1e-4)
    assert (np.diag(X) == 1).all() and (X == X.T).all() and np.linalg.matrix_rank(X) == 2


@pytest.mark.parametrize(
    ("rank", "distance", "status"),
    [(5, 78.829, jn.Status.CONVERGED), slow(2, 156.392, jn.Status.LOCAL_MINIMUM)],
)
def test_gao_and_suns_example(rank, distance, status):
    """A term structure from Gao and Sun's work on correlation matrices of low rank."""
    A = term_structure(np.arange(500))
    solution = jn.solve(A, jn.Rank(rank) & jn.Correlation())
    assert solution.status == status
    assert np.linalg.norm(solution.X - A) == pytest.approx(distance, abs=1e-3)


def test_a_planted_matrix_is_recovered_from_a_fifth_of_its_entries():
    rng = np.random.default_rng(0)
    planted, seen = rng.normal(size=(300, 5)) @ rng.normal(size=(5, 200)), rng.random((300, 200)) < 0.2
    X = jn.nearest(np.where(seen, planted, np.nan), jn.Rank(5), weights=seen)
    assert np.linalg.norm(X - planted) <= 1e-8 * np.linalg.norm(planted)


@pytest.mark.parametrize(
    ("layout", "dtype"),
    [
        ("`Rank(3) & Correlation`", "float32"),
        ("`Rank(2)`, weights", "float64"),
        ("`Orthogonal`, B and C", "float64"),
        ("`Rank(4) & Hankel`", "float32"),
        slow("`Rank(2) & PSD`, B and C", "float64"),
        slow("`Rank(2) & PSD & Trace`, B", "float64"),
        slow("`Rank(2)`, B, C and a ridge", "float64"),
    ],
)
def test_scipy_improves_no_minimum_and_beats_no_proof(layout, dtype):
    """Random starts lead to poor minima too, which must not be called global."""
    rng, statuses, slack = np.random.default_rng(0), [], 1e-8 if dtype == "float64" else 1e-3
    for index in range(6, 14):
        case = multistart.draw(layout, 0, index)
        arguments = {name: value.astype(dtype) for name, value in case.arguments.items()}
        starts = [np.zeros(case.shape), *rng.normal(size=(6, *case.shape))]
        solutions = [jn.solve(constraint=case.constraint, init=X.astype(dtype), **arguments) for X in starts]
        least = min(case.least(rng, 2), *(case.residual(solution.X) for solution in solutions))
        assert solutions[0].status in RIGHT
        for solution in solutions[:2]:
            if solution.status in RIGHT:
                assert case.residual(case.descend(solution.X)) == pytest.approx(
                    case.residual(solution.X), rel=slack
                )
        assert all(case.residual(s.X) <= least * (1 + slack) for s in solutions if s.converged)
        statuses += [solution.status for solution in solutions]
    assert all(status in statuses for status in RIGHT)


def test_a_weighted_rotation_is_no_mirror_image():
    case = multistart.draw("`Rotation`, C and weights", 0, 0)
    for sign in (1, -1):
        mirrored = case._replace(
            arguments=case.arguments | {"A": case.arguments["A"] * [[sign], [1], [1], [1]]}
        )
        X = jn.nearest(constraint=jn.Rotation(), method="local", **mirrored.arguments)
        np.testing.assert_allclose(
            [np.linalg.det(X), *(X.T @ X - np.eye(4)).ravel()], [1] + [0] * 16, atol=1e-14
        )
        assert mirrored.residual(X) <= mirrored.least(np.random.default_rng(0), 5) * (1 + 1e-9)


def test_variables_without_data_lend_nothing_to_a_proof():
    A = term_structure(np.arange(0, 480, 40))
    seen, init = np.pad(np.ones((12, 12)), (0, 30)), np.cos(np.subtract.outer(*[np.arange(42) / 3] * 2))
    assert (
        jn.solve(np.pad(A, (0, 30)), TWO_FACTORS, weights=seen, init=init).status == jn.Status.LOCAL_MINIMUM
    )


@pytest.mark.parametrize(("values", "share"), [([1, 0.1, 1e-2, 1e-3], 0.35), ([1, 1, 1, 1], 0.17)], ids=str)
def test_a_graded_or_sparsely_seen_matrix_is_recovered(values, share):
    rng = np.random.default_rng(1)
    planted, seen = (
        (rng.normal(size=(90, 4)) * values) @ rng.normal(size=(4, 80)),
        rng.random((90, 80)) < share,
    )
    X = jn.nearest(planted, jn.Rank(4), weights=seen)
    assert np.linalg.norm(X - planted) <= 1e-6 * np.linalg.norm(planted)


def weights(*shape):
    return np.random.default_rng(0).uniform(0.5, 2, shape)


def near_rank(draw, p, q):
    return draw(p, 2) @ draw(2, q) + 0.3 * draw(p, q)


PROBLEMS = {
    "completion": lambda d: (near_rank(d, 6, 5), jn.Rank(2), {"weights": weights(6, 5), "ridge": 0.1}),
    "correlation": lambda d: (d(5, 5), TWO_FACTORS, {"weights": weights(5, 5)}),
    "orthogonal": lambda d: (d(4, 6), jn.Orthogonal(), {"B": d(4, 2), "C": d(4, 6), "ridge": 0.5}),
    "toeplitz": lambda d: (d(5, 7), jn.Rank(2) & jn.Toeplitz(), {"weights": weights(5, 7)}),
    "ridge": lambda d: (d(3, 6), jn.Rank(2), {"B": d(3, 4), "C": d(5, 6), "ridge": 0.3}),
    "semidefinite": lambda d: (d(6, 5), jn.Rank(2) & jn.PSD(), {"B": d(6, 4), "C": d(4, 5), "ridge": 0.1}),
}


@pytest.mark.parametrize(
    ("name", "complex"),
    [
        ("completion", True),
        ("correlation", False),
        ("orthogonal", True),
        ("toeplitz", True),
        slow("toeplitz", False),
        slow("correlation", True),
        slow("ridge", False),
        slow("semidefinite", True),
    ],
)
def test_derivatives(name, complex):
    A, constraint, arguments = PROBLEMS[name](Draw(1, complex))

    def loss(point):
        solution = jn.solve(point[0], constraint, tol=1e-13, **point[1])
        return probe(solution.X) + solution.residual

    assert_gradient(loss, (A, arguments), steps=(1e-6, 1e-5))


@pytest.mark.slow
def test_a_second_derivative_and_that_in_a_trace():
    A, w = Draw(2)(4, 4) / 4, weights(4, 4)

    def loss(point):
        constraint = jn.Rank(2) & jn.PSD() & jn.Trace(point[1])
        return probe(jn.nearest(point[0], constraint, weights=w, method="local", tol=1e-13))

    point = A, np.asarray(1.5)
    direction = random_like(point)
    both = jax.jit(lambda point: jax.jvp(jax.value_and_grad(loss), (point,), (direction,)))
    expected = central(lambda point: both(point)[0], point, direction, 1e-5)
    for found, wanted in zip(*map(jax.tree.leaves, (both(point)[1], expected)), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-7)


def test_only_a_proof_satisfies_nearest_unless_the_method_is_local():
    A = term_structure(np.arange(0, 480, 40))
    solution = jn.solve(A, TWO_FACTORS)
    assert solution.status == jn.Status.LOCAL_MINIMUM and not solution.converged
    with pytest.raises(jn.SolveError, match=r'LOCAL_MINIMUM.*method="local"'):
        jn.nearest(A, TWO_FACTORS)
    np.testing.assert_array_equal(jn.nearest(A, TWO_FACTORS, method="local"), solution.X)
    assert np.isnan(jax.grad(lambda A: jn.nearest(A, TWO_FACTORS)[0, 1])(A)).all()
    assert jn.solve(A, jn.Nonnegative(), method="local").converged


def test_saddles_flat_directions_and_minima_at_infinity():
    """One batch of completions, in which each failure leaves the others alone."""

    def solve(A, weights, init):
        return jn.solve(A, jn.Rank(1), weights=weights, init=init)

    full, zero = np.ones((3, 3)), np.zeros((3, 3))
    cases = {
        "saddle": (np.diag([2.0, 1.0, 0.0]), full, np.diag([0.0, 1.0, 0.0])),
        "tie": (np.diag([1.0, 1.0, 0.0]), full, zero),
        "unseen row": (np.diag([2.0, 1.0, 0.0]), full * [[1], [1], [0]], zero),
        "zero": (zero, full, zero),
        "runaway": (np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0.0]]), 1 - np.diag([0, 1, 0]), zero),
        "invalid": (np.full((3, 3), np.nan), full, zero),
    }
    A, seen, init = map(np.stack, zip(*cases.values(), strict=True))
    _, pullback, solution = jax.vjp(lambda A: (lambda s: (s.X, s))(solve(A, seen, init)), A, has_aux=True)
    assert solution.status[:4].tolist() == [jn.Status.CONVERGED] * 4
    assert solution.status[4:].tolist() == [jn.Status.MAX_STEPS, jn.Status.INVALID_INPUT]
    np.testing.assert_allclose(solution.residual[:4], [1, 1, 1, 0], atol=1e-9)
    (gradient,) = pullback(Draw(0)(*A.shape))
    assert np.isfinite(gradient).all(axis=(1, 2)).tolist() == [True] + [False] * 5


@pytest.mark.parametrize(
    ("constraint", "A"),
    [(jn.Rank(2), np.outer([1, 2, 1.0], [3, 1, 3])), slow(TWO_FACTORS, np.ones((3, 3)))],
    ids=["Rank", "Correlation"],
)
def test_an_exact_fit_of_lower_rank_has_no_derivative(constraint, A):
    entry = jax.value_and_grad(lambda A, w: jn.nearest(A, constraint, weights=w)[0, 1])
    values, gradients = jax.jit(jax.vmap(entry, (None, 0)))(A, weights(20, 3, 3))
    np.testing.assert_allclose(values, A[0, 1], atol=1e-6)
    assert np.isnan(gradients).all()


def test_a_row_without_entries_is_zero():
    rng = np.random.default_rng(0)
    seen = (rng.random((20, 6, 8)) < 0.6) * (np.arange(6) != 2)[:, None]
    assert not jn.solve(rng.integers(1, 6, seen.shape), jn.Rank(2), weights=seen, max_steps=300).X[:, 2].any()


@pytest.mark.slow
def test_a_set_of_one_point_and_a_symmetry_that_is_implied():
    A = weights(3, 3)
    assert not jn.nearest(A, jn.Rank(1) & jn.PSD() & jn.Trace(0), weights=A).any()
    X = jn.nearest(A, jn.Rank(1) & jn.Hankel() & jn.Symmetric())
    assert X[0, 2] == X[1, 1] == X[2, 0] and np.linalg.matrix_rank(X) == 1


def test_a_convex_solution_of_lower_rank_is_proven():
    A, w = (
        np.diag([2.0, -1.0, -1.0, -3.0]) + Draw(0)(4, 4) / 10,
        weights(4, 4) * (np.eye(4, k=1) + np.eye(4, k=-1) == 0),
    )
    X = jn.nearest(A, jn.Rank(3) & jn.PSD(), weights=w)
    np.testing.assert_allclose(X, jn.nearest(A, jn.PSD(), weights=w), atol=1e-6)
    assert np.linalg.matrix_rank(X, tol=1e-6) < 3


TIMES = np.arange(120.0)
SEQUENCES = {
    "close frequencies": np.cos(0.05 * TIMES) + np.sin(0.08 * TIMES),
    "a cubic trend": (TIMES / 50 - 1) ** 3 + TIMES / 100,
    "growth and decay": 1.3 ** (TIMES - 119) + 0.6**TIMES + np.cos(TIMES),
    "spikes at both ends": (TIMES == 0) - 2.0 * (TIMES == 119) + np.sin(0.5 * TIMES),
    "a lower rank": (-1) ** TIMES + 2,
}


@pytest.mark.parametrize(("dtype", "rows"), [("float32", 60), slow("float64", 5)])
def test_a_sequence_of_any_poles_is_denoised(dtype, rows):
    epsilon, noise = np.finfo(dtype).eps, np.random.default_rng(0).normal(size=120)
    for name, h in SEQUENCES.items():
        for level in (0, 0.03):
            A = hankel(h + level * noise, rows).astype(dtype)
            solution = jn.solve(A, jn.Rank(4) & jn.Hankel())
            X = np.asarray(solution.X, float)
            assert solution.status in RIGHT[: 1 + (level > 0)], (name, level)
            assert (X[1:, :-1] == X[:-1, 1:]).all() and np.linalg.matrix_rank(X, rtol=120 * epsilon) <= 4, (
                name
            )
            assert np.linalg.norm(X - A) <= np.linalg.norm(
                hankel(h, rows) - A
            ) + 1e3 * epsilon * np.linalg.norm(A)


def test_a_warm_start_a_limit_and_a_callback():
    A, calls = np.corrcoef(Draw(0)(6, 3) @ np.diag([3, 2, 0.3]) @ Draw(1)(3, 40)), []
    options = {"constraint": TWO_FACTORS, "callback": lambda step, optimality: calls.append(step)}
    cut = jn.solve(A, init=np.zeros((6, 6)), max_steps=1, **options)
    assert cut.status == jn.Status.MAX_STEPS and np.linalg.matrix_rank(cut.X) == 2
    calls.clear()
    solution = jn.solve(A, init=np.asarray(cut.X), max_steps=100, **options)
    jax.effects_barrier()
    assert solution.converged and calls == list(range(1, solution.steps + 1))
    assert jn.solve(A, init=np.asarray(solution.X), max_steps=100, **options).steps <= 2


@pytest.mark.slow
def test_a_parameter_is_kept_of_low_rank():
    target = np.corrcoef(Draw(0)(5, 2) @ Draw(1)(2, 30))
    optimiser = optax.chain(optax.sgd(0.5), jaxnear.optax.project(TWO_FACTORS))

    def step(carry, _):
        updates, state = optimiser.update(carry[0] - target, carry[1], carry[0])
        return (carry[0] + updates, state), None

    first = np.ones((5, 5))
    (X, state), _ = jax.lax.scan(step, (first, optimiser.init(first)), length=40)
    assert state[-1].solutions.converged
    np.testing.assert_allclose(X, target, atol=1e-7)

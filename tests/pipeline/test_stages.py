"""What an eager call compiles, and that it agrees with the whole program under `jit`."""

import jax
import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import nnls

import jaxnear as jn
from benchmarks.census import families
from jaxnear._driver.method import Stage
from jaxnear._pipeline import stages
from tests.catalogue import Draw
from tests.oracle import objective, optimum


@pytest.fixture
def traced(monkeypatch):
    """The stages that are traced during a test. Each test has shapes of its own, so none is cached."""
    seen, solve_instance = [], stages.solve_instance

    def spy(arguments, shape, options, *rest):
        seen.append(options.stage)
        return solve_instance(arguments, shape, options, *rest)

    monkeypatch.setattr(stages, "solve_instance", spy)
    return seen


def decays(rows, unknowns, columns=1):
    rng = np.random.default_rng(0)
    B = families.decay(rng, rows, unknowns)
    return B @ rng.random((unknowns, columns)) + 1e-6 * rng.normal(size=(rows, columns)), B


def test_an_ordinary_fit_compiles_one_quick_program_for_any_number_of_rows(traced):
    for rows in (40, 41, 300):
        a, B = Draw(0)(rows), Draw(1)(rows, 9)
        solution, (X, residual) = jn.solve(a, jn.Nonnegative(), B=B), nnls(B, a)
        np.testing.assert_allclose(solution.X, X, atol=1e-13)
        assert solution.converged and solution.residual == pytest.approx(residual, rel=1e-13)
    assert traced == [Stage.QUICK]


def test_both_sides_of_complex_data_are_reduced(traced):
    for m, n in ((11, 9), (20, 31)):
        draw = Draw(0, complex=True)
        A, B, C = draw(m, n), draw(m, 3), draw(2, n)
        solution, X = jn.solve(A, jn.Unconstrained(), B=B, C=C), np.linalg.pinv(B) @ A @ np.linalg.pinv(C)
        np.testing.assert_allclose(solution.X, X, atol=1e-13)
        assert solution.residual == pytest.approx(norm(A - B @ X @ C), rel=1e-13)
    assert traced == [Stage.QUICK]


def test_a_reduction_hides_no_invalid_entry():
    for name in ("A", "B"):
        data = {"A": Draw(0)(30, 2), "B": Draw(1)(30, 3)}
        data[name][-1, -1] = np.inf
        assert jn.solve(constraint=jn.Unconstrained(), **data).status == jn.Status.INVALID_INPUT


def test_a_reduction_loses_nothing_to_underflow(float32):
    X = jn.nearest(np.full(10_000, 1e-37, "f"), jn.Unconstrained(), B=np.ones((10_000, 1), "f"))
    np.testing.assert_allclose(X, 1e-37, rtol=1e-4)


def test_a_message_names_the_shapes_as_they_were_given():
    with pytest.raises(ValueError, match=r"A has shape \(100, 5\)"):
        jn.solve(Draw(0)(100, 5), jn.Unconstrained(), B=Draw(1)(100, 3), C=Draw(2)(4, 7))


@pytest.mark.slow
def test_a_fallback_that_is_cut_short_ends_as_it_does_under_jit():
    A, B = decays(70, 45, 2)
    cut = lambda most: jn.solve(A, jn.Nonnegative(), B=B, max_steps=most)  # noqa: E731
    jitted, needed = jax.jit(cut), int(cut(10_000).steps)
    for most in (needed - 10, needed - 1, needed, needed + 1):
        eager, whole = cut(most), jitted(most)
        assert eager.status == whole.status and eager.residual == pytest.approx(
            float(whole.residual), rel=1e-6
        )


def test_only_hard_data_compile_the_fallback_and_jit_agrees(traced, float32):
    A, B = (np.float32(M) for M in decays(27, 14, 3))
    easy = np.float32(Draw(0)(*B.shape))
    alone = jn.solve(A, jn.Nonnegative(), B=easy)
    assert alone.converged and traced == [Stage.QUICK]
    assert jn.solve(A, jn.Nonnegative(), B=B).converged and traced == [Stage.QUICK, Stage.FALLBACK]

    def both(Bs):
        return jn.solve(A, jn.Nonnegative(), B=Bs)

    eager, jitted = both(np.stack([easy, B])), jax.jit(both)(np.stack([easy, B]))
    assert eager.converged.all() and eager.steps[0] == 1 < eager.steps[1] and eager.X.dtype == np.float32
    for found in (eager, jitted):
        np.testing.assert_allclose(found.X[0], alone.X, atol=1e-5)
        wanted = np.array([nnls(np.float64(B), a, maxiter=10_000)[0] for a in np.float64(A).T]).T
        assert norm(B @ (found.X[1] - wanted)) <= 1e-6 * norm(A)


def test_the_fallback_of_a_curved_set_goes_on_from_the_quick_answer(traced):
    rng = np.random.default_rng(0)
    B = families.decay(rng, 13, 7)
    A = B @ np.corrcoef(rng.normal(size=(7, 3))) + 1e-3 * rng.normal(size=(13, 7))
    eager = jn.solve(A, jn.Correlation(), B=B)
    assert eager.converged and traced == [Stage.QUICK, Stage.FALLBACK]
    assert objective(eager.X, A, B) <= optimum(jn.Correlation(), A, B) * (1 + 1e-6)
    assert jn.solve(A, jn.Correlation(), B=B, init=eager).converged


def test_without_the_fallback_a_hard_fit_is_flagged_and_an_easy_one_has_its_gradient(float32):
    A, B = (np.float32(M) for M in decays(27, 14, 3))
    easy = np.float32(Draw(0)(*B.shape))
    with pytest.raises(jn.SolveError, match="fallback=False"):
        jn.nearest(A, jn.Nonnegative(), B=B, fallback=False)
    slope = jax.jit(jax.grad(lambda A, B: jn.nearest(A, jn.Nonnegative(), B=B, fallback=False)[:, 0].sum()))
    free = nnls(easy, A[:, 0])[0] > 0
    np.testing.assert_allclose(slope(A, easy)[:, 0], np.linalg.pinv(easy[:, free]).sum(0), atol=1e-5)
    assert np.isnan(slope(A, B)).all()


def test_watching_does_not_change_the_answer():
    (A, B), heard = decays(27, 14, 3), []
    plain = jn.solve(A, jn.Nonnegative(), B=B)
    watched = jn.solve(A, jn.Nonnegative(), B=B, max_steps=9999, callback=lambda step, _: heard.append(step))
    np.testing.assert_allclose(watched.X, plain.X, rtol=1e-6)
    assert heard[-1] == watched.steps == plain.steps


def test_a_small_problem_that_recurs_is_compiled_once_more(monkeypatch):
    monkeypatch.setattr(stages, "_FREQUENT", 2)
    A, compilations, counts = Draw(0)(3, 37), [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **__: compilations.append(event) if "backend_compile" in event else None
    )
    for _ in range(4):
        np.testing.assert_array_equal(jn.nearest(A, jn.Nonnegative()), np.maximum(A, 0))
        counts.append(len(compilations))
    assert np.diff(counts).tolist() == [0, 1, 0]

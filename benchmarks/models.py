"""A metric, operators, total variation and a band, beside the loops that a user would write, and CVXPY."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial

import jaxnear as jn
from benchmarks.timing import Options, Table, distance, once, require, seconds, side_by_side, times

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
CVXPY_LIMIT = 60  # seconds


class Model(NamedTuple):
    work: str
    ours: Callable[[], jn.Solution]
    peer: str
    loop: Callable[[int], Any]  # the answer after so many steps
    error: Callable[[Any], float] | None = None  # by default, the distance from the loop's limit
    limit: int = 0  # steps after which the loop has converged, or 0 if it takes none
    program: Callable[[Any], Any] | None = None  # the problem in CVXPY


def layer(options: Options) -> Model:
    p, q, rank = (384, 96, 16) if options.quick else (3072, 768, 128)
    rng = np.random.default_rng(0)
    activations = (rng.normal(size=(p // 2, p // 2)) / np.arange(1, p // 2 + 1) ** 0.5) @ rng.normal(
        size=(p // 2, p)
    )
    W, G = jax.device_put([M.astype("f") for M in (rng.normal(size=(p, q)), activations.T @ activations)])

    @jax.jit
    def lines(W: jax.Array, G: jax.Array) -> jax.Array:
        V = jnp.linalg.eigh(W.T @ (G @ W))[1][:, -rank:]
        return W @ V @ V.T

    exact = np.asarray(lines(W.astype(float), G.astype(float)))
    work = f"`Rank({rank})` of {p:,}×{q}, singular metric, float32"
    solve = functools.partial(jn.solve, W, jn.Rank(rank), metric=(G, None))
    return Model(work, solve, "`eigh` of Wᵀ G W", lambda _: lines(W, G), lambda X: distance(X, exact))


def expectations(observables: jax.Array, X: jax.Array) -> jax.Array:
    return (observables @ X.ravel()).real


def tomography(options: Options) -> Model:
    qubits, rng = 3 if options.quick else 5, np.random.default_rng(0)
    n, chosen = 2**qubits, 1 + rng.permutation(4**qubits - 1)[: 2 * 4**qubits // 5]
    digits = np.transpose(np.unravel_index(chosen, (4,) * qubits))
    rows = np.stack([functools.reduce(np.kron, PAULIS[each]).conj().ravel() for each in digits])
    root = rng.normal(size=(n, 2)) + 1j * rng.normal(size=(n, 2))
    a = expectations(rows, root @ root.conj().T / np.vdot(root, root)) + 0.02 * rng.normal(size=len(rows))
    a, observables = jax.device_put((a, rows))

    def project(Z: jax.Array) -> jax.Array:
        values, V = jnp.linalg.eigh(Z)
        level = jnp.max((jnp.cumsum(values[::-1]) - 1) / jnp.arange(1, n + 1))
        return (V * jnp.maximum(values - level, 0)) @ V.conj().T

    @jax.jit
    def loop(a: jax.Array, observables: jax.Array, steps: int) -> jax.Array:
        def step(_: int, state: Any) -> Any:
            X, Y, k = state
            new = project(Y - ((expectations(observables, Y) - a) @ observables).conj().reshape(n, n) / n)
            k = jnp.where(jnp.vdot(Y - new, new - X).real > 0, 0, k + 1)
            return new, new + k / (k + 3) * (new - X), k

        return jax.lax.fori_loop(0, steps, step, (jnp.eye(n, dtype=complex) / n,) * 2 + (0.0,))[0]

    def program(cp: Any) -> Any:
        X = cp.Variable((n, n), hermitian=True)
        fit = cp.sum_squares(cp.real(rows @ cp.vec(X, "C")) - np.asarray(a))
        return cp.Problem(cp.Minimize(fit), [X >> 0, cp.real(cp.trace(X)) == 1])

    model = jn.Operator(Partial(expectations, observables), (n, n))
    solve = functools.partial(jn.solve, a, jn.PSD() & jn.Trace(1), B=model)
    work, peer = (
        f"tomography of {qubits} qubits from {len(a)} Pauli strings",
        "accelerated gradient with restarts",
    )
    return Model(work, solve, peer, functools.partial(loop, a, observables), limit=2000, program=program)


def convolve(spectrum: jax.Array, X: jax.Array) -> jax.Array:
    return jnp.fft.irfft2(spectrum * jnp.fft.rfft2(X), X.shape)


def gradient(X: jax.Array) -> jax.Array:
    return jnp.stack([jnp.diff(X, axis=0, append=X[-1:]), jnp.diff(X, axis=1, append=X[:, -1:])])


def deblurring(options: Options) -> Model:
    from skimage import data

    picture, factor = data.camera()[:: 8 if options.quick else 1, :: 8 if options.quick else 1] / 255, 2e-3
    n = len(picture)
    spectrum = np.exp(-2 * (np.pi * 2) ** 2 * (np.fft.fftfreq(n)[:, None] ** 2 + np.fft.rfftfreq(n) ** 2))
    A = convolve(spectrum, picture) + 0.01 * np.random.default_rng(0).normal(size=picture.shape)
    A, spectrum = jax.device_put([np.asarray(M, "f") for M in (A, spectrum)])

    @jax.jit
    def loop(A: jax.Array, spectrum: jax.Array, steps: int) -> jax.Array:
        """Chambolle and Pock's method, with the primal step length that was best at 64×64 and 128×128."""
        tau, divergence = 10.0, jax.linear_transpose(gradient, A)

        def step(_: int, state: Any) -> Any:
            X, Y, r, g = state
            r = (r + (convolve(spectrum, Y) - A) / (2 * tau)) / (1 + 1 / (2 * tau))
            g += gradient(Y) / (16 * tau)
            g /= jnp.maximum(jnp.sqrt(g[0] ** 2 + g[1] ** 2) / (factor / 2), 1)
            new = jnp.clip(X - tau * (convolve(spectrum, r) + divergence(g)[0]), 0, 1)
            return new, 2 * new - X, r, g

        return jax.lax.fori_loop(0, steps, step, (A, A, 0 * A, 0 * gradient(A)))[0]

    penalty, model = factor * jn.GroupL1(0).of(gradient), jn.Operator(Partial(convolve, spectrum), A.shape)
    solve = functools.partial(jn.solve, A, jn.Box(0, 1), B=model, penalty=penalty)
    work = f"total-variation deblurring of {n}×{n}, float32"
    return Model(work, solve, "a primal–dual loop", functools.partial(loop, A, spectrum), limit=4000)


def covariance(B: jax.Array, X: jax.Array, d: jax.Array) -> jax.Array:
    return B @ X @ B.T + jnp.diag(d)


def risk_model(options: Options) -> Model:
    (n, k), rng = (40, 4) if options.quick else (200, 10), np.random.default_rng(0)
    loadings = np.c_[rng.normal(1, 0.3, n), rng.normal(0, 0.5, (n, k - 1))]
    returns = rng.normal(size=(250, k - 2)) @ loadings[:, :-2].T + rng.normal(size=(250, n)) * rng.uniform(
        0, 2, n
    )
    A, B = jax.device_put((np.cov(returns.T), loadings))

    @jax.jit
    def loop(A: jax.Array, B: jax.Array, steps: int) -> tuple[jax.Array, jax.Array]:
        Q, R = jnp.linalg.qr(B)

        def step(_: int, state: Any) -> Any:
            values, V = jnp.linalg.eigh(Q.T @ (A - jnp.diag(state[1])) @ Q)
            Y = (V * jnp.maximum(values, 0)) @ V.T
            return Y, jnp.maximum(jnp.diag(A - Q @ Y @ Q.T), 0)

        Y, d = jax.lax.fori_loop(0, steps, step, (jnp.zeros((k, k)), jnp.zeros(n)))
        return jnp.linalg.solve(R, jnp.linalg.solve(R, Y).T), d

    def program(cp: Any) -> Any:
        X, d = cp.Variable((k, k), PSD=True), cp.Variable(n, nonneg=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(np.asarray(A) - loadings @ X @ loadings.T - cp.diag(d))))

    model = jn.Operator(Partial(covariance, B), ((k, k), (n,)))
    solve = functools.partial(jn.solve, A, (jn.PSD(), jn.Nonnegative()), B=model)
    work = f"a risk model of {n} assets and {k} factors"
    return Model(work, solve, "an alternation", functools.partial(loop, A, B), limit=200, program=program)


def tridiagonal(options: Options) -> Model:
    n, k = (200, 20) if options.quick else (2000, 200)
    A, C = np.random.default_rng(0).normal(size=(2, n, k))

    def loop(_: int) -> np.ndarray:
        X = np.zeros((n, n))
        for i in range(n):
            X[i, max(i - 1, 0) : i + 2] = np.linalg.lstsq(C[max(i - 1, 0) : i + 2].T, A[i])[0]
        return X

    def program(cp: Any) -> Any:
        # One sparse matrix: CVXPY 1.10 needs over 24 GB for the same products written by broadcasting.
        shifted = np.pad(C, ((1, 1), (0, 0)))
        blocks = scipy.sparse.block_diag([shifted[i : i + 3].T for i in range(n)])
        return cp.Problem(cp.Minimize(cp.sum_squares(A.ravel() - blocks @ cp.Variable(3 * n))))

    solve = functools.partial(jn.solve, jax.device_put(A), jn.Banded(1, 1), C=jax.device_put(C))
    return Model(
        f"tridiagonal, {n:,} states and {k} snapshots",
        solve,
        "a loop of NumPy's `lstsq`",
        loop,
        program=program,
    )


def _flat(X: Any) -> np.ndarray:
    return np.concatenate([np.ravel(M) for M in jax.tree.leaves(X)])


def _by_cvxpy(program: Callable[[Any], Any], least: float) -> tuple[float, str] | None:
    """Return the least time, by the solver's own clock, of those that reach the least squared residual."""
    import cvxpy as cp

    found, problem = [], program(cp)
    for solver, settings in (
        ("SCS", {"eps": 1e-8, "time_limit_secs": CVXPY_LIMIT}),
        ("CLARABEL", {"time_limit": CVXPY_LIMIT}),
    ):
        try:
            value = problem.solve(solver, **settings)
        except cp.SolverError:
            continue
        if problem.status == cp.OPTIMAL:
            require(least <= value * (1 + 1e-5), f"{solver} found a better answer")
            found.append((problem.solver_stats.solve_time, solver))
    return min(found, default=None)


def _row(model: Model, with_cvxpy: bool = True) -> list[object]:
    first, solution = once(model.ours)
    require(bool(solution.converged), f"{model.work} did not converge")
    error, steps = model.error, 0
    if error is None:
        reference = _flat(model.loop(model.limit))

        def error(X: Any) -> float:
            return distance(_flat(X), reference)

    reached = error(solution.X)
    while steps < model.limit and (not steps or error(model.loop(steps)) > reached):
        steps += 1 + steps // 6
    (ours, _), (theirs, X) = side_by_side(model.ours, functools.partial(model.loop, steps))
    general = model.program and with_cvxpy and _by_cvxpy(model.program, float(solution.residual) ** 2)
    return [
        model.work,
        f"{seconds(ours)}, {int(solution.steps)} steps",
        f"{seconds(theirs)} ({model.peer}{f', {steps} steps' * bool(steps)})",
        times(theirs / ours),
        f"{reached:.0e} / {error(X):.0e}",
        f"{times(general[0] / ours)} ({general[1]})" if general else "",
        seconds(first),
    ]


def models(options: Options) -> Table:
    note = (
        "One seed, in float64 unless stated. A loop is given the fewest steps that make X as accurate as "
        "ours, and its step lengths for free. An error is the distance from the loop's limit, or for the "
        "layer from the same lines in float64. All but the last loop are jitted, and none checks its answer."
    )
    header = ["work", "jaxnear", "by hand", "ratio", "error: ours / its", "ratio to CVXPY", "first call"]
    rows = [_row(make(options)) for make in (layer, tomography, deblurring, risk_model, tridiagonal)]
    return Table("Metrics, operators and bands", note, header, rows)

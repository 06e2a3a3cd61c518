"""A solve inside a long-lived program, and under JAX's debugging modes."""

import dataclasses
import functools
import gc
import signal
import subprocess
import sys
import weakref

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.tree_util import Partial

import jaxnear as jn
from tests.catalogue import Draw

A = Draw(0)(3, 3)


@dataclasses.dataclass
class Floor:
    """Equal to any other, whatever its level."""

    level: float = dataclasses.field(compare=False)
    traces: list = dataclasses.field(default_factory=list, compare=False)

    def project(self, X):
        self.traces.append(1)
        return jnp.maximum(X, self.level)


@dataclasses.dataclass
class Recorder:
    history: list = dataclasses.field(default_factory=list)
    data: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(2))

    def __call__(self, step, optimality):
        self.history.append(step)


def count_programs():
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


@pytest.mark.parametrize(
    "make",
    [
        lambda: jn.Projection(lambda X: jnp.maximum(X, 0)),
        lambda: jn.Projection(functools.partial(jnp.maximum, 0)),
        lambda: jn.Projection(Floor(0).project) & jn.Unconstrained(),
        lambda: jn.Projection(Partial(lambda inner, X: inner(X), Partial(lambda X: jnp.maximum(X, 0)))),
        pytest.param(lambda: jn.Linear(lambda X: X, lower=0), marks=pytest.mark.slow),
    ],
    ids=["lambda", "partial", "method", "nested", "Linear"],
)
def test_a_program_is_released_with_its_function(make):
    counts = []
    for _ in range(2):
        np.testing.assert_allclose(jn.nearest(A, make()), np.maximum(A, 0), atol=1e-8)
        counts.append(count_programs())
    assert counts[1] <= counts[0]


def test_a_function_that_is_alive_keeps_its_own_program():
    floors = [Floor(0.0), Floor(1.0)]
    for floor in 2 * floors:
        np.testing.assert_array_equal(jn.nearest(A, jn.Projection(floor.project)), np.maximum(A, floor.level))
    assert [len(floor.traces) for floor in floors] == [1, 1]


def test_a_traced_program_outlives_its_function():
    total = jax.jit(lambda A: jn.nearest(A, jn.Projection(lambda X: jnp.maximum(X, 0))).sum())
    total(A), gc.collect()
    np.testing.assert_array_equal(jax.grad(total)(A), A > 0)


def test_each_callback_hears_its_own_solve_from_one_program_and_is_released():
    counts = []
    for scale in (3, 30):
        recorder = Recorder()
        solution = jn.solve(scale * A, jn.Correlation(), callback=recorder)
        assert recorder.history == list(range(1, solution.steps + 1))
        counts.append(count_programs())
        recorder = weakref.ref(recorder)
        assert recorder() is None
    assert counts[1] == counts[0]


def test_a_callers_program_keeps_its_callback():
    heard = []
    steps = jax.jit(lambda A: jn.solve(A, jn.Correlation(), callback=lambda k, _: heard.append(k)).steps)
    first = int(steps(3 * A))
    gc.collect()
    steps(3 * A).block_until_ready(), jax.effects_barrier()
    assert heard == 2 * list(range(1, first + 1))


@pytest.mark.slow
def test_ctrl_c_interrupts_nearest():
    script = """
import os, signal, numpy as np, jax.numpy as jnp, jaxnear as jn
signal.signal(signal.SIGINT, signal.default_int_handler)
A, B = np.float32(np.random.default_rng(0).normal(size=(2, 100, 100)))
arguments = dict(constraint=jn.Projection(lambda X: jnp.maximum(X, 0)), B=B, tol=0, method="dykstra")
try:
    jn.nearest(A, max_steps=8, **arguments)
except jn.SolveError:
    print(flush=True)
try:
    jn.nearest(A, max_steps=10**9, **arguments)
except KeyboardInterrupt:
    os._exit(7)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as child:
        try:
            child.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(2)
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 7
        finally:
            child.kill()


def test_nothing_is_computed_from_a_constant_b_while_compiling():
    B = Draw(1)(50, 7)
    text = jax.jit(lambda A: jn.solve(A, jn.Unconstrained(), B=B).X).lower(np.ones(50)).compile().as_text()
    assert sum("[50,7]" in line and " constant(" in line for line in text.splitlines()) == 1
    assert "[7,50]{1,0} constant(" not in text and "[7]{0} constant({" not in text


def test_a_jitted_gradient_passes_the_debugging_modes():
    def total(A, level):
        return jn.nearest(A, jn.Projection(lambda X: jnp.maximum(X, level))).sum()

    given = jax.device_put((A, 0.0))
    with jax.transfer_guard("disallow"), jax.checking_leaks(), jax.debug_infs(True), jax.debug_nans(True):
        slope = jax.jit(jax.grad(total, 1))(*given)
        jax.jit(lambda A: jn.solve(A, jn.Linear(lambda X: X.sum(0), upper=1.0))).lower(given[0])
    assert slope == np.sum(A < 0)


def test_checkify_takes_a_single_solve():
    error, X = checkify.checkify(lambda A: jn.nearest(A, jn.Correlation()))(A)
    assert error.get() is None
    np.testing.assert_allclose(X, jn.nearest(A, jn.Correlation()), atol=1e-9)

"""First calls, each group in a new process, beside those of another checkout.

A child process imports only the package, so it can run against any release.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxnear as jn

ROWS = {
    "ten": "ten varied eager calls",
    "rows": "the nonnegative fit among them, with another number of rows",
    "hard": "two eager calls that need the fallback",
    "gradient": "three gradients inside `jit`",
    "lean gradient": "the same with `fallback=False`",
}


def draw(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).normal(size=shape).astype("float32")


def ordinary() -> dict[str, tuple[Any, ...]]:
    """Return A, the constraint and the other arguments of ten well-conditioned problems."""
    return {
        "nonnegative": (draw(100), jn.Nonnegative(), {"B": draw(100, 10)}),
        "nonnegative columns": (draw(100, 1000), jn.Nonnegative(), {"B": draw(100, 24)}),
        "semidefinite": (draw(40, 36), jn.PSD(), {"B": draw(40, 16), "C": draw(16, 36)}),
        "stochastic": (draw(61, 12) + 1, jn.Stochastic(), {"B": draw(61, 12)}),
        "weighted correlation": (draw(12, 12), jn.Correlation(), {"weights": 1 + draw(12, 12).T ** 2}),
        "intersection": (draw(12, 12), jn.PSD() & jn.Toeplitz(), {}),
        "lasso": (draw(100), jn.Unconstrained(), {"B": draw(100, 20), "penalty": 2 * jn.L1()}),
        "Huber": (draw(100), jn.Unconstrained(), {"B": draw(100, 5), "loss": jn.Huber(1.0)}),
        "symmetric": (draw(30, 8) + 1, jn.Symmetric(), {"B": draw(30, 8)}),
        "low rank": (draw(30, 9), jn.Rank(2), {"B": draw(30, 8)}),
    }


def ill_conditioned() -> list[tuple[Any, ...]]:
    t = np.linspace(0, 1, 100, dtype="float32")[:, None]
    decays, blur = np.exp(-t * np.geomspace(1, 30, 16, dtype="f")), np.exp(-(((t - t[::10].T) / 0.2) ** 2))
    correlation = np.float32(np.corrcoef(draw(10, 4)))
    return [
        (decays @ abs(draw(16)) + 1e-4 * draw(100), jn.Nonnegative(), {"B": decays}),
        (blur @ correlation + 1e-2 * draw(100, 10), jn.Correlation(), {"B": blur}),
    ]


def elapsed(function: Callable[..., Any], *arguments: Any, **named: Any) -> float:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **named))
    taken = time.perf_counter() - start
    if not np.isfinite(result).all():
        raise RuntimeError("A first call failed.")
    return taken


def gradient(constraint: Any, **options: Any) -> Callable[..., Any]:
    return jax.jit(jax.grad(lambda A, more: (jn.nearest(A, constraint, **more, **options) ** 2).sum()))


def measure(group: str) -> dict[str, float]:
    jax.block_until_ready(jax.jit(abs)(1.0))  # JAX's own start
    problems = ordinary()
    if group == "ten":
        times = {name: elapsed(jn.nearest, A, S, **more) for name, (A, S, more) in problems.items()}
        rows = elapsed(jn.nearest, draw(99), jn.Nonnegative(), B=draw(99, 10))
        return {"ten": sum(times.values()), "rows": rows} | times
    if group == "hard":
        return {group: sum(elapsed(jn.nearest, A, S, **more) for A, S, more in ill_conditioned())}
    options = {"fallback": False} if group == "lean gradient" else {}
    chosen = [problems[name] for name in ("nonnegative", "semidefinite", "stochastic")]
    return {group: sum(elapsed(gradient(S, **options), A, more) for A, S, more in chosen)}


def in_a_new_process(group: str, checkout: Path) -> dict[str, float]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "PYTHONSAFEPATH": "1"}
    command = [sys.executable, __file__, group]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def first_calls(options: Any) -> Any:
    from benchmarks.timing import Table, seconds  # late, since a child cannot see this package

    ours, theirs = {}, {}
    # The two alternate, since the machine's speed drifts.
    for group in options.some(("ten", "hard", "gradient", "lean gradient")):
        ours |= in_a_new_process(group, Path(jn.__file__).parents[1])
        if options.baseline is not None and group != "lean gradient":
            theirs |= in_a_new_process(group, options.baseline)

    rows = []
    for name, title in ROWS.items():
        now, before = ours.get(name), theirs.get(name.removeprefix("lean "))
        if now is not None:
            rows.append([title, seconds(now), *([seconds(before), f"{now / before:.2f}"] if before else [])])
    note = (
        "Timed once, with tracing and compilation, in float32, in a new process after JAX has started. The "
        "problems are in [first_calls.py](../../benchmarks/first_calls.py). The baseline is the "
        "checkout given as `--baseline`, always with its fallback."
    )
    return Table("First calls", note, ["work", "time", "baseline", "share"][: len(rows[0])], rows)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1])))

"""Store what the installed jaxnear stores: `python tests/stored/write.py`, with a release installed.

VERSION.pickle holds problems with their solutions, and optax states with their parameters. VERSION.msgpack
and VERSION.orbax are checkpoints of those solutions and states, by `flax.serialization` and by Orbax.
"""

import operator
import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import linen, nnx, serialization
from jax.tree_util import Partial

import jaxnear as jn
import jaxnear.optax


def problems():
    """Return A, a constraint and more arguments of `solve`, for each layout of a `Solution`'s memory."""
    draw = np.random.default_rng(0).normal
    A, square, B, C = draw(size=(7, 4)), draw(size=(4, 4)), draw(size=(7, 4)), draw(size=(4, 4))
    weights, totals = np.abs(draw(size=(7, 4))) + 0.5, np.arange(1.0, 5)
    return {
        "projection": (square, jn.PSD(0.1, 0.9), {}),
        "closed_form": (A, jn.Rank(2), {"B": B, "C": C}),
        "rotation": (A, jn.Rotation(), {"B": B}),
        "correlation": (square, jn.Correlation(), {}),
        "transport": (square, jn.Sums(totals, totals[::-1].copy()) & jn.Nonnegative(), {}),
        "pivoting": (A, jn.Nonnegative(), {"B": B, "weights": weights, "ridge": 0.1}),
        "single": (np.float32(A[:, 0]), jn.Stochastic(), {"B": np.float32(B)}),
        "splitting": (A, jn.PSD() & jn.Toeplitz(), {"B": B, "C": C}),
        "ball": (A, jn.NormBall(0.5, norm=jn.Schatten(3)), {"B": B}),
        "penalty": (A, jn.Sums(rows=totals), {"B": B, "penalty": 0.3 * jn.Nuclear()}),
        "smooth_loss": (A, jn.Box(0, 1), {"B": B, "loss": jn.Huber(0.5), "penalty": 0.1 * jn.L1()}),
        "kinked_loss": (A[:, 0], jn.Unconstrained(), {"B": B, "loss": 2 * jn.L1()}),
        "linear": (A[:, 0], jn.Linear(Partial(operator.matmul, np.diff(np.eye(7), axis=0)), lower=0), {}),
        "low_rank": (A, jn.Rank(1), {"weights": weights, "method": "local"}),
        "factor_model": (square, jn.Rank(2) & jn.Correlation(), {"method": "local"}),
    }


def optimiser():
    sets = {"W": jn.Correlation(), "P": jn.Sums(rows=2.0) & jn.Nonnegative(), "L": jn.Rank(1)}
    return optax.chain(optax.sgd(1.0), jaxnear.optax.project(sets))


def parameters():
    """Return the same parameters as plain arrays, in an `nnx.State`, and partitioned for linen."""
    plain = {"W": np.eye(4), "P": np.ones((3, 2)), "L": np.ones((3, 2)), "b": np.zeros(2)}
    return {
        "dict": plain,
        "nnx": nnx.State({name: nnx.Param(x) for name, x in plain.items()}),
        "linen": plain | {"W": linen.Partitioned(plain["W"], ("rows", None))},
    }


def gradients(tree):
    return jax.tree.map(lambda x: 2 * np.cos(np.arange(x.size)).reshape(x.shape), tree)


def without_nnx(stored):
    """Flax's own format has no entry for an `nnx.State`."""
    return stored | {"states": {name: stored["states"][name] for name in ("dict", "linen")}}


def main():
    jax.config.update("jax_enable_x64", True)
    path, descent = Path(__file__).resolve().with_name(jn.__version__), optimiser()
    solutions = {name: jn.solve(A, constraint, **more) for name, (A, constraint, more) in problems().items()}
    assert all(solution.converged for solution in solutions.values())
    states = {
        name: descent.update(gradients(tree), descent.init(tree), tree)[1]
        for name, tree in parameters().items()
    }
    stored = jax.device_get({"solutions": solutions, "states": states})
    Path(f"{path}.pickle").write_bytes(pickle.dumps(stored | {"problems": problems()}))
    Path(f"{path}.msgpack").write_bytes(serialization.to_bytes(without_nnx(stored)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(f"{path}.orbax", stored)


if __name__ == "__main__":
    main()

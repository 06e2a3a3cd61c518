"""What a released version stored still loads and works.

Each pickle in stored/ was written by the version that it is named after, with NumPy arrays for leaves. It
holds the catalogue's problems with their solutions, and an optax state with its parameters. From 0.1.1 on it
also holds each of those as a checkpoint would: as leaves, by their paths.

0.1.1.orbax is a checkpoint of three optax states after one step: of plain parameters, of an `nnx.State`, and
of linen's partitioned parameters.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import linen, nnx

import jaxnear as jn
import jaxnear.optax


@pytest.fixture(
    params=sorted(Path(__file__).with_name("stored").glob("*.pickle")), ids=lambda path: path.stem
)
def stored(request):
    return pickle.loads(request.param.read_bytes())


@pytest.mark.slow
def test_a_stored_solution_is_still_the_answer_and_a_perfect_start(stored):
    for A, constraint, sides, solution in stored["cases"]:
        again = jn.solve(A, constraint, init=solution, **sides)
        # The weights' multipliers are not stored, and may take a round.
        steps = 9 if "weights" in sides else 1
        assert solution.converged and again.converged and again.steps <= steps, constraint
        np.testing.assert_allclose(again.X, solution.X, atol=1e-8)


def test_a_stored_optax_state_goes_on(stored):
    parameters, state = stored["optax"]
    project = jaxnear.optax.project({"W": jn.Correlation()})
    updates, _ = project.update({"W": np.zeros_like(parameters["W"])}, state, parameters)
    wanted = jn.nearest(parameters["W"], jn.Correlation())
    np.testing.assert_allclose(parameters["W"] + updates["W"], wanted, atol=1e-8)


def test_an_orbax_checkpoint_restores_and_goes_on():
    W, b = np.eye(4), np.zeros(2)
    parameters = {
        "dict": {"W": W, "b": b},
        "nnx": nnx.State({"W": nnx.Param(W), "b": nnx.Param(b)}),
        "linen": {"W": linen.Partitioned(W, ("rows", None)), "b": b},
    }
    optimiser = optax.chain(optax.sgd(1.0), jaxnear.optax.project({"W": jn.Correlation()}))
    templates = {name: optimiser.init(tree) for name, tree in parameters.items()}
    with ocp.StandardCheckpointer() as checkpointer:
        states = checkpointer.restore(Path(__file__).with_name("stored") / "0.1.1.orbax", templates)
    for name, tree in parameters.items():
        # The step that was stored, so that whole multipliers leave nothing to do.
        gradients = jax.tree.map(lambda x: 2 * np.cos(np.arange(x.size)).reshape(x.shape), tree)
        updates, state = optimiser.update(gradients, states[name], tree)
        stored, again = states[name][1].solutions["W"], state[1].solutions["W"]
        assert stored.converged and stored.steps == 3 and again.converged and again.steps == 0
        np.testing.assert_allclose(W + jax.tree.leaves(updates["W"])[0], stored.X, atol=1e-9)


def test_a_pickled_state_with_solutions_in_the_boxes_of_flax_goes_on(stored):
    parameters, state = stored["optax"]
    W, boxed = parameters["W"], nnx.State({"W": nnx.Param(parameters["W"])})
    state = jaxnear.optax.ProjectState(nnx.State({"W": nnx.Param(state.solutions["W"])}))
    project = jaxnear.optax.project(nnx.State({"W": nnx.Param(jn.Correlation())}))
    updates, _ = project.update(jax.tree.map(np.zeros_like, boxed), state, boxed)
    np.testing.assert_allclose(W + updates["W"][...], jn.nearest(W, jn.Correlation()), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("version", ["0.1.1", "0.2.0"])
def test_a_checkpoint_fits_the_template_that_this_version_makes(version):
    stored = pickle.loads((Path(__file__).with_name("stored") / f"{version}.pickle").read_bytes())
    templates = [jn.solve(A, constraint, init=old, **sides) for A, constraint, sides, old in stored["cases"]]
    templates.append(jaxnear.optax.project({"W": jn.Correlation()}).init(stored["optax"][0]))
    for template, checkpoint in zip(templates, stored["checkpoints"], strict=True):
        wanted = {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(template)}
        layouts = [{key: (x.shape, x.dtype) for key, x in tree.items()} for tree in (wanted, checkpoint)]
        assert layouts[0] == layouts[1]

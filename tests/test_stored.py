"""What a released version stored still loads and works.

Each pickle in stored/ was written by the version that it is named after, with NumPy arrays for leaves. It
holds the catalogue's problems with their solutions, and an optax state with its parameters. From 0.1.1 on it
also holds each of those as a checkpoint would: as leaves, by their paths.

0.1.1.orbax is a checkpoint of three optax states after one step: of plain parameters, of an `nnx.State`, and
of linen's partitioned parameters.

From 0.3.0 on, stored/write.py writes the files and says what they hold.
"""

import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import linen, nnx, serialization

import jaxnear as jn
import jaxnear.optax
from tests.stored import write

FOLDER = Path(__file__).with_name("stored")


def unpickled(version):
    return pickle.loads((FOLDER / f"{version}.pickle").read_bytes())


@pytest.fixture(params=["0.1.0", "0.1.1", "0.2.0"])
def stored(request):
    return unpickled(request.param)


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
        states = checkpointer.restore(FOLDER / "0.1.1.orbax", templates)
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
    stored = unpickled(version)
    templates = [jn.solve(A, constraint, init=old, **sides) for A, constraint, sides, old in stored["cases"]]
    templates.append(jaxnear.optax.project({"W": jn.Correlation()}).init(stored["optax"][0]))
    for template, checkpoint in zip(templates, stored["checkpoints"], strict=True):
        wanted = {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(template)}
        layouts = [{key: (x.shape, x.dtype) for key, x in tree.items()} for tree in (wanted, checkpoint)]
        assert layouts[0] == layouts[1]


@pytest.mark.slow
def test_the_solutions_of_0_3_0_are_answers_starts_and_checkpoints():
    stored, templates = unpickled("0.3.0"), {}
    for name, (A, constraint, more) in stored["problems"].items():
        old = stored["solutions"][name]
        templates[name] = again = jn.solve(A, constraint, init=old, **more)
        assert again.converged and again.steps <= old.steps, name
        np.testing.assert_allclose(again.X, old.X, atol=1e-5 if name == "single" else 1e-7, err_msg=name)
    assert_restores({"solutions": templates, "states": stored["states"]}, stored)


def test_the_optax_states_of_0_3_0_restore_and_go_on():
    stored, optimiser = unpickled("0.3.0"), write.optimiser()
    templates = {name: optimiser.init(tree) for name, tree in write.parameters().items()}
    assert_restores({"solutions": stored["solutions"], "states": templates}, stored)
    for name, tree in write.parameters().items():
        _, state = optimiser.update(write.gradients(tree), stored["states"][name], tree)
        old, again = stored["states"][name][1].solutions["W"], state[1].solutions["W"]
        assert again.converged and again.steps == 0 < old.steps
        np.testing.assert_allclose(again.X, old.X, atol=1e-9)


def assert_restores(template, stored):
    """Both checkpoints fill the template with what the pickle holds."""
    wanted = {key: stored[key] for key in template}

    def assert_same(found, wanted):
        jax.tree.map(lambda x, y: np.testing.assert_array_equal(x, y, strict=True), found, wanted)

    with ocp.StandardCheckpointer() as checkpointer:
        assert_same(checkpointer.restore(FOLDER / "0.3.0.orbax", template), wanted)
    template, wanted = write.without_nnx(template), write.without_nnx(wanted)
    assert_same(serialization.from_bytes(template, (FOLDER / "0.3.0.msgpack").read_bytes()), wanted)

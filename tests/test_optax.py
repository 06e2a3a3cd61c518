"""Training with constrained parameters."""

import collections
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxnear as jn
import jaxnear.optax
from tests.catalogue import Draw
from tests.oracle import violation


def test_adam_reaches_a_known_constrained_optimum():
    """Adam rescales each entry, so its fixed points are optimal for a box, or where the gradient is zero."""
    draw = Draw(0)
    targets = {"box": draw(3, 2), "layer": {"corr": np.corrcoef(draw(4, 9)), "bias": draw(2)}}
    sets = {"box": jn.Box(0, 0.5), "layer": {"corr": jn.Correlation()}}
    optimiser = optax.chain(optax.adam(optax.cosine_decay_schedule(0.05, 600)), jaxnear.optax.project(sets))

    def step(carry, _):
        params, state = carry
        updates, state = optimiser.update(jax.tree.map(jnp.subtract, params, targets), state, params)
        return (optax.apply_updates(params, updates), state), None

    params = jax.tree.map(jnp.ones_like, targets)
    (params, state), _ = jax.jit(lambda p: jax.lax.scan(step, (p, optimiser.init(p)), length=600))(params)
    np.testing.assert_allclose(params["box"], np.clip(targets["box"], 0, 0.5), atol=1e-6)
    for name in ("corr", "bias"):
        np.testing.assert_allclose(params["layer"][name], targets["layer"][name], atol=1e-6)
    assert state[1].solutions["layer"]["corr"].converged


def test_the_state_is_a_warm_start():
    target, params = 2 * Draw(0)(5, 5), jnp.eye(5)
    optimiser = optax.chain(optax.sgd(0.5), jaxnear.optax.project(jn.Correlation()))
    state, update = optimiser.init(params), jax.jit(optimiser.update)
    for _ in range(40):
        updates, state = update(params - target, state, params)
        params = optax.apply_updates(params, updates)
    np.testing.assert_allclose(params, jn.nearest(target, jn.Correlation()), atol=1e-7)
    assert state[1].solutions.steps <= 1 < jn.solve((params + target) / 2, jn.Correlation()).steps


def test_a_failed_projection_writes_no_nan():
    projection, params = (
        jaxnear.optax.project(jn.DoublyStochastic(), max_steps=1),
        jnp.stack([jnp.eye(5)] * 2),
    )
    updates = (3 * Draw(0)(2, 5, 5)) * np.array([1, np.nan])[:, None, None]
    updates, state = projection.update(updates, projection.init(params), params)
    assert state.solutions.status.tolist() == [jn.Status.MAX_STEPS, jn.Status.INVALID_INPUT]
    moved, kept = optax.apply_updates(params, updates)
    assert violation(jn.DoublyStochastic(), moved) < 1e-14 and (kept == params[1]).all()


@jax.tree_util.register_pytree_node_class
class Backwards(collections.UserDict):
    """A mapping that tells JAX nothing of its keys, and flattens in an order of its own."""

    def tree_flatten(self):
        keys = tuple(sorted(self, reverse=True))
        return [self[key] for key in keys], keys

    @classmethod
    def tree_unflatten(cls, keys, children):
        return cls(zip(keys, children, strict=True))


Layer = collections.namedtuple("Layer", ["free", "w"])
SIGNED = np.array([[1.0, -2.0], [-3.0, 4.0]])
CLIPPED = np.maximum(SIGNED, 0)


@pytest.mark.parametrize("mapping", [dict, types.MappingProxyType])
@pytest.mark.parametrize("node", [dict, collections.OrderedDict, Backwards, Layer])
def test_a_mapping_of_constraints_matches_any_node_by_its_keys(mapping, node):
    params = [None, node(free=SIGNED, w=SIGNED)]
    projection = jaxnear.optax.project(mapping({1: mapping({"w": jn.Nonnegative()})}))
    updates, _ = projection.update(jax.tree.map(np.zeros_like, params), projection.init(params), params)
    wanted = [None, node(free=SIGNED, w=CLIPPED)]
    jax.tree.map(np.testing.assert_array_equal, optax.apply_updates(params, updates), wanted)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: inner,
        lambda inner: optax.masked(inner, {"w": True, "rest": False}),
        lambda inner: optax.multi_transform({"on": inner, "off": optax.sgd(1.0)}, {"w": "on", "rest": "off"}),
        lambda inner: optax.MultiSteps(inner, 2),
    ],
    ids=["chain", "masked", "multi_transform", "MultiSteps"],
)
def test_the_wrappers_of_optax_project_and_find_the_copies_of_the_parameters(wrap):
    params = {"w": jnp.zeros((2, 2)), "rest": {"v": jnp.zeros((2, 2))}}
    projection = jaxnear.optax.project({"w": jn.Nonnegative(), "rest": {"v": None}})
    optimiser = wrap(optax.chain(optax.sgd(1.0, momentum=0.0), projection))
    state, gradients = optimiser.init(params), jax.tree.map(lambda _: -SIGNED, params)
    for _ in range(2):
        updates, state = optimiser.update(gradients, state, params)
    np.testing.assert_array_equal(updates["w"], CLIPPED)

    labels = optax.tree_utils.tree_map_params(
        optimiser,
        lambda _, label: label,
        state,
        {"w": "w", "rest": {"v": "v"}},
        transform_non_params=lambda _: "other",
        is_leaf=lambda node: isinstance(node, optax.MaskedNode),
    )
    assert optax.tree_utils.tree_get(labels, "trace")["w"] == "w"
    assert optax.tree_utils.tree_get(labels, "solutions") == "other"


def test_a_vector_that_is_named_is_projected():
    projection, params = jaxnear.optax.project({"shares": jn.Stochastic()}), {"shares": jnp.zeros(3)}
    updates, _ = projection.update({"shares": jnp.array([1, 0.5, -1])}, projection.init(params), params)
    np.testing.assert_allclose(updates["shares"], [0.75, 0.25, 0])


def test_mistakes_are_named():
    params = {"w": jnp.eye(2)}
    with pytest.raises(TypeError, match=r"jn.PSD\(\)"):
        jaxnear.optax.project({"w": jn.PSD})
    with pytest.raises(ValueError, match="keys"):
        jaxnear.optax.project({"W": jn.PSD()}).init(params)
    with pytest.raises(ValueError, match=r"params\['bias'\] has shape"):
        jaxnear.optax.project(jn.PSD()).init({"bias": jnp.ones(2)})
    with pytest.raises(ValueError, match="needs the parameters"):
        jaxnear.optax.project(None).update(params, None)
    with pytest.raises(ValueError, match=r"params\['w'\] is a leaf"):
        jaxnear.optax.project({"w": {"kernel": jn.PSD()}}).init(params)
    with pytest.raises(ValueError, match=r"keys \[0\], but params has \[0, 1\]"):
        jaxnear.optax.project([jn.PSD()]).init([SIGNED, SIGNED])
    with pytest.raises(ValueError, match="such a template"):
        jaxnear.optax.project(None).update(params, jaxnear.optax.ProjectState({}), params)


def test_an_update_that_is_wider_than_its_parameter_stays_so():
    params, gradients = jnp.ones((2, 2), jnp.bfloat16), jnp.array([[5, 20], [0, -10]], jnp.float32)
    optimiser = optax.apply_if_finite(optax.chain(optax.sgd(0.1), jaxnear.optax.project(jn.Nonnegative())), 3)
    updates, _ = optimiser.update(gradients, optimiser.init(params), params)
    assert optax.apply_updates(params, updates).tolist() == [[0.5, 0], [1, 2]]

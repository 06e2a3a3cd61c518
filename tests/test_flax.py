"""Training, sharding and saving with Flax."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx, serialization
from flax.core import freeze
from flax.training.train_state import TrainState
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxnear as jn
import jaxnear.optax
from tests.catalogue import Draw

TARGET = Draw(0)(4, 4)
CLIPPED = np.maximum(TARGET, 0)


def descent(constraints, rate=0.5):
    return optax.chain(optax.sgd(rate, momentum=0.0), jaxnear.optax.project(constraints))


def misfit(params):
    """Descent with a rate of 1 goes to the target in one step."""
    return sum(jnp.sum((x - TARGET.astype(x.dtype)) ** 2) for x in jax.tree.leaves(params)) / 2


def assert_same(tree, other):
    assert jax.tree.structure(tree) == jax.tree.structure(other)
    jax.tree.map(lambda x, y: np.testing.assert_array_equal(x, y, strict=True), tree, other)


class Layer(nnx.Module):
    def __init__(self, value, **metadata):
        self.kernel = nnx.Param(value, **metadata)
        self.calls = nnx.BatchStat(jnp.zeros(()))


class Model(nnx.Module):
    def __init__(self):
        self.layers = nnx.List([Layer(jnp.eye(4)), Layer(jnp.eye(4))])
        self.stacked = nnx.Param(jnp.ones((2, 4, 4), jnp.bfloat16))


def train(model, optimiser):
    model.layers[0].calls[...] += 1
    optimiser.update(model, nnx.grad(lambda model: misfit(nnx.state(model, nnx.Param)))(model))


@pytest.mark.parametrize("transform", [lambda step: step, nnx.jit], ids=["eager", "jit"])
def test_an_nnx_optimizer_reaches_the_optimum_from_warm_starts(transform):
    model, traces = Model(), []
    sets = {"layers": {1: {"kernel": jn.Correlation()}}, "stacked": jn.Nonnegative()}
    optimiser = nnx.Optimizer(model, descent(sets, rate=0.9), wrt=nnx.Param)

    @transform
    def step(model, optimiser):
        traces.append(jax.tree.structure(optimiser.opt_state))
        train(model, optimiser)

    for _ in range(12):
        step(model, optimiser)
    np.testing.assert_allclose(model.layers[0].kernel[...], TARGET, atol=1e-8)
    np.testing.assert_allclose(model.layers[1].kernel[...], jn.nearest(TARGET, jn.Correlation()), atol=1e-8)
    np.testing.assert_allclose(model.stacked[...].astype(float), [CLIPPED] * 2, rtol=1e-2)
    assert model.stacked.dtype == jnp.bfloat16 and model.layers[0].calls[...] == 12
    assert set(traces) == {traces[0]} and len(traces) == (1 if transform is nnx.jit else 12)
    solutions = optimiser.opt_state[1].solutions
    assert solutions["stacked"].converged.tolist() == [True, True]
    assert solutions["layers"][1]["kernel"].converged and solutions["layers"][1]["kernel"].steps[...] <= 1


def test_an_nnx_state_goes_through_optax_with_its_boxes():
    params = nnx.state(Model().layers, nnx.Param)
    optimiser = descent([None, jn.Nonnegative()], rate=1.0)
    updates, state = optimiser.update(jax.grad(misfit)(params), optimiser.init(params), params)
    params = optax.apply_updates(params, updates)
    np.testing.assert_allclose([params[i]["kernel"][...] for i in (0, 1)], [TARGET, CLIPPED], atol=1e-15)
    entry = state[1].solutions[1]["kernel"]
    assert entry.converged and isinstance(entry.value, jn.Solution) and entry.get_value() is entry.value
    stored = pickle.dumps(state[1])
    assert_same(pickle.loads(stored), state[1])
    assert b"jaxnear._" not in stored


def test_the_sharding_of_a_parameter_is_not_forced_on_its_solution():
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(AxisType.Auto,))
    with jax.set_mesh(mesh):
        layer = Layer(jnp.eye(4), out_sharding=("rows", None))
        optimiser = nnx.Optimizer(layer, descent(jn.Nonnegative(), rate=1.0), wrt=nnx.Param)
        optimiser.update(layer, jax.grad(misfit)(nnx.state(layer, nnx.Param)))
    np.testing.assert_allclose(layer.kernel[...], CLIPPED, atol=1e-15)

    params = {"kernel": linen.Partitioned(jnp.asarray(TARGET), ("rows", None))}
    state = descent(jn.Nonnegative()).init(params)
    specs = linen.get_partition_spec(state)
    state = jax.device_put(state, jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs))
    assert specs[0][0].trace["kernel"] == PartitionSpec("rows", None)
    np.testing.assert_array_equal(state[1].solutions["kernel"].X, CLIPPED)


@pytest.mark.parametrize("container", [dict, freeze])
def test_a_linen_train_state_trains_and_goes_on_from_its_bytes(container):
    layer = linen.Sequential([linen.Dense(4, use_bias=False, param_dtype=float) for _ in range(2)])
    params = container(layer.init(jax.random.key(0), jnp.ones(4))["params"])
    optimiser = descent({"layers_1": {"kernel": jn.Correlation()}}, rate=1.0)
    template = TrainState.create(apply_fn=layer.apply, params=params, tx=optimiser)

    def step(state):
        return state.apply_gradients(grads=jax.grad(misfit)(state.params))

    state = step(template)
    restored = serialization.from_bytes(template, serialization.to_bytes(state))
    assert_same(restored, state)
    last = step(restored)
    first, again = (s.opt_state[1].solutions["layers_1"]["kernel"] for s in (state, last))
    assert again.converged and again.steps == 0 < first.steps and type(last.params) is type(params)
    wanted = TARGET @ jn.nearest(TARGET, jn.Correlation())
    np.testing.assert_allclose(last.apply_fn({"params": last.params}, jnp.eye(4)), wanted, atol=1e-8)


def test_a_solution_is_refused_by_the_template_of_another_method():
    stored = serialization.to_bytes(jn.solve(TARGET, jn.Correlation()))
    with pytest.raises(ValueError, match="does not fit its template"):
        serialization.from_bytes(jn.solve(TARGET, jn.Nonnegative()), stored)


@pytest.mark.parametrize("before", ["", "import flax"], ids=["jaxnear first", "flax first"])
def test_a_fresh_process_restores_a_solution_whatever_the_order_of_imports(before):
    """The template is unpickled, so that no function of jaxnear is ever called."""
    script = f"""
import pickle, sys
{before}
template, stored = pickle.load(sys.stdin.buffer)
assert "jaxnear" in sys.modules and ("flax" in sys.modules) == {bool(before)}
from flax import serialization
pickle.dump(serialization.from_bytes(template, stored), sys.stdout.buffer)
"""
    solution = jax.device_get(jn.solve(TARGET, jn.Correlation()))
    given = pickle.dumps((jax.tree.map(np.zeros_like, solution), serialization.to_bytes(solution)))
    output = subprocess.run([sys.executable, "-c", script], input=given, stdout=subprocess.PIPE, check=True)
    assert_same(pickle.loads(output.stdout), solution)


@pytest.mark.parametrize(("jit", "grad"), [(jax.jit, jax.grad), (nnx.jit, nnx.grad)], ids=["jax", "nnx"])
def test_a_param_is_an_array_under_jit_and_grad(jit, grad):
    def total(A, floor):
        return jn.nearest(A, jn.Box(floor, None)).sum()

    by_A, by_floor = jit(grad(total, argnums=(0, 1)))(nnx.Param(TARGET), nnx.Param(jnp.zeros(())))
    np.testing.assert_allclose(by_A[...], TARGET > 0)
    np.testing.assert_allclose(by_floor[...], np.sum(TARGET < 0))


def test_every_array_argument_may_be_a_param():
    def trace(wrap):
        def fit(A, B, C, weights, init, ridge):
            return jn.solve(A, jn.Unconstrained(), B=B, C=C, weights=weights, init=init, ridge=ridge).X

        arrays = [jnp.asarray(TARGET)] * 5 + [jnp.ones(())]
        return str(jax.make_jaxpr(fit)(*map(wrap, arrays)))

    assert trace(nnx.Param) == trace(jnp.asarray)


def test_hijax_variables_are_projected():
    with nnx.var_defaults(hijax=True):
        layer = Layer(jnp.eye(4))
        optimiser = nnx.Optimizer(layer, descent({"kernel": jn.Nonnegative()}, rate=1.0), wrt=nnx.Param)
        optimiser.update(layer, nnx.State({"kernel": nnx.Param(jnp.eye(4) - TARGET)}))
    np.testing.assert_allclose(layer.kernel[...], CLIPPED, atol=1e-15)


def test_a_line_search_finds_its_own_value_in_the_state():
    chain = optax.chain(optax.lbfgs(), jaxnear.optax.project({"kernel": jn.Nonnegative()}))
    state = nnx.as_pure(nnx.Optimizer(Layer(jnp.eye(4)), chain, wrt=nnx.Param).opt_state)
    assert optax.tree.get(state, "value") == np.inf
    assert optax.tree.set(state, value=1.0)[1].solutions["kernel"].converged


def test_flax_is_found_beside_a_finder_of_the_old_kind():
    script = """
import sys
class Old:
    def find_module(self, name, path=None): ...
sys.meta_path.insert(0, Old())
import jaxnear, flax.serialization
print(flax.serialization.is_serializable(jaxnear.Solution))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "True\n"

"""`sample_one` under gradients and on several devices."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import jaxcftp
from tests.driver.test_driver import biased


def tilted(s):
    model = jaxcftp.IndependenceSampler(
        lambda x: s * jnp.log(x), jax.random.uniform, lambda x: 0.0, 0.0
    )
    return jaxcftp.sample_one(model, 0).samples


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, lambda f: jax.jit(jax.jacfwd(f))])
def test_a_real_sample_has_no_derivative(derivative):
    with pytest.raises(TypeError, match="cannot be differentiated.*stop_gradient"):
        derivative(tilted)(2.0)


def test_a_sample_held_fixed_is_a_constant():
    assert jax.grad(lambda s: s * lax.stop_gradient(tilted(s)))(2.0) == tilted(2.0)

    def loss(beta):
        model = jaxcftp.Ising(jaxcftp.grid(3), beta)
        energy = model.energy(jaxcftp.sample_one(model, 0).samples)
        return beta * energy, energy

    gradient, energy = jax.jit(jax.grad(loss, has_aux=True))(3.0)
    assert gradient == energy == -2


def test_a_step_may_close_over_a_tracer_and_leaks_none():
    def draw(p):
        return jaxcftp.sample_one(jaxcftp.Monotone(lambda n, k: biased(p, n, k), 0, 3), 0).samples

    with jax.checking_leaks():
        assert jax.jit(jax.vmap(draw))(jnp.array([0.0, 1.0])).tolist() == [0, 3]


ON_TWO_DEVICES = """
import jax, numpy as np, jaxcftp
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from tests.models.zoo import ZOO

key = jax.random.key(0)
keys = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(8))
explicit, auto = (jax.make_mesh((2,), ("i",), (x,)) for x in (AxisType.Explicit, AxisType.Auto))

def ways(model):
    draw = jax.vmap(lambda key: jaxcftp.sample_one(model, key).samples)
    for mesh in explicit, auto:
        yield jax.jit(draw), jax.device_put(keys, NamedSharding(mesh, P("i")))
    yield jax.jit(jax.shard_map(draw, mesh=auto, in_specs=P("i"), out_specs=P("i"))), keys

for name, build in ZOO.items():
    if name not in ("exhaustive", "dominoes", "lazy chain"):  # their kernels are here already
        for draw, spread in list(ways(build()))[::2]:
            draw.trace(spread)

model = ZOO["monotone"]()
with jax.set_mesh(explicit):
    found = [jaxcftp.sample(model, jax.random.key(0), 8).samples]
    draw, spread = next(ways(model))
    found.append(draw(spread))
found += [draw(spread) for draw, spread in ways(model)]
for place in NamedSharding(explicit, P()), jax.devices()[1]:
    found.append(jaxcftp.sample(model, jax.device_put(key, place), 8).samples)
truth = jaxcftp.sample(model, 0, 8).samples
assert len(set(truth)) > 1 and all(np.array_equal(x, truth) for x in found)
"""


@pytest.mark.slow
def test_sharded_keys_meshes_and_shard_map():
    env, root = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], env=env, cwd=root, check=True)

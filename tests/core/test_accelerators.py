"""What a GPU or a TPU would run, run on the CPU. It must give the CPU's own samples."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcftp
from jaxcftp import checks
from jaxcftp.core import elementary, loop, xla
from jaxcftp.driver import devices, program, workers
from jaxcftp.tracing.kernels import kernel_of
from tests.models.zoo import ZOO
from tests.truth import ALPHA

KEY, N = jax.random.key(5), 40
GPU = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**35})


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Gives a function after which the driver takes a GPU's widths, costs, kernels and code."""
    widest, in_tiles, first_costs = devices.widest, devices.in_tiles, devices.first_costs
    advance, grain = loop.advance, devices.grain(GPU)

    def advance_by_cuda_code(kernel, tile, leg, *args, **options):
        given, structure = jax.tree.flatten((kernel, tile, leg))

        @jax.jit
        def flat(*leaves):
            return jax.tree.leaves(
                advance(*jax.tree.unflatten(structure, leaves), *args, **options)
            )

        anywhere = [jax.export.DisabledSafetyCheck.platform()]
        with xla._platform("gpu"):
            exported = jax.export.export(flat, platforms=["cuda"], disabled_checks=anywhere)(*given)
        assert "custom_call" not in exported.mlir_module()
        return jax.tree.unflatten(jax.tree.structure(tile), exported.call(*given))

    def begin():
        monkeypatch.setattr(devices, "widest", lambda k, size, _: widest(k, size, GPU))
        monkeypatch.setattr(devices, "in_tiles", lambda k, n, *_, **__: in_tiles(k, n, GPU, False))
        monkeypatch.setattr(devices, "first_costs", lambda *args: first_costs(*args[:-1], [GPU]))
        monkeypatch.setattr(devices, "worker_count", lambda _: 1)
        monkeypatch.setattr(workers, "programs_for", lambda _: {})
        monkeypatch.setattr(loop, "advance", advance_by_cuda_code)
        for module in (program, workers):
            monkeypatch.setattr(module, "grain", lambda _: grain)

    return begin


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.slow_except("monotone", "composed chain")
def test_a_gpus_driver_and_code_give_the_same_samples(name, as_on_a_gpu):
    truth = jaxcftp.sample(ZOO[name](), KEY, N).samples
    as_on_a_gpu()
    np.testing.assert_array_equal(jaxcftp.sample(ZOO[name](), KEY, N).samples, truth, strict=True)


def test_horizons_need_not_be_multiples_of_a_gpus_stretch_of_steps(as_on_a_gpu):
    truth = jaxcftp.sample(ZOO["monotone"](), KEY, N).samples
    as_on_a_gpu()
    result = jaxcftp.sample(ZOO["monotone"](), KEY, N, schedule=[3, 21, 5000])
    np.testing.assert_array_equal(result.samples, truth)
    assert set(result.horizon) <= {3, 21, 5000}


@pytest.mark.parametrize("name", ZOO)
@pytest.mark.slow_except("lattice", "monotone")
def test_a_tpus_code_has_no_callback_and_no_rough_product(name, monkeypatch):
    def tile(kernel, key, indices, orders):
        tile = loop.advance(kernel, loop.begin(kernel, key, indices), orders, grain=16)
        return loop.finish(kernel, None, tile)

    monkeypatch.setattr(elementary, "has_rough_functions", lambda: True)
    counts, kernel = np.arange(4, dtype=np.uint32), kernel_of(ZOO[name]()).in_tiles_of(4, "tpu")
    export = jax.export.export(jax.jit(tile), platforms=["tpu"])
    text = export(kernel, KEY, counts, counts).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text
    products = [x for x in text.splitlines() if "dot_general" in x and "xf32>" in x and "=" in x]
    assert all("HIGHEST" in x for x in products)


def test_the_functions_for_a_tpu_are_right_though_its_own_logarithm_is_rough(monkeypatch):
    log = jnp.log
    monkeypatch.setattr(elementary, "has_rough_functions", lambda: True)
    monkeypatch.setattr(jnp, "log", lambda x: log(x) * (1 + 4000 * 2.0**-23))
    x = np.append(np.geomspace(1e-30, 1e30, 4000), np.linspace(0.5, 2, 4000)).astype(np.float32)
    near_zero = np.append(x, -x[x < 1])
    for ours, truth, given in (
        (elementary.log, np.log, x),
        (elementary.log1p, np.log1p, near_zero),
    ):
        found = ours(jnp.asarray(given))
        np.testing.assert_allclose(found, truth(given.astype(float)), rtol=4 * 2.0**-23)
    ends = elementary.log(jnp.array([0, np.inf, -1]))
    np.testing.assert_array_equal(ends, [-np.inf, np.inf, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tables", "ranges"])
def test_a_tpus_arithmetic_keeps_the_law(name, monkeypatch):
    monkeypatch.setattr(elementary, "has_rough_functions", lambda: True)
    monkeypatch.setattr(workers, "programs_for", lambda _: {})
    model = ZOO[name]()
    assert checks.goodness_of_fit(jaxcftp.sample(model, 0, 20_000), model).p_value > ALPHA

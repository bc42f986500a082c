"""Each tuned spin kernel beside a plain twin, bit for bit."""

import jax
import networkx as nx
import numpy as np
import pytest
from scipy.special import expit

import jaxcftp
from jaxcftp.models.spins.field_lattice import FieldLattice
from jaxcftp.models.spins.lattice import Lattice
from jaxcftp.models.spins.odds import MOST_ERROR, logistic_noise, odds
from jaxcftp.models.spins.weighted import free_part
from jaxcftp.tracing.kernels import kernel_of
from tests.models.test_noise import uniforms
from tests.models.test_planes import uniforms_of_planes
from tests.truth import words

KEYS = jax.random.split(jax.random.key(0), 3)


@jax.jit
def sweeps(model):
    """The bounds after each of the keys, and whether they have met."""

    def advance(bounds, key):
        bounds = model.advance(bounds, key)
        return bounds, (bounds, model.met(bounds))

    return jax.lax.scan(advance, model.initial(), KEYS)[1]


def dense(model):
    matrix = np.zeros((model.graph.num_vertices,) * 2)
    np.add.at(matrix, tuple(model.graph.edges.T), model.weights)
    return matrix + matrix.T


def update(model, matrix, bounds, v, u):
    """Heat bath at vertex v, for the least and the greatest state that the bounds allow."""
    pulls = model.beta * matrix[v] * bounds
    local = np.array([pulls.min(0).sum(), pulls.max(0).sum()])
    local += model.beta * np.broadcast_to(model.field, model.graph.shape).flat[v]
    low, high = model.values
    bounds[:, v] = np.where(u < expit((high - low) * local), high, low)


def extremes(model):
    return np.repeat(np.array(model.values)[:, None], model.graph.num_vertices, 1)


@pytest.mark.parametrize(
    "shape, periodic, values, beta",
    [
        ((8, 8), True, (-1, 1), 0.2),
        ((7, 9), True, (-1, 1), -0.2),
        ((9, 7), False, (-1, 1), 0.2),
        ((6, 9), (False, True), (0, 1), -0.7),
        ((3, 4, 5), True, (0, 1), 0.2),
        ((5, 2, 5), True, (-1, 1), -0.2),
        ((3, 3, 3, 3), True, (-1, 2), 0.05),
        ((1, 51, 1), True, (-1, 1), 0.2),
        ((25, 2), False, (-1, 2), 0.2),
        ((4, 4, 5), False, (-1, 1), -0.2),
        ((7, 8), False, (0, 1), 0.6),
        ((64, 32), True, (-1, 1), 0.3),
    ],
)
@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.slow_except("False-shape0-True-values0-0.2", "True-shape2-False-values2-0.2")
def test_lattice(shape, periodic, values, beta, uniform):
    graph = jaxcftp.grid(shape, periodic)
    field = -0.4 if uniform else np.random.default_rng(0).normal(size=shape)
    clamp = {} if uniform else {0: values[0], 7: values[1]}
    model = jaxcftp.Ising(graph, beta, field, values=values, clamp=clamp, method="heat_bath")
    kernel, at = kernel_of(model), np.indices(shape).reshape(len(shape), -1)
    has_few_laws = uniform and (periodic is True or values == (-1, 1))
    assert isinstance(kernel, Lattice if has_few_laws else Lattice | FieldLattice)
    seams = [(x == s - 1) & (s % 2 == 1) & p for x, s, p in zip(at, shape, graph.periodic)]  # noqa: B905
    order, place = np.lexsort([sum(seams) % 2, at.sum(0) % 2]), kernel.layout.place.ravel()
    plain, matrix, (tuned, met) = extremes(model), dense(model), sweeps(model)
    for t, key in enumerate(KEYS):
        noise = uniforms_of_planes if isinstance(kernel, Lattice) else uniforms
        u = noise(kernel.noise, key)[place]
        for v in order:
            update(model, matrix, plain, v, u[v])
            plain[:, v] = clamp.get(v, plain[:, v])
        chains = kernel.copies([np.asarray(x)[t] for x in tuned], key[None])
        np.testing.assert_array_equal(chains.reshape(2, -1), plain)
        assert np.asarray(met)[t] == (plain[0] == plain[1]).all()


@pytest.mark.parametrize("method", ["heat_bath", "random_site"])
@pytest.mark.parametrize("values", [(-1, 1), (0, 1)])
@pytest.mark.slow_except("values0-heat_bath")
def test_weighted(method, values):
    rng, graph = np.random.default_rng(0), nx.barabasi_albert_graph(120, 3, seed=0)
    weights, field = rng.normal(size=len(graph.edges)), rng.normal(size=120)
    model = jaxcftp.Ising(graph, 0.3, field, weights=weights, values=values, method=method)
    plain = extremes(model)
    matrix = dense(model)
    place = kernel_of(model).place
    for key, tuned in zip(KEYS, np.asarray(sweeps(model)[0]), strict=True):
        if method == "heat_bath":
            order = np.argsort(place)
            noise = words(key, (len(tuned) + 1) // 2).ravel()[place[order]]
        else:
            choice, noise = words(key, 120)
            order = choice % 120
        for v, word in zip(order, noise, strict=True):
            update(model, matrix, plain, v, word / 2**32)
        cells = tuned[place, 0]
        np.testing.assert_array_equal([cells & 1 > 0, cells & 2 > 0], plain == values[1])


def hub_error(weights, field, values):
    """The worst error in the probability of a hub, over extreme and random neighbours."""
    star = jaxcftp.Graph([(0, i + 1) for i in range(len(weights))])
    around, fields = free_part(star).around, np.append(field, np.zeros(len(weights)))
    bias, unit, base, rounded = odds(around, weights, fields, values)
    rounded = rounded[around.owner == 0]
    error = rounded * float(unit[0]) - (values[1] - values[0]) ** 2 * weights
    up = np.vstack(
        [error > 0, error < 0, np.random.default_rng(0).random((99, len(weights))) < 0.5]
    )
    found = (base[0] + up @ rounded).astype(np.float32) * unit[0] + bias[0]
    true = (values[1] - values[0]) * (np.take(values, up * 1) @ weights + field)
    return abs(expit(found.astype(float)) - expit(true)).max()


@pytest.mark.parametrize("values", [(-1, 1), (0, 1)])
def test_rounding_is_within_its_bound_or_warned_of(values):
    rng = np.random.default_rng(0)
    for weights in (np.full(10_000, 0.1), np.full(1000, -0.001), rng.normal(size=40) / 5):
        assert hub_error(weights, -np.mean(values) * weights.sum() + 0.3, values) < MOST_ERROR
    with pytest.warns(UserWarning, match="rounding may move"):
        error = hub_error(
            weights := rng.normal(size=10_000) / 50, -np.mean(values) * weights.sum(), values
        )
    assert error > MOST_ERROR


def test_logistic_noise_is_accurate_in_the_middle_and_in_both_tails():
    ends = np.append(0, np.geomspace(1, 2**31 - 1, 10_000)).astype(np.uint32)
    word = np.concatenate([ends, ~ends, np.linspace(0, 2**32 - 1, 100_000).astype(np.uint32)])
    truth = np.log(word + 0.5) - np.log(2.0**32 - word - 0.5)
    np.testing.assert_allclose(jax.jit(logistic_noise)(word), truth, rtol=2e-7, atol=2e-7)

"""One small model for each kernel."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxcftp
from jaxcftp.core.declare import model
from jaxcftp.graphs.boxes import boxes_for
from jaxcftp.models.clusters.box_sweep import BoxSweep
from tests.truth import urn


def _triangle(n, key):
    return jnp.where(jax.random.bits(key, (), jnp.uint32) % 3 > 0, (n + 1) % 3, jnp.int32(0))


def _signed(method="heat_bath"):
    rng = np.random.default_rng(0)
    weights = np.triu(rng.normal(size=(20, 20)), 1)
    return jaxcftp.Ising(weights, 0.08, rng.normal(size=20), clamp={3: 1}, method=method)


@model
class SweptInBoxes(jaxcftp.RandomCluster):
    """The sweep that only a large grid would get, on the smallest grid that has one."""

    def build(self):
        built = super().build()
        sweep = BoxSweep.of(boxes_for(self.graph, ghost=False), accelerated=False)
        return built._replace(kernel=dataclasses.replace(built.kernel, sweep=sweep, order=None))


ZOO = {
    "monotone": lambda: jaxcftp.Monotone(urn, 0, 3),
    "bounded": lambda: jaxcftp.Bounded(_triangle, 0, 2),
    "exhaustive": lambda: jaxcftp.Exhaustive(_triangle, np.arange(3, dtype=np.int32)),
    "lattice": lambda: jaxcftp.Ising(
        jaxcftp.grid((7, 8), periodic=(True, False)), 0.25, 0.1, method="heat_bath"
    ),
    "field lattice": lambda: jaxcftp.Ising(
        jaxcftp.grid((7, 8)), 0.2, np.linspace(-1, 1, 56).reshape(7, 8), method="heat_bath"
    ),
    "weighted": _signed,
    "random_site": lambda: _signed(method="random_site"),
    "clusters": lambda: jaxcftp.Ising(jaxcftp.grid((3, 3)), 0.5, 0.1, method="random_cluster"),
    "box sweep": lambda: SweptInBoxes(jaxcftp.grid((32, 32)), 0.3, 2),
    "elimination": lambda: jaxcftp.Potts(jaxcftp.grid((3, 3)), 3, -1, method="elimination"),
    "points": lambda: jaxcftp.Strauss(10, 0.5, 0.15),
    "heights": lambda: jaxcftp.PlanePartitions(3, 4, 3, q=0.8, method="flips"),
    "dominoes": lambda: jaxcftp.Dominoes(jaxcftp.aztec_diamond(3), method="flips"),
    "shuffling": lambda: jaxcftp.Dominoes(jaxcftp.aztec_diamond(3)),
    "weighted shuffling": lambda: jaxcftp.PlanePartitions(2, 3, 2, q=0.8, method="shuffling"),
    "conditioning": lambda: jaxcftp.Ising(
        np.triu(np.random.default_rng(0).normal(size=(25, 25)), 1), 0.3, method="elimination"
    ),
    "tables": lambda: jaxcftp.MarkovField(
        jaxcftp.grid((2, 3)),
        [0, 0.5, 1],
        [[0.2, 0, -np.inf], [0, 0, 0], [0, 0.1, 0]],
        method="heat_bath",
    ),
    "sets": lambda: jaxcftp.Potts(jaxcftp.grid((3, 3)), 3, -0.3, [0, 1, 2], method="heat_bath"),
    "ranges": lambda: jaxcftp.BlumeCapel(jaxcftp.grid((3, 3)), 0.4, 0.1, 1, method="heat_bath"),
    "monotone chain": lambda: jaxcftp.FiniteChain([[0.6, 0.4, 0], [0.3, 0.3, 0.4], [0, 0.5, 0.5]]),
    "composed chain": lambda: jaxcftp.FiniteChain([[0, 0.1, 0.9], [1, 0, 0], [0.2, 0.7, 0.1]]),
    "lazy chain": lambda: jaxcftp.FiniteChain([[0, 0.4, 0.6], [1, 0, 0], [1, 0, 0]]),
    "independence": lambda: jaxcftp.IndependenceSampler(
        lambda x: 3 * jnp.log(x), lambda k: jax.random.uniform(k, (), jnp.float32), lambda x: 0, 0
    ),
}

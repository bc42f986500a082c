"""The models of the runs in `saved/begun`, which released versions began with key 7.

Each run asked for 8 samples and holds the first 4. The runs must never be regenerated.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxcftp


def walk(p, n, key):
    return jnp.clip(n + jnp.where(jax.random.bernoulli(key, p), 1, -1), 0, 3)


def power(exponent, x):
    return exponent * jnp.log(x)


def labelled():
    return jaxcftp.Graph([(0, 1), (1, 2)], weights=[1, -0.5], labels="abc")


SQUARE = jaxcftp.grid((3, 3))
FIRST = {
    "monotone": lambda: jaxcftp.Monotone(Partial(walk, 0.4), 0, 3),
    "exhaustive": lambda: jaxcftp.Exhaustive(Partial(walk, 0.4), range(4)),
    "independence": lambda: jaxcftp.IndependenceSampler(
        Partial(power, 3.0), jax.random.uniform, lambda x: 0.0, 0.0
    ),
    "ising": lambda: jaxcftp.Ising(labelled(), 0.3, {"a": 1.0}, clamp={"c": 1}),
    "cold-ising": lambda: jaxcftp.Ising(SQUARE, 2.0, np.zeros((3, 3))),
    "potts": lambda: jaxcftp.Potts(SQUARE, 3, 0.5),
    "random-cluster": lambda: jaxcftp.RandomCluster(SQUARE, 0.5, 2),
    "hard-core": lambda: jaxcftp.HardCore(labelled(), {"a": 1, "b": 2, "c": 3}),
    "plane-partitions": lambda: jaxcftp.PlanePartitions(2, 3, 4, 0.8),
    "alternating-signs": lambda: jaxcftp.AlternatingSignMatrices(4),
    "dominoes": lambda: jaxcftp.Dominoes(jaxcftp.aztec_diamond(3)),
    "chain": lambda: jaxcftp.FiniteChain([[0, 0.1, 0.9], [1, 0, 0], [0.2, 0.7, 0.1]], labels="xyz"),
}
LATER = {
    "clamped-potts": lambda: jaxcftp.Potts(SQUARE, 3, 0.5, [0.2, 0, 0], clamp={0: 0}),
    "blume-capel": lambda: jaxcftp.BlumeCapel(SQUARE, 0.2, 0.1, 0.5),
    "weighted-dominoes": lambda: jaxcftp.Dominoes(jaxcftp.aztec_diamond(3), (2.0, 1.0)),
    "lozenges": lambda: jaxcftp.Lozenges([(k, 2) for k in range(6)], 0.9),
    "strauss": lambda: jaxcftp.Strauss(10, 0.5, 0.15),
    "point-process": lambda: jaxcftp.PointProcess(
        lambda x: 10 * x[0], lambda r: 0.5, 0.1, (1, 2), most_intensity=10, capacity=50
    ),
}
BY_VERSION = {"0.1.0": FIRST, "0.3.0": FIRST | LATER}

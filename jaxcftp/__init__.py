"""Exact samples from a Markov chain's stationary law, by coupling from the past, in JAX.

Coupling from the past (Propp and Wilson, 1996) starts a copy of a chain in every state at some time
in the past, and moves all the copies with the same random numbers. If they have coalesced by time
0, their common state has exactly the stationary law. There is no burn-in to choose, and the samples
are independent.

A *model* describes a law and a way to sample it. Use a built-in model, such as `Ising`,
`RandomCluster`, `Dominoes` or `Strauss`, or make one from your own chain with `Bounded`, `Monotone`
or `Exhaustive`. Then pass it to one of four functions:

- `sample` draws a batch of samples, using every core or device.
- `stream` yields the same samples in parts, when they would not all fit in memory.
- `sample_each` samples many models that differ only in their parameters.
- `sample_one` draws a single sample, and works inside `jax.jit`, `jax.vmap` and `jax.lax.scan`.

The subpackage `checks` tests samplers, `infer` estimates gradients and partition functions, `io`
reads and saves files, `mcmc` has ordinary Markov chain updates, and `plot` draws pictures.

Example:
    >>> import jaxcftp
    >>> model = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), beta=0.3)
    >>> jaxcftp.sample(model, key=0, n=100).samples.shape
    (100, 8, 8)
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.5.0"

# Imported on first use, so that `jaxcftp --help` does not wait for JAX.
_HOMES = {
    "sample": "driver.calls",
    "stream": "driver.calls",
    "sample_each": "driver.each",
    "sample_one": "driver.one",
    "Result": "core.result",
    "CoalescenceError": "core.result",
    "Coupling": "core.kernel",
    "Bounded": "custom.bounded",
    "Monotone": "custom.monotone",
    "Exhaustive": "custom.exhaustive",
    "Graph": "graphs.graph",
    "grid": "graphs.graph",
    "Ising": "models.spins.ising",
    "RandomCluster": "models.clusters.random_cluster",
    "Potts": "models.spins.potts",
    "BlumeCapel": "models.spins.blume_capel",
    "MarkovField": "models.spins.markov_field",
    "HardCore": "models.spins.hard_core",
    "PlanePartitions": "models.tilings.plane_partitions",
    "AlternatingSignMatrices": "models.tilings.alternating_signs",
    "Dominoes": "models.tilings.dominoes",
    "Lozenges": "models.tilings.lozenges",
    "aztec_diamond": "models.tilings.dominoes",
    "PointProcess": "models.points.model",
    "Strauss": "models.points.model",
    "Polygon": "models.points.polygons",
    "FiniteChain": "models.chains.model",
    "IndependenceSampler": "custom.independence",
}
_MODULES = ("checks", "infer", "io", "mcmc", "plot")
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from jaxcftp.core.kernel import Coupling as Coupling
    from jaxcftp.core.result import CoalescenceError as CoalescenceError
    from jaxcftp.core.result import Result as Result
    from jaxcftp.custom.bounded import Bounded as Bounded
    from jaxcftp.custom.exhaustive import Exhaustive as Exhaustive
    from jaxcftp.custom.independence import IndependenceSampler as IndependenceSampler
    from jaxcftp.custom.monotone import Monotone as Monotone
    from jaxcftp.driver.calls import sample as sample
    from jaxcftp.driver.calls import stream as stream
    from jaxcftp.driver.each import sample_each as sample_each
    from jaxcftp.driver.one import sample_one as sample_one
    from jaxcftp.graphs.graph import Graph as Graph
    from jaxcftp.graphs.graph import grid as grid
    from jaxcftp.models.chains.model import FiniteChain as FiniteChain
    from jaxcftp.models.clusters.random_cluster import RandomCluster as RandomCluster
    from jaxcftp.models.points.model import PointProcess as PointProcess
    from jaxcftp.models.points.model import Strauss as Strauss
    from jaxcftp.models.points.polygons import Polygon as Polygon
    from jaxcftp.models.spins.blume_capel import BlumeCapel as BlumeCapel
    from jaxcftp.models.spins.hard_core import HardCore as HardCore
    from jaxcftp.models.spins.ising import Ising as Ising
    from jaxcftp.models.spins.markov_field import MarkovField as MarkovField
    from jaxcftp.models.spins.potts import Potts as Potts
    from jaxcftp.models.tilings.alternating_signs import (
        AlternatingSignMatrices as AlternatingSignMatrices,
    )
    from jaxcftp.models.tilings.dominoes import Dominoes as Dominoes
    from jaxcftp.models.tilings.dominoes import aztec_diamond as aztec_diamond
    from jaxcftp.models.tilings.lozenges import Lozenges as Lozenges
    from jaxcftp.models.tilings.plane_partitions import PlanePartitions as PlanePartitions


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*_HOMES, *_MODULES, "__version__"]

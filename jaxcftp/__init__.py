"""Exact samples by coupling from the past, thousands per call, on any device JAX runs on."""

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

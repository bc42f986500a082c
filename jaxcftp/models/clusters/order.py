"""The order in which a sweep visits the edges, and the choice of a sweep for a tile of samples.

`Sweep` works on any graph, and `BoxSweep` only on a large grid. On such a grid both visit the edges
in the same order, so they give the same samples, and the choice affects only the speed.
"""

import dataclasses
import functools

import numpy as np

from jaxcftp.graphs.boxes import CLOSED, Boxes, boxes_for, edge_order
from jaxcftp.graphs.graph import Graph
from jaxcftp.graphs.sweep_plan import LEAF, plan_for, plan_in_order
from jaxcftp.models.clusters.box_sweep import BoxSweep
from jaxcftp.models.clusters.sweep import Sweep

# On a CPU, the instruction list of `Sweep` compiles faster than `BoxSweep`, and in a wide tile it
# also runs faster, unless it is very long. It is used up to these numbers of edges. A tile is wide
# if it has at least `_WIDE` lanes.
_LISTED_EDGES, _LISTED_EDGES_IF_WIDE, _WIDE = 2**14, 2**19, 16


@dataclasses.dataclass(frozen=True)
class Order:
    """The sweep order of some edges of a graph. Each plan is made when it is first needed."""

    graph: Graph
    # A mask over `with_ghost(graph)`, packed into bytes so that it can be hashed. None stands for
    # just the graph's own edges.
    kept: bytes | None

    @functools.cached_property
    def leaves(self) -> np.ndarray:
        """The kept edges' numbers in order, as [leaves, LEAF], padded with `CLOSED` or `OPEN`."""
        if self._boxes is None:
            return plan_for(self.graph, self._edges()).edge
        edge = edge_order(self.graph, self._boxes)
        edge = np.pad(edge, ((0, 0), (0, LEAF - edge.shape[1])), constant_values=CLOSED)
        if self.kept is None:
            return edge
        number = np.where(self._mask(), np.cumsum(self._mask(), dtype=np.int32) - 1, CLOSED)
        return np.where(edge >= 0, number[edge], edge)

    def sweep(self, lanes: int, platform: str) -> Sweep | BoxSweep:
        """The sweep that suits a tile of this many lanes on this platform."""
        listed = _LISTED_EDGES_IF_WIDE if lanes >= _WIDE else _LISTED_EDGES
        if self._boxes is None or (platform == "cpu" and len(self.graph.edges) <= listed):
            return self._listed
        return BoxSweep.of(self._boxes, accelerated=platform != "cpu")

    @functools.cached_property
    def for_one_lane(self) -> Sweep | BoxSweep:
        """The sweep that runs fastest with a single lane, though it compiles more slowly."""
        return self._listed if self._boxes is None else BoxSweep.of(self._boxes, accelerated=False)

    @functools.cached_property
    def _listed(self) -> Sweep:
        if self._boxes is None:
            return Sweep.of(plan_for(self.graph, self._edges()))
        leaves, children = np.maximum(self.leaves, -1), [x.children for x in self._boxes.levels]
        return Sweep.of(plan_in_order(self._edges(), leaves, children))

    @functools.cached_property
    def _boxes(self) -> Boxes | None:
        ghost = self.kept is not None and bool(self._mask()[len(self.graph.edges) :].any())
        return boxes_for(self.graph, ghost)

    def _mask(self) -> np.ndarray:
        count = len(self.graph.edges) + self.graph.num_vertices
        return np.unpackbits(np.frombuffer(self.kept or b"", np.uint8), count=count).view(bool)

    def _edges(self) -> np.ndarray:
        return self.graph.edges if self.kept is None else with_ghost(self.graph)[self._mask()]


def order_of(graph: Graph, kept: np.ndarray | None) -> Order:
    """The `Order` of the edges that `kept` selects. The last few are cached, with their plans."""
    count = len(graph.edges)
    if kept is None or (kept[:count].all() and not kept[count:].any()):
        return _order(graph, None)
    return _order(graph, np.packbits(kept).tobytes())


_order = functools.lru_cache(maxsize=4)(Order)


def with_ghost(graph: Graph) -> np.ndarray:
    """The graph's edges, and then an edge from each vertex to one extra vertex, the ghost."""
    count = graph.num_vertices
    spokes = np.column_stack([np.arange(count, dtype=np.int32), np.full(count, count, np.int32)])
    return np.concatenate([graph.edges, spokes])

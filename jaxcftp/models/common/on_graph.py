"""What the models on a graph share, and what becomes of their arrays if the graph is replaced."""

from collections.abc import Hashable
from typing import TypeAlias

import numpy as np

from jaxcftp.core.fields import Converted
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.graph import Graph
from jaxcftp.tracing.kernels import BuiltIn

# The argument may also be a NetworkX graph, or a dense, sparse or pandas matrix.
GraphField: TypeAlias = Converted[object, Graph]


class OnGraph(BuiltIn):
    graph: GraphField

    def sample_labels(self) -> tuple[Hashable, ...] | None:
        return self.graph.given_labels


def per_vertex_carried(
    name: str, value: Numbers | None, old: Graph, new: Graph, shared_rank: int = 0
) -> Numbers | None:
    """An array for the vertices of the `old` graph, if it can mean only one thing on the `new`.

    Its argument is lost, so it may have been given by label or by position. An array of at most
    `shared_rank` axes is the same for all vertices.
    """
    if value is None or np.ndim(value) <= shared_rank:
        return value
    if old.shape == new.shape and tuple(old.labels) == tuple(new.labels):
        return value
    raise lost_argument(name, "it was matched to the vertices by label or by position")


def lost_argument(name: str, doubt: str) -> ValueError:
    return ValueError(
        f"this model's {name} has been edited or traced, so it is no longer known whether {doubt}; "
        f"pass {name}= to replace as well"
    )

"""The base class of models on a graph, and the rule for their arrays when the graph is replaced.

A model remembers the arguments that it was given, so that `dataclasses.replace` can match them to a
new graph. If an array has since been edited or traced, its original argument is *lost*. The array
is then kept only if its meaning on the new graph is unambiguous.
"""

from collections.abc import Hashable
from typing import TypeAlias

import numpy as np

from jaxcftp.core.fields import Converted
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.graph import Graph
from jaxcftp.tracing.kernels import BuiltIn

# A field that reads as a `Graph`. Its argument may also be a NetworkX graph, or a dense, sparse or
# pandas matrix.
GraphField: TypeAlias = Converted[object, Graph]


class OnGraph(BuiltIn):
    """A built-in model whose states live on the vertices or edges of a graph."""

    graph: GraphField

    def sample_labels(self) -> tuple[Hashable, ...] | None:
        """Return the labels that the user gave the vertices, or None if there are none."""
        return self.graph.given_labels


def per_vertex_carried(
    name: str, value: Numbers | None, old: Graph, new: Graph, shared_rank: int = 0
) -> Numbers | None:
    """Return a per-vertex array whose argument is lost, if it is unambiguous on the `new` graph.

    The user may have given it by label or by position, so the two graphs must agree in both, or
    this raises ValueError. An array with at most `shared_rank` axes applies to all vertices alike,
    and is always kept.
    """
    if value is None or np.ndim(value) <= shared_rank:
        return value
    if old.shape == new.shape and tuple(old.labels) == tuple(new.labels):
        return value
    raise lost_argument(name, "it was matched to the vertices by label or by position")


def lost_argument(name: str, doubt: str) -> ValueError:
    """Make the error for a lost argument. `doubt` is a clause that says what is unknown."""
    return ValueError(
        f"this model's {name} has been edited or traced, so it is no longer known whether {doubt}; "
        f"pass {name}= to replace() as well"
    )

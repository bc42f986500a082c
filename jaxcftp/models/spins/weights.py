"""Whether a model's weights are its graph's own, which decides what a new graph does to them.

`replace(model, graph=other)` must take the other graph's weights if the user gave none. Most
facts about the original arguments are lost in `jit`, but this case is so common that the fact is
kept in the pytree's structure.
"""

import dataclasses
import enum

import numpy as np

from jaxcftp.core.fields import derived, with_derived_fields
from jaxcftp.core.model import Fields, Model
from jaxcftp.core.originals import is_unchanged
from jaxcftp.core.pytree import NUMBERS, is_traced
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.common.on_graph import lost_argument
from jaxcftp.models.common.parameters import edge_weights


class Source(enum.Enum):
    GRAPH = "the graph's own"
    OTHER = "not equal to the graph's own"
    UNKNOWN = "perhaps given by the user, though they may equal the graph's own"


@dataclasses.dataclass(frozen=True, eq=False)
class WeightsNote:
    """The `Source` of the weights, as a part of a pytree's structure.

    Only GRAPH and UNKNOWN make two structures differ, since only those cannot be told apart by the
    weights themselves. So a fitted model and a model with its graph's weights can still meet in
    `jax.tree.map`.
    """

    source: Source

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, WeightsNote):
            return False
        return {self.source, other.source} != {Source.GRAPH, Source.UNKNOWN}


@with_derived_fields
class NotesWeights(Model):
    weights_note: WeightsNote | None = derived()

    def when_flattened(self) -> Fields:
        return {"weights_note": WeightsNote(source_of_weights(self))}


def source_of_weights(model: NotesWeights) -> Source:
    graph, weights = vars(model)["graph"], vars(model)["weights"]
    original = (model.originals or {}).get("weights")
    noted = Source.UNKNOWN if model.weights_note is None else model.weights_note.source
    if original is not None and original.still_describes(weights):
        if original.argument is None:
            return Source.GRAPH
        if is_traced(weights):
            return Source.OTHER
        noted = Source.UNKNOWN
    if not isinstance(weights, NUMBERS):  # JAX puts other things in the place of leaves.
        return noted
    if is_traced(weights) or _are_own(weights, graph):
        return Source.GRAPH if noted is Source.GRAPH else Source.UNKNOWN
    return Source.OTHER


def weights_carried(model: NotesWeights, new: Graph) -> Fields:
    """The argument that stands for a model's lost `weights` on a graph that may be new."""
    old, weights = vars(model)["graph"], vars(model)["weights"]
    source = source_of_weights(model)
    if new == old or is_unchanged(edge_weights(None, new), edge_weights(None, old)):
        if new == old or _loops(old) == _loops(new) or source is Source.GRAPH:
            return {"weights": weights, "weights_note": WeightsNote(source)}
    elif source is Source.GRAPH and not is_traced(weights):
        return {"weights": None, "weights_note": WeightsNote(source)}
    elif source is Source.OTHER and not _loops(old):
        return {"weights": weights}
    raise lost_argument("weights", "they were given or are the graph's own")


def _are_own(weights: object, graph: Graph) -> bool:
    return is_unchanged(weights, edge_weights(None, graph), allow_rounding=True)


def _loops(graph: Graph) -> list[int]:
    """The self-loops, whose weights a model sets to 0."""
    return np.flatnonzero(graph.edges[:, 0] == graph.edges[:, 1]).tolist()

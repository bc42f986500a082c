"""The base of spin models with edge weights, and what replacing the graph does to those weights.

`dataclasses.replace(model, graph=other)` must use the other graph's weights if the user gave none,
and keep the user's weights otherwise. A model forgets its original arguments when it passes through
`jit`. This case is so common that we record where the weights came from in the pytree's structure,
which `jit` preserves.
"""

import dataclasses
import enum
from collections.abc import Collection

import numpy as np

from jaxcftp.core.fields import Converted, derived, with_derived_fields
from jaxcftp.core.model import Fields, Model
from jaxcftp.core.originals import is_unchanged
from jaxcftp.core.pytree import NUMBERS, is_traced
from jaxcftp.core.rows import Stacked
from jaxcftp.core.types import Numbers, NumbersLike
from jaxcftp.graphs.convert import as_graph
from jaxcftp.graphs.graph import Graph
from jaxcftp.models.common.on_graph import lost_argument
from jaxcftp.models.common.parameters import collapsed, edge_weights
from jaxcftp.models.spins.model import SpinModel
from jaxcftp.models.spins.terms import Terms


class Source(enum.Enum):
    """Where a model's weights came from."""

    GRAPH = "the graph's own"
    OTHER = "not equal to the graph's own"
    UNKNOWN = "perhaps given by the user, though they may equal the graph's own"


@dataclasses.dataclass(frozen=True, eq=False)
class WeightsNote:
    """The `Source` of the weights, as a part of a pytree's structure.

    Two notes are unequal only if one is GRAPH and the other UNKNOWN, because only those two cannot
    be told apart by looking at the weights. So a fitted model and a model with its graph's weights
    have the same structure, and `jax.tree.map` can combine them.
    """

    source: Source

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, WeightsNote):
            return False
        return {self.source, other.source} != {Source.GRAPH, Source.UNKNOWN}


@with_derived_fields
class _NotesWeights(Model):
    weights_note: WeightsNote | None = derived()


class WeightedSpins(SpinModel, _NotesWeights):
    """A spin model with a `field`, and with `weights` that default to those of its graph."""

    weights: Converted[NumbersLike | None, Numbers]

    def when_flattened(self) -> Fields:
        """Record where the weights came from, just before JAX flattens the model."""
        return {"weights_note": WeightsNote(source_of_weights(self))}

    def carried_over(self, lost: Collection[str], arguments: Fields) -> Fields:
        """Keep edited arrays in `dataclasses.replace`, or take the new graph's weights."""
        found = super().carried_over([name for name in lost if name != "weights"], arguments)
        if "weights" in lost:
            found |= weights_carried(self, as_graph(arguments["graph"]))
        return found

    def saved_fields(self) -> Fields:
        """Return the values by which a saved run recognises this model."""
        fields = super().saved_fields()
        # An array of equal entries describes the same model as one number.
        return fields | {name: collapsed(fields[name]) for name in ("field", "weights")}

    def strongest_couplings(self, rows: Stacked) -> np.ndarray:
        """Return the largest `|βw|` in each row of a batch of models."""

        def largest(leaf: Numbers) -> np.ndarray:
            by_row = np.abs(leaf).reshape(rows.count if rows.varies(leaf) else 1, -1)
            return by_row.max(1, initial=0)

        return np.broadcast_to(largest(self.beta) * largest(self.weights), rows.count)

    def terms_for_rows(self) -> Terms:
        """Return the terms, keeping an array of weights even if this row's are all equal."""
        return dataclasses.replace(self.terms(), weights=self.weights)


def source_of_weights(model: WeightedSpins) -> Source:
    """Work out where the weights came from, using the original argument if it is still known."""
    graph, weights = model.graph, model.weights
    original = (model.originals or {}).get("weights")
    noted = Source.UNKNOWN if model.weights_note is None else model.weights_note.source
    if original is not None and original.still_describes(weights):
        if original.argument is None:
            return Source.GRAPH
        if is_traced(weights):
            return Source.OTHER
        noted = Source.UNKNOWN
    if not isinstance(weights, NUMBERS):  # JAX sometimes puts placeholders in the leaves.
        return noted
    if is_traced(weights):
        return noted
    if _are_own(weights, graph):
        return Source.GRAPH if noted is Source.GRAPH else Source.UNKNOWN
    return Source.OTHER


def weights_carried(model: WeightedSpins, new: Graph) -> Fields:
    """Return the arguments that replace a model's lost `weights`, on a graph that may be new.

    This raises ValueError if the answer depends on a fact that is no longer known.
    """
    old, weights = model.graph, model.weights
    source = source_of_weights(model)
    if new == old or is_unchanged(edge_weights(None, new), edge_weights(None, old)):
        if new == old or _loops(old) == _loops(new) or source is Source.GRAPH:
            return {"weights": weights, "weights_note": WeightsNote(source)}
    elif source is Source.GRAPH and not is_traced(weights):
        return {"weights": None, "weights_note": WeightsNote(source)}
    elif source is Source.OTHER and not _loops(old) and not _may_be_another_models(model):
        return {"weights": weights}
    raise lost_argument("weights", "they were given or are the graph's own")


def _may_be_another_models(model: WeightedSpins) -> bool:
    """Return whether the weights are traced, and so could belong to another model.

    JAX reuses a trace for every model of equal structure, whatever the source of its weights.
    """
    original = (model.originals or {}).get("weights")
    was_given = original is not None and original.still_describes(model.weights)
    return is_traced(model.weights) and not was_given


def _are_own(weights: object, graph: Graph) -> bool:
    return is_unchanged(weights, edge_weights(None, graph), allow_rounding=True)


def _loops(graph: Graph) -> list[int]:
    """Return the indices of the self-loops, whose weights a model sets to 0."""
    return np.flatnonzero(graph.edges[:, 0] == graph.edges[:, 1]).tolist()

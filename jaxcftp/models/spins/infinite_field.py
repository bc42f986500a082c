"""Turn an infinite field of an Ising model into a clamp, since it forces its vertex's value."""

import dataclasses
import warnings

import numpy as np

from jaxcftp.core.pytree import is_traced, read_only
from jaxcftp.core.types import Numbers
from jaxcftp.graphs.graph import Graph

_CONSTRUCTOR_DEPTH = 6  # The stack level of the user's call, for a warning.


@dataclasses.dataclass(frozen=True, eq=False)
class InfiniteField:
    """A record of an infinite field that has been turned into a clamp.

    The model's `field` and `clamp` no longer show it, but it is needed when the model is edited.
    """

    signs: np.ndarray  # Shaped like a sample: ±1 where the field is infinite, and otherwise 0.
    beta_sign: float  # The sign of β, which decided the value of each clamped vertex.
    given_clamp: np.ndarray | None  # The user's own clamp, without the vertices that were added.

    def __hash__(self) -> int:
        return hash(self.signs.shape)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, InfiniteField):
            return False
        if self.given_clamp is None or other.given_clamp is None:
            same_clamp = self.given_clamp is other.given_clamp
        else:
            same_clamp = np.array_equal(self.given_clamp, other.given_clamp, equal_nan=True)
        return (
            same_clamp
            and self.beta_sign == other.beta_sign
            and np.array_equal(self.signs, other.signs)
        )


def as_clamp(
    field: Numbers,
    clamp: Numbers | None,
    beta: Numbers,
    graph: Graph,
    values: tuple[int, int],
    earlier: InfiniteField | None,
) -> tuple[Numbers, Numbers | None, InfiniteField | None]:
    """Return the finite part of the field, the clamp that replaces the rest, and a record of it.

    `earlier` is the record of a model that is being edited or checked again, whose `field` may
    already be finite. A traced β is assumed to have the sign in that record.
    """
    if not is_traced(field) and np.isinf(field).any():
        signs = np.broadcast_to(np.where(np.isinf(field), np.sign(field), 0), graph.shape)
        field = np.where(signs, 0.0, field)
    elif earlier is not None:
        signs = earlier.signs
    else:
        return field, clamp, None

    if not is_traced(beta):
        beta_sign = float(np.sign(beta))
    else:
        beta_sign = 0 if earlier is None else earlier.beta_sign
    if not beta_sign or is_traced(clamp):
        raise ValueError(
            "an infinite field needs a beta of known sign, neither 0 nor traced, and a clamp that "
            "is not traced; fix the vertex with clamp= instead"
        )
    given = None if clamp is None else np.asarray(clamp)
    held = np.full(graph.shape, np.nan) if given is None else given
    forced = np.where(beta_sign * signs > 0, values[1], values[0])
    clash = np.flatnonzero((signs != 0) & (abs(held - forced) > 0))
    if len(clash):
        remedy = ""
        if earlier is not None and earlier.beta_sign != beta_sign:
            remedy = "; to change the sign of beta, use dataclasses.replace"
        vertex = graph.labels[clash[0]]
        raise ValueError(
            f"clamp and an infinite field hold vertex {vertex!r} at two values{remedy}"
        )
    held = read_only(np.where(signs, forced, held))
    if earlier is None:
        first, *rest = np.flatnonzero(signs).tolist()
        others = f"; {len(rest)} more are clamped likewise" if rest else ""
        warnings.warn(
            f"vertex {graph.labels[first]!r} has an infinite field, so it is clamped at "
            f"{held.flat[first]:g}{others}",
            stacklevel=_CONSTRUCTOR_DEPTH,
        )
    return field, held, InfiniteField(signs, beta_sign, given)

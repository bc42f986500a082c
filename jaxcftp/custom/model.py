"""The base class of the models that hold a user's functions."""

import dataclasses
from collections.abc import Hashable
from typing import ClassVar

import jax

from jaxcftp.core.fields import derived, with_derived_fields
from jaxcftp.core.model import Fields, Model, parameters_of
from jaxcftp.core.pytree import NUMBERS, is_traced
from jaxcftp.tracing.code import digest_of
from jaxcftp.tracing.fresh import Traced, Tracing


@dataclasses.dataclass(frozen=True, eq=False)
class Stamp:
    """A digest of what a model's functions computed when the model was last flattened.

    A function may read a global variable. If that variable changes, a model that is passed to the
    user's own `jit` must look different, or JAX would run the old compiled code. The stamp is part
    of the model's pytree structure for that purpose. An unknown digest equals any other.
    """

    model: "UserCode | None" = None  # As it was constructed, before JAX converted its leaves.
    digest: Hashable = None

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Stamp):
            return False
        return self.digest is None or other.digest is None or self.digest == other.digest


@with_derived_fields
class UserCode(Model):
    """A model whose functions are traced anew for each job, so that it follows their changes."""

    holds_functions: ClassVar[bool] = True
    stamp: Stamp | None = derived()

    def traced_functions(self, trace: Tracing) -> list[Traced]:
        """Trace each of the user's functions."""
        raise NotImplementedError

    def when_flattened(self) -> Fields:
        """Refresh the stamp, unless the leaves are traced or are only placeholders."""
        leaves = jax.tree.leaves(parameters_of(self))
        if is_traced(leaves) or not all(isinstance(leaf, NUMBERS) for leaf in leaves):
            return {"stamp": self.stamp or Stamp()}
        model = self if self.stamp is None else self.stamp.model
        return {"stamp": Stamp() if model is None else Stamp(model, _digest(model))}


def _digest(model: UserCode) -> Hashable:
    try:
        traces = model.traced_functions(Tracing())
        return tuple((x.code.digest, *map(digest_of, x.closed_over)) for x in traces)
    except Exception:  # Sampling the model will raise this error in a more useful place.
        return None

"""The kernel of a user's `Coupling`, which is any object with the four methods of that protocol.

Each method is written for one sample, and is traced once. `advance` takes nearly all the time, so
it is batched by the rewriter. `met` and `value` are batched by `jax.vmap`.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxcftp.core.kernel import Coupling, require_same_type
from jaxcftp.core.pytree import pytree
from jaxcftp.core.types import PyTree
from jaxcftp.tracing.fresh import Traced, Tracing, types_of
from jaxcftp.tracing.stepping import Stepping


@pytree
class Coupled(Stepping):
    """The traced methods of a `Coupling`, with `advance` as `move`.

    The user's bounds already stand for every copy of the chain, so the axis for copies has length
    1.
    """

    initial: Traced
    has_met: Traced
    value: Traced

    @classmethod
    def of(cls, model: Coupling, trace: Tracing) -> Self:
        """Trace the methods of `model`, and check the types that `advance` and `met` return."""
        key = trace.key_type
        initial = trace(Partial(_initial, model))
        bounds = initial.returns
        move = trace(Partial(_advance, model), bounds, key)
        require_same_type("advance", "bounds", bounds, move.returns)
        met = trace(Partial(_met, model), bounds)
        if types_of(met.returns) != jax.ShapeDtypeStruct((), bool):
            kind = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", met.returns)
            raise TypeError(
                f"met must return one bool, not {kind}. Reduce a comparison of arrays with jnp.all"
            )
        return cls(move, initial, met, trace(Partial(_value, model), bounds, key))

    def start(self, lanes: int) -> PyTree:
        return self.started(jax.tree.map(lambda x: x[None], self.initial()), lanes)

    def step(self, bounds: PyTree, keys: Array) -> PyTree:
        return self.moved(bounds, keys)

    def met(self, bounds: PyTree) -> Array:
        return jax.vmap(self.has_met)(self.own_bounds(bounds))

    def finish(self, bounds: PyTree, keys: Array) -> PyTree:
        return jax.vmap(self.value)(self.own_bounds(bounds), keys)

    def own_bounds(self, bounds: PyTree) -> PyTree:
        """The bounds as the user's methods see them, with a leading axis for lanes."""
        return jax.tree.map(lambda x: x[:, 0], self.by_lane(bounds))

    def working_bytes(self) -> int:
        return max(x.analysis.lane_bytes for x in (self.move, self.has_met, self.value))


# The model is an argument of these functions so that, if it is a pytree, its leaves become inputs
# of the trace. Changing them then compiles nothing.
def _initial(model: Coupling) -> PyTree:
    return jax.tree.map(jnp.asarray, model.initial())


def _advance(model: Coupling, bounds: PyTree, key: Array) -> PyTree:
    return model.advance(bounds, key)


def _met(model: Coupling, bounds: PyTree) -> Array:
    return model.met(bounds)


def _value(model: Coupling, bounds: PyTree, key: Array) -> PyTree:
    return model.value(bounds, key)

"""From any model to its kernel, and from a kernel back to the four methods of a `Coupling`."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcftp.core.kernel import Coupling, Kernel
from jaxcftp.core.model import Model, built
from jaxcftp.core.types import PyTree
from jaxcftp.tracing.coupled import Coupled
from jaxcftp.tracing.fresh import Tracing


def kernel_of(model: object, trace: Tracing | None = None) -> Kernel:
    """The kernel of a model as it now stands. A user's functions are traced with `trace`."""
    trace = trace or Tracing()
    if isinstance(model, Kernel):
        return model
    if isinstance(model, Model):
        kernel = built(model).kernel
        return kernel if isinstance(kernel, Kernel) else kernel(trace)
    if isinstance(model, type) or not isinstance(model, Coupling):
        raise TypeError(
            f"{model!r:.60} is not a model. Wrap a step function in Bounded, Monotone or "
            "Exhaustive, or pass an object with the methods initial, advance, met and value"
        )
    return Coupled.of(model, trace)


class BuiltIn(Model):
    """The base of a model with a kernel of its own. It is a `Coupling` by running one lane."""

    def initial(self) -> PyTree:
        return forward_kernel(self).start(1)

    def advance(self, bounds: PyTree, key: Array) -> PyTree:
        return forward_kernel(self).step(bounds, key[None])

    def met(self, bounds: PyTree) -> Array:
        kernel = forward_kernel(self)
        return kernel.met(bounds)[0] & (kernel.faulty(bounds)[0] == 0)

    def value(self, bounds: PyTree, key: Array) -> PyTree:
        samples = forward_kernel(self).finish(bounds, key[None])
        return jax.tree.map(lambda x: x[0], samples)


def forward_kernel(model: object, trace: Tracing | None = None) -> Kernel:
    """The model's chain as it runs forwards in time, with its tables on the device."""
    return jax.tree.map(jnp.asarray, kernel_of(model, trace).forwards())

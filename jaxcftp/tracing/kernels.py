"""Convert between models and kernels.

A *kernel* is the form of a model that the driver runs: it has the methods of a `Coupling`, but
works on many samples at once. `kernel_of` finds the kernel of any model. `BuiltIn` goes the other
way, and gives a model with a kernel the four methods of a `Coupling`.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcftp.core.kernel import Coupling, Kernel
from jaxcftp.core.model import Model, built
from jaxcftp.core.types import PyTree
from jaxcftp.tracing.coupled import Coupled
from jaxcftp.tracing.fresh import Tracing


def kernel_of(model: object, trace: Tracing | None = None) -> Kernel:
    """The kernel of a model, with the values that the model's functions read now.

    Args:
        model: A `Model`, any object with the methods of a `Coupling`, or a `Kernel`.
        trace: The `Tracing` to use for a user's functions. The default is a new one.

    Returns:
        The kernel.

    Raises:
        TypeError: If `model` is none of these.
    """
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
    """The base class of a model that has its own kernel.

    It implements `Coupling` by running that kernel for a single sample, so the model can be stepped
    by hand. Its *bounds* are a pytree, in the kernel's own layout, that stands for a set of states.
    """

    def initial(self) -> PyTree:
        """Return bounds that contain every state.

        Returns:
            The bounds from which a run starts.
        """
        return forward_kernel(self).start(1)

    def advance(self, bounds: PyTree, key: Array) -> PyTree:
        """Move the bounds by one step of the chain.

        Args:
            bounds: The bounds before the step, from `initial` or `advance`.
            key: A key from `jax.random.key`, which supplies the randomness of the step.

        Returns:
            Bounds that contain the next state of every state in `bounds`.
        """
        return forward_kernel(self).step(bounds, key[None])

    def met(self, bounds: PyTree) -> Array:
        """Test whether the bounds have coalesced.

        Args:
            bounds: Bounds from `initial` or `advance`.

        Returns:
            A scalar bool. It is true if the bounds contain a single state, and the run has not
            found any of the model's assumptions to be false.
        """
        kernel = forward_kernel(self)
        return kernel.met(bounds)[0] & (kernel.faulty(bounds)[0] == 0)

    def value(self, bounds: PyTree, key: Array) -> PyTree:
        """Return the sample that coalesced bounds stand for.

        Args:
            bounds: Bounds for which `met` is true.
            key: A key that no step has used, for models whose sample needs a final random draw.

        Returns:
            One sample.
        """
        samples = forward_kernel(self).finish(bounds, key[None])
        return jax.tree.map(lambda x: x[0], samples)


def forward_kernel(model: object, trace: Tracing | None = None) -> Kernel:
    """The kernel that runs a model's chain forwards in time, with JAX arrays as tables."""
    return jax.tree.map(jnp.asarray, kernel_of(model, trace).forwards())

"""The protocol that models meet, and the form in which the driver runs it: a tile at a time."""

import abc
import dataclasses
from typing import Any, ClassVar, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcftp.core.pytree import PyTree, capture, is_traced, pytree, release


@runtime_checkable
class Coupling(Protocol):
    """Every copy of a chain at once, as *bounds*: any pytree that stands for a set of states.

    All four methods are traced, and concern one sample. The samples are exact if the bounds
    always hold every state that the chain could be in.
    """

    def initial(self) -> Any:
        """Bounds that hold every state."""

    def advance(self, bounds: Any, key: Array) -> Any:
        """Bounds that hold the image of `bounds` under the step that `key` selects."""

    def met(self, bounds: Any) -> Array:
        """Whether `bounds` hold a single state: a scalar bool."""

    def value(self, bounds: Any, key: Array) -> Any:
        """The sample, once the bounds have met. No step has used `key`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel(abc.ABC):
    """A `Coupling` with a lane axis, wherever in its bounds it likes to keep it."""

    backward: ClassVar[bool] = False  # steps compose into the past: t = 1, 2, … and no replay
    fault: ClassVar[str] = "a traced parameter was out of range"  # what `faulty` means
    valid: Any = dataclasses.field(default=None, kw_only=True)  # see `requiring`

    @abc.abstractmethod
    def start(self, lanes: int) -> Any: ...

    @abc.abstractmethod
    def step(self, bounds: Any, keys: Array) -> Any: ...

    @abc.abstractmethod
    def met(self, bounds: Any) -> Array: ...

    @abc.abstractmethod
    def finish(self, bounds: Any, keys: Array) -> PyTree:
        """The samples, lanes first."""

    def faulty(self, bounds: Any) -> Array:
        """For each lane, whether the run has shown the model's assumptions to be false."""
        return jnp.full_like(self.met(bounds), self.valid is not None and ~self.valid)

    def requiring(self, condition: Any) -> Self:
        """Traced parameters cannot be refused, so a run is faulty unless they meet `condition`."""
        return dataclasses.replace(self, valid=condition.all()) if is_traced(condition) else self

    def copies(self, bounds: Any, keys: Array) -> PyTree:
        """The copies of the chain that the bounds follow, as [copies, lanes, ...], for pictures."""
        raise TypeError("this model's bounds are not copies of its chain, so they have no paths")

    def forwards(self) -> "Kernel":
        """The same chain, if this kernel runs it backwards."""
        return self

    def cpu_lanes(self, lane_bytes: int) -> int:
        """The best width of a tile on a CPU: by default, what stays in the cache."""
        return min(2**16 // lane_bytes, 4096)

    def patience(self) -> int:
        """How many steps may pass with no meeting before the model is suspected to be hopeless."""
        return 2048

    def likely_horizon(self) -> int | None:
        """A horizon to try first, in place of a pilot run."""
        return None


@pytree
class Vmapped(Kernel):
    """Any `Coupling`, with lanes added by `vmap`."""

    model: Any

    def start(self, lanes: int) -> Any:
        bounds = jax.tree.map(jnp.asarray, release(self.model).initial())
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *x.shape)), bounds)

    def step(self, bounds: Any, keys: Array) -> Any:
        def advance(before: Any, key: Array) -> Any:
            after = release(self.model).advance(before, key)
            require_same_type("advance", "bounds", before, after)
            return after

        return jax.vmap(advance)(bounds, keys)

    def met(self, bounds: Any) -> Array:
        met = jax.vmap(release(self.model).met)(bounds)
        if met.ndim != 1 or met.dtype != bool:
            raise TypeError(f"met must return one bool, not {met.dtype}{list(met.shape[1:])}")
        return met

    def finish(self, bounds: Any, keys: Array) -> PyTree:
        return jax.vmap(release(self.model).value)(bounds, keys)


class Tuned:
    """A model that brings its own `Kernel`. As a `Coupling` it is that kernel with one lane."""

    _kernel: Kernel

    def initial(self) -> Any:
        return self._on_device().start(1)

    def advance(self, bounds: Any, key: Array) -> Any:
        return self._on_device().step(bounds, key[None])

    def met(self, bounds: Any) -> Array:
        kernel = self._on_device()
        return kernel.met(bounds)[0] & ~kernel.faulty(bounds)[0]

    def value(self, bounds: Any, key: Array) -> PyTree:
        return jax.tree.map(lambda x: x[0], self._on_device().finish(bounds, key[None]))

    def _on_device(self) -> Kernel:
        return jax.tree.map(jnp.asarray, self._kernel.forwards())


def kernel_of(model: Any) -> Kernel:
    if isinstance(model, Tuned):
        return model._kernel
    if isinstance(model, type) or not isinstance(model, Coupling):
        raise TypeError(
            f"{model!r:.60} is not a model. Wrap a step function in Monotone or Exhaustive, or "
            "pass an object with the methods initial, advance, met and value"
        )
    return Vmapped(capture(model))


def require_same_type(function: str, what: str, before: PyTree, after: PyTree) -> None:
    def describe(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda x: f"{jax.typeof(x).dtype}{list(jax.typeof(x).shape)}", tree)

    if describe(before) != describe(after):
        raise TypeError(
            f"{function} must keep the structure, shape and dtype of the {what}, but it turned "
            f"{describe(before)} into {describe(after)}; reshape or cast what it returns"
        )

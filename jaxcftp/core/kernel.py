"""`Coupling`, the protocol that every model meets, and `Kernel`, the form that the driver runs.

A `Coupling` describes the run of one sample. A `Kernel` does the same for a tile of many samples at
once, so that it can lay out their bits in whatever way is fastest.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.keys import fold
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers, PyTree

Table = TypeVar("Table", np.ndarray, Array, Numbers)

PATIENCE = 2048  # The default of `Hints.patience`, in steps.
VECTOR = 16  # With fewer lanes than this, vector instructions along the lanes are mostly idle.
DISPATCH_BYTES = 2**12  # A step on bounds of this size takes as long as dispatching it does.


@runtime_checkable
class Coupling(Protocol):
    r"""The protocol for a model that you write yourself: a rule that tracks all copies of a chain.

    Any object with these four methods can be passed to `sample`, `stream` or `sample_one`. It need
    not inherit from this class. Write one when `Bounded`, `Monotone` and `Exhaustive` do not fit
    your chain, for example because its states have no upper bound.

    The methods work on *bounds*, which may be any pytree of arrays that stands for a set of states.
    To draw a sample with key :math:`k` from a horizon of :math:`T` steps, the driver computes

    .. math::

        B_{-T} = \mathrm{initial}(), \qquad
        B_{-t+1} = \mathrm{advance}(B_{-t}, k_t) \quad \text{for } t = T, \dots, 1,

    where :math:`k_t` is `jax.random.fold_in(k, t)`. If :math:`B_0` has met, the sample is
    :math:`\mathrm{value}(B_0, k_0)`. Otherwise the driver starts again with a larger :math:`T`, and
    reuses the same :math:`k_t`. The samples are exact provided that the bounds always contain every
    state that the chain could be in. jaxcftp cannot verify this, so test the law of a small case.

    Each method handles a single sample, and must be a pure function that JAX can trace.

    Example:
        This counter returns to 0 on heads. It has no greatest value, but after one head its value
        is known, whatever it started from.

        >>> import jax, jaxcftp
        >>> class Counter:
        ...     def initial(self):
        ...         return {"known": False, "count": 0}
        ...     def advance(self, bounds, key):
        ...         heads = jax.random.bernoulli(key)
        ...         count = jax.numpy.where(heads, 0, bounds["count"] + 1)
        ...         return {"known": bounds["known"] | heads, "count": count}
        ...     def met(self, bounds):
        ...         return bounds["known"]
        ...     def value(self, bounds, key):
        ...         return bounds["count"]
        >>> print(f"{jaxcftp.sample(Counter(), 0, 50_000).samples.mean():.1f}")
        1.0

    References:
        Propp and Wilson (1996), Random Structures and Algorithms 9, 223–252.
    """

    def initial(self) -> PyTree:
        """Make the bounds from which every run starts.

        Returns:
            Bounds that contain every state.
        """

    def advance(self, bounds: PyTree, key: Array) -> PyTree:
        """Move the bounds forward by one step of the chain.

        Args:
            bounds: The bounds before the step.
            key: The random key from which the step must draw all of its random numbers.

        Returns:
            Bounds that contain the image of every state in `bounds`. They must have the same
            structure, shapes and dtypes as `bounds`.
        """

    def met(self, bounds: PyTree) -> Array:
        """Test whether the copies of the chain have coalesced.

        Args:
            bounds: The bounds to test.

        Returns:
            A scalar bool that is true only if `bounds` contain a single state.
        """

    def value(self, bounds: PyTree, key: Array) -> PyTree:
        """Extract the sample from bounds that have met.

        Args:
            bounds: The bounds at time 0.
            key: A random key that no step has used, for a sample that needs further random numbers.

        Returns:
            The sample, as any pytree of arrays.
        """


class Hints(NamedTuple):
    """What a kernel tells the driver about its costs. A poor hint costs time, never exactness.

    Attributes:
        cpu_lanes: The best number of lanes in a tile on a CPU. By default, the driver takes as many
            as have bounds that fit in the cache.
        idle_lanes: The fixed cost of a step on a CPU, expressed as a number of extra lanes.
        working_bytes: The memory that a step needs for one lane, if that far exceeds its bounds.
        patience: The number of steps without coalescence after which the driver suspects that the
            model is out of reach. It then follows only a few samples, and may warn.
        likely_horizon: A guess at the median coalescence time, which saves a pilot run.
        owns_tables: Whether none of the kernel's arrays can be shared with a user, so that a job
            need not copy them.
        gains_by_hoisting: Whether a step repeats costly work that could be moved out of the loop.
            If not, XLA does not look for such work, and has less to compile.
    """

    cpu_lanes: int | None = None
    idle_lanes: float = VECTOR
    working_bytes: int = 0
    patience: int = PATIENCE
    likely_horizon: int | Numbers | None = None
    owns_tables: bool = False
    gains_by_hoisting: bool = True


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel(abc.ABC):
    """A `Coupling` that runs many samples at once, one in each *lane*.

    A subclass is a pytree whose leaves are its tables. It must define `start`, `step`, `met` and
    `finish`; the other methods have defaults. Only the kernel looks inside its bounds, so it may
    put their lane axis wherever it likes.

    Attributes:
        backward: Whether each step is composed on the past side of those already taken. The steps
            then run in the order t = 1, 2, …, so a run can stop as soon as it has coalesced.
        fault: The message that explains `faulty`, or a tuple of messages if it has several causes.
        rows_as: How the kernel takes a different model in each lane. See `rows.Rows`.
        valid: Whether the traced parameters are in range, or None if there is nothing to check.
            `requiring` sets it.
    """

    backward: ClassVar[bool] = False
    fault: ClassVar[str | tuple[str, ...]] = "a traced parameter was out of range"
    rows_as: ClassVar[str] = "vmap"
    valid: Numbers | None = dataclasses.field(default=None, kw_only=True)

    @abc.abstractmethod
    def start(self, lanes: int) -> PyTree:
        """Return bounds that contain every state, for each of this many lanes."""

    @abc.abstractmethod
    def step(self, bounds: PyTree, keys: Array) -> PyTree:
        """Return the bounds after one step of the chain. `keys` has one key for each lane."""

    @abc.abstractmethod
    def met(self, bounds: PyTree) -> Array:
        """Return bool[lanes], which says whether each lane's bounds contain a single state."""

    @abc.abstractmethod
    def finish(self, bounds: PyTree, keys: Array) -> PyTree:
        """Return the samples, with the lane axis first. No step has used these `keys`."""

    def begin(self, key: Array, indices: Array) -> tuple[Array, PyTree]:
        """Return the keys and the initial bounds of the samples that have these indices."""
        return fold(key, indices), self.start(len(indices))

    def faulty(self, bounds: PyTree) -> Array:
        """Return, for each lane, whether the run has shown the model's assumptions to be false.

        If `fault` is a tuple, the result is 0 for a sound lane, and otherwise the position of the
        cause in that tuple, counting from 1.
        """
        return jnp.zeros_like(self.met(bounds)) | (self.valid is not None and ~self.valid)

    def requiring(self, condition: Any) -> Self:
        """Return a kernel whose runs are all faulty unless `condition` is true throughout.

        This is how traced parameters are validated, since traced code cannot raise. A concrete
        condition is ignored, because the model has already checked it.
        """
        if not is_traced(condition):
            return self
        valid = condition.all() if self.valid is None else condition.all() & self.valid
        return dataclasses.replace(self, valid=valid)

    def copies(self, bounds: PyTree, keys: Array) -> PyTree:
        """Return the copies of the chain that the bounds follow, as [copies, lanes, ...].

        Plots of the coalescing paths use this.
        """
        raise TypeError(
            "this model's bounds are not copies of its chain, so it has no paths to show"
        )

    def forwards(self) -> "Kernel":
        """Return a kernel that runs the same chain forwards in time, even if this is `backward`."""
        return self

    def hints(self, lane_bytes: int = 1) -> Hints:
        """Describe this kernel's costs, given the size of one lane's bounds in bytes."""
        return Hints()

    def in_tiles_of(self, lanes: int, platform: str = "cpu", spare_cores: bool = False) -> Self:
        """Return the form of this kernel that is fastest for tiles of this many lanes.

        `spare_cores` says that there are too few tiles to occupy the cores, so that dividing a tile
        into `parts` may help. Every form must give the same samples.
        """
        return self

    def alone(self) -> Self:
        """Return the form for `sample_one`, which has one lane and is usually called many times."""
        return self

    def parts(self) -> int:
        """Return the number of independent parts of the bounds, which run on separate threads.

        If it is more than 1, the bounds are a list of the parts, and `step` takes a single part.
        """
        return 1

    def needs_doubling(self) -> bool:
        """Return whether a sample depends on the horizon from which it was run.

        The driver then uses the least of 1, 2, 4, … that suffices, so that it is reproducible.
        """
        return False


@dataclasses.dataclass(frozen=True, eq=False)
class Direct(Kernel):
    """The base of exact methods that run no chain, in which `finish` does all the work."""

    def start(self, lanes: int) -> Array:
        return jnp.ones(lanes, bool)

    def step(self, bounds: Array, keys: Array) -> Array:
        return bounds

    def met(self, bounds: Array) -> Array:
        return bounds


def reason(fault: str | tuple[str, ...], code: int | Numbers = 1) -> str:
    """Return the message for a nonzero code from `Kernel.faulty`."""
    return fault if isinstance(fault, str) else fault[int(code) - 1]


def per_lane(table: Table, rank: int = 1) -> Table:
    """Give a table of this rank a last axis that broadcasts over the lanes.

    A table that differs between lanes has that axis already, and is returned as it is.
    """
    return table if table.ndim > rank else table[..., None]


def require_same_type(function: str, what: str, before: PyTree, after: PyTree) -> None:
    """Raise TypeError if a user's `function` changed the type of its state or bounds (`what`)."""

    def describe(tree: PyTree) -> PyTree:
        return jax.tree.map(_type_name, tree)

    if describe(before) != describe(after):
        raise TypeError(
            f"{function} must keep the structure, shape and dtype of the {what}, but it turned "
            f"{describe(before)} into {describe(after)}; reshape or cast what it returns"
        )


def _type_name(x: Numbers | jax.ShapeDtypeStruct) -> str:
    kind = x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)
    return f"{kind.dtype}{list(kind.shape)}"

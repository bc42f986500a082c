"""The protocol that models meet, and the form in which the driver runs it: a tile at a time."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcftp.core.keys import fold
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers, PyTree

PATIENCE = 2048
VECTOR = 16  # lanes; with fewer, vector code along the lanes is mostly idle
DISPATCH_BYTES = 2**12  # of bounds, whose step takes as long as dispatching it does


@runtime_checkable
class Coupling(Protocol):
    """Every copy of a chain at once, as *bounds*: any pytree that stands for a set of states.

    All four methods are traced, and concern one sample. The samples are exact if the bounds
    always hold every state that the chain could be in.
    """

    def initial(self) -> PyTree:
        """Bounds that hold every state."""

    def advance(self, bounds: PyTree, key: Array) -> PyTree:
        """Bounds that hold the image of `bounds` under the step that `key` selects."""

    def met(self, bounds: PyTree) -> Array:
        """Whether `bounds` hold a single state: a scalar bool."""

    def value(self, bounds: PyTree, key: Array) -> PyTree:
        """The sample, once the bounds have met. No step has used `key`."""


class Hints(NamedTuple):
    """What a kernel tells the driver about its costs. A poor hint costs time, never exactness.

    Attributes:
        cpu_lanes: The best width of a tile on a CPU. By default, the tile's bounds fit the cache.
        idle_lanes: A step on a CPU costs as much as if its tile had this many more lanes.
        working_bytes: The memory that a step needs for one lane, if that is far above its bounds.
        patience: After this many steps with no coalescence, the model may be out of reach.
        likely_horizon: A guess at the median coalescence time, which saves a pilot run.
        owns_tables: Whether none of its arrays can be a user's, so that a job need not copy them.
        gains_by_hoisting: Whether a step repeats costly work that is the same in every step. If
            not, XLA does not look for such work, and has fewer kernels to compile.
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

    The kernel keeps the lane axis wherever in its bounds it likes. A subclass is a pytree whose
    leaves are its tables, and it must define `start`, `step`, `met` and `finish`.
    """

    backward: ClassVar[bool] = False  # steps compose into the past: t = 1, 2, … and no replay
    fault: ClassVar[Any] = "a traced parameter was out of range"  # what `faulty` means
    rows_as: ClassVar[str] = "vmap"  # see `rows.Rows`
    valid: Numbers | None = dataclasses.field(default=None, kw_only=True)  # see `requiring`

    @abc.abstractmethod
    def start(self, lanes: int) -> PyTree:
        """For each lane, bounds that hold every state."""

    @abc.abstractmethod
    def step(self, bounds: PyTree, keys: Array) -> PyTree:
        """The bounds after one step of the chain. There is one key for each lane."""

    @abc.abstractmethod
    def met(self, bounds: PyTree) -> Array:
        """bool[lanes]: whether each lane's bounds hold a single state."""

    @abc.abstractmethod
    def finish(self, bounds: PyTree, keys: Array) -> PyTree:
        """The samples, lanes first."""

    def begin(self, key: Array, indices: Array) -> tuple[Array, Any]:
        """The key and the first bounds of each of these samples."""
        return fold(key, indices), self.start(len(indices))

    def faulty(self, bounds: PyTree) -> Array:
        """For each lane, whether the run has shown the model's assumptions to be false.

        A kernel with several reasons has a tuple as its `fault`, and numbers them here from 1.
        """
        return jnp.zeros_like(self.met(bounds)) | (self.valid is not None and ~self.valid)

    def requiring(self, condition: Any) -> Self:
        """Traced parameters cannot be refused, so a run is faulty unless they meet `condition`."""
        if not is_traced(condition):
            return self
        valid = condition.all() if self.valid is None else condition.all() & self.valid
        return dataclasses.replace(self, valid=valid)

    def copies(self, bounds: PyTree, keys: Array) -> PyTree:
        """The copies of the chain that the bounds follow, as [copies, lanes, ...], for pictures."""
        raise TypeError("this model's bounds are not copies of its chain, so they have no paths")

    def forwards(self) -> "Kernel":
        """The same chain, if this kernel runs it backwards."""
        return self

    def hints(self, lane_bytes: int = 1) -> Hints:
        """How to run this kernel quickly, given the size of one lane's bounds in bytes."""
        return Hints()

    def in_tiles_of(self, lanes: int, platform: str = "cpu", spare_cores: bool = False) -> Self:
        """The form to run when tiles are this wide, and perhaps too few for the cores."""
        return self

    def alone(self) -> Self:
        """The form for `sample_one`, which has one lane and is usually called many times."""
        return self

    def parts(self) -> int:
        """If more than 1, the bounds are a list of so many, and `step` takes one of them."""
        return 1

    def needs_doubling(self) -> bool:
        """Whether a sample depends on its horizon, which must then be the least of 1, 2, 4, …."""
        return False


@dataclasses.dataclass(frozen=True, eq=False)
class Direct(Kernel):
    """An exact method with no chain. Its bounds have always met, and `finish` does all the work."""

    def start(self, lanes: int) -> Array:
        return jnp.ones(lanes, bool)

    def step(self, bounds: Array, keys: Array) -> Array:
        return bounds

    def met(self, bounds: Array) -> Array:
        return bounds


def reason(fault: str | tuple[str, ...], code: Any = 1) -> str:
    return fault if isinstance(fault, str) else fault[int(code) - 1]


def per_lane(table: Any, rank: int = 1) -> Any:
    """A table of this rank with a last axis for lanes, which it has already if they differ."""
    return table if table.ndim > rank else table[..., None]


def require_same_type(function: str, what: str, before: PyTree, after: PyTree) -> None:
    def describe(tree: PyTree) -> PyTree:
        return jax.tree.map(_type_name, tree)

    if describe(before) != describe(after):
        raise TypeError(
            f"{function} must keep the structure, shape and dtype of the {what}, but it turned "
            f"{describe(before)} into {describe(after)}; reshape or cast what it returns"
        )


def _type_name(x: Any) -> str:
    kind = x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x)
    return f"{kind.dtype}{list(kind.shape)}"

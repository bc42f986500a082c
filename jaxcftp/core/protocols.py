"""The optional abilities of a model. Other packages ask for these, and never for a model's class.

A model has an ability if it has the methods named here. It need not inherit from anything.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcftp.core.kernel import Kernel
from jaxcftp.core.rows import Stacked
from jaxcftp.core.types import KeyDtype, Numbers, PyTree

if TYPE_CHECKING:
    from scipy import sparse  # It is slow to import, and most jobs do not need it.


@runtime_checkable
class HasLogWeight(Protocol):
    """It gives `checks.exact_law` its probabilities, and `infer.expectation` its gradients."""

    def log_weight(self, x: PyTree) -> Numbers:
        """The unnormalised log probability of a state or of a batch; -inf if it cannot occur."""


@runtime_checkable
class HasFugacities(Protocol):
    """`infer.expectation` gives a gradient of NaN where one of these is 0."""

    def fugacities(self) -> list[Numbers]:
        """The parameters of which a weight has powers, so that at 0 they forbid some states."""


@runtime_checkable
class ListsStates(Protocol):
    """It gives `checks.exact_law` its states. Without a log weight, they are equally likely."""

    def list_states(self) -> np.ndarray:
        """Every state, one in each row and shaped like a sample. Too many is a ValueError."""


@runtime_checkable
class HasTransitionMatrix(Protocol):
    """The checks of a matrix accept such a model, and its exact law is the stationary one."""

    def transition_matrix(self) -> tuple["sparse.csr_array", Sequence[Hashable], str]:
        """The matrix, a label for each state, and the name of the update that couples them."""


@runtime_checkable
class HasLogPartition(Protocol):
    """`infer.log_partition` tries this first."""

    def exact_log_partition(self) -> float | None:
        """log Σ exp(log_weight), or None if it cannot be had exactly for these parameters."""


@runtime_checkable
class HasTemperedPath(Protocol):
    """`infer.log_partition` integrates along this path when it has no exact value."""

    def tempered(self, t: ArrayLike) -> HasLogWeight:
        """A model that is trivial at t = 0, and is this one at t = 1. `t` is traced."""

    def log_partition_at_zero(self) -> float:
        """The log Z of `tempered(0)`."""


@runtime_checkable
class ChoosesPath(Protocol):
    """For a model whose own tempered path may not begin at a trivial model."""

    def path_to_integrate(self, draw: Callable[[], np.ndarray]) -> HasTemperedPath:
        """The path to use. `draw()` gives an exact sample, which shows one allowed state."""


@runtime_checkable
class HasChain(Protocol):
    """For a model that may be sampled without any chain. Coalescence times and plots need one."""

    def with_chain(self) -> Self:
        """This model, with a method that runs a Markov chain."""


@runtime_checkable
class HasSandwich(Protocol):
    """For a model only some of whose methods follow copies of its chain. `plot.sandwich` asks."""

    def with_sandwich(self) -> Self:
        """This model with such a method, unless its user named another."""


@runtime_checkable
class HasStatistics(Protocol):
    """`checks.compare` judges samples by these. Without them it looks at a state's entries."""

    def statistics(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """For a batch of states: by name, a number for each state, or an array for each."""


@runtime_checkable
class HasValues(Protocol):
    """`checks.compare` refuses states that are coded in another way."""

    def allowed_values(self) -> np.ndarray:
        """The values that an entry of a state can have."""


@runtime_checkable
class HasLabels(Protocol):
    """A saved run keeps these labels beside its samples."""

    def sample_labels(self) -> tuple[Hashable, ...] | None:
        """The user's names for the entries or the values of a sample, if there are any."""


@runtime_checkable
class DescribesItself(Protocol):
    """A saved run refuses a model whose description differs. Every `Model` has these methods."""

    def saved_fields(self) -> dict[str, Any]:
        """The values that identify the model, by name."""

    def saved_constants(self) -> PyTree:
        """The arrays that are bound to a user's functions."""


@runtime_checkable
class MakesKernel(Protocol):
    """A pytree that `GroupsRows` may give for a row, in place of its model."""

    def kernel(self) -> Kernel: ...


class RowGroup(NamedTuple):
    """Some rows of `sample_each` that can share one compiled kernel."""

    numbers: np.ndarray
    rows: Stacked  # For each of them a model, a kernel or a `MakesKernel`.


# trial(rows, their numbers, steps) says whether each row coalesced in a fixed run of that length.
RowTrial = Callable[[Stacked, np.ndarray, int], np.ndarray]


@runtime_checkable
class GroupsRows(Protocol):
    """`sample_each` asks this of a model, or of a kernel, whose rows may need different kernels."""

    def group_rows(self, rows: Stacked, trial: RowTrial) -> list[RowGroup]:
        """Divide `rows`, which all have the structure of this one, into groups."""


class JobSteps(NamedTuple):
    """A job's own compiled steps, which a spot check can use in place of compiling others.

    `run(key, indices, bounds, time, steps)` takes `steps` steps back from `time`, in one tile of
    `lanes` lanes, with the keys of the samples `indices`. It returns the new bounds.
    """

    kernel: Kernel
    lanes: int
    run: Callable[[Array, np.ndarray, PyTree, int, int], PyTree]


@runtime_checkable
class SpotChecked(Protocol):
    """For a model whose user promises something, such as monotonicity, that the driver can test."""

    def kernel_to_check(self, kernel: Kernel, trace: Any) -> Kernel | None:
        """The kernel to test, given the job's own kernel and `Tracing`; None to test nothing."""

    def spot_check(self, kernel: Any, key_dtype: KeyDtype, job: JobSteps | None = None) -> None:
        """Raise ValueError if a short run of the `kernel_to_check` breaks the promise."""


class Witness(NamedTuple):
    """x ≤ y, but not step(x, key) ≤ step(y, key).

    If `key` is None, then x is `bottom` or y is `top`, the chain reached the other, and
    x ≤ y fails.
    """

    x: PyTree
    y: PyTree
    key: Array | None


@runtime_checkable
class ClaimsOrder(Protocol):
    """`checks.check_monotone` accepts such a model."""

    def find_witness(self, key: Array, steps: int) -> Witness | None:
        """Search runs of this many steps for a breach of the order."""

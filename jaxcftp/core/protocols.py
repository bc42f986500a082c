"""The optional abilities of a model, as protocols.

Other packages test for these protocols, and never for a model's class. A model has an ability if it
has the methods named here. It need not inherit from anything.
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
    """A model with a known unnormalised law, as `checks.exact_law` and `infer.expectation` need."""

    def log_weight(self, x: PyTree) -> Numbers:
        """Return the unnormalised log probability of a state or a batch, or -inf if impossible."""


@runtime_checkable
class HasFugacities(Protocol):
    """A model with parameters, such as a fugacity, that forbid some states when they are 0.

    `infer.expectation` gives a gradient of NaN where one of them is 0, because the samples then say
    nothing about the forbidden states.
    """

    def fugacities(self) -> list[Numbers]:
        """Return those parameters."""


@runtime_checkable
class ListsStates(Protocol):
    """A model whose states `checks.exact_law` can enumerate.

    If the model has no `log_weight`, the states are taken to be equally likely.
    """

    def list_states(self) -> np.ndarray:
        """Return every state, one in each row, or raise ValueError if there are too many."""


@runtime_checkable
class HasTransitionMatrix(Protocol):
    """A model that the checks of a matrix accept. Its exact law is the stationary distribution."""

    def transition_matrix(self) -> tuple["sparse.csr_array", Sequence[Hashable], str]:
        """Return the matrix, a label for each state, and the name of the coupled update."""


@runtime_checkable
class HasLogPartition(Protocol):
    """A model that may know its partition function exactly. `infer.log_partition` asks it first."""

    def exact_log_partition(self) -> float | None:
        """Return log Σ exp(log_weight), or None if that is out of reach for these parameters."""


@runtime_checkable
class HasTemperedPath(Protocol):
    """A model with a path along which `infer.log_partition` can do thermodynamic integration."""

    def tempered(self, t: ArrayLike) -> HasLogWeight:
        """Return a model that is trivial at t = 0 and equals this one at t = 1. `t` is traced."""

    def log_partition_at_zero(self) -> float:
        """Return the log partition function of `tempered(0)`."""


@runtime_checkable
class ChoosesPath(Protocol):
    """A model that must choose its path, because tempering it may not lead to a trivial model."""

    def path_to_integrate(self, draw: Callable[[], np.ndarray]) -> HasTemperedPath:
        """Return the path to use. If it needs an allowed state, `draw()` gives an exact sample."""


@runtime_checkable
class HasChain(Protocol):
    """A model whose method may run no chain, although coalescence times and plots need one."""

    def with_chain(self) -> Self:
        """Return this model with a method that runs a Markov chain."""


@runtime_checkable
class HasSandwich(Protocol):
    """A model for which only some methods follow copies of the chain, as `plot.sandwich` needs."""

    def with_sandwich(self) -> Self:
        """Return this model with such a method, unless its user asked for another."""


@runtime_checkable
class HasStatistics(Protocol):
    """A model with its own test statistics for `checks.compare`, in place of a state's entries."""

    def statistics(self, states: np.ndarray) -> dict[str, np.ndarray]:
        """Return each statistic by name, as a number or an array for each state of the batch."""


@runtime_checkable
class HasValues(Protocol):
    """A model that lists its values, so that `checks.compare` can reject wrongly coded states."""

    def allowed_values(self) -> np.ndarray:
        """Return the values that an entry of a state can take."""


@runtime_checkable
class HasLabels(Protocol):
    """A model with labels that a saved run keeps beside its samples."""

    def sample_labels(self) -> tuple[Hashable, ...] | None:
        """Return the user's names for the entries or the values of a sample, if there are any."""


@runtime_checkable
class DescribesItself(Protocol):
    """A model that a saved run can recognise when it resumes. Every `Model` has these methods."""

    def saved_fields(self) -> dict[str, Any]:
        """Return the values that identify the model, by name."""

    def saved_constants(self) -> PyTree:
        """Return the arrays that are bound to a user's functions."""


@runtime_checkable
class MakesKernel(Protocol):
    """A pytree that `GroupsRows` may give for a row, in place of its model."""

    def kernel(self) -> Kernel: ...


class RowGroup(NamedTuple):
    """Some rows of `sample_each` that can share one compiled kernel."""

    numbers: np.ndarray  # int[rows]: their positions among all the rows.
    rows: Stacked  # For each of them a model, a kernel or a `MakesKernel`.


# trial(rows, their numbers, steps) says whether each row coalesced in a fixed run of that length.
RowTrial = Callable[[Stacked, np.ndarray, int], np.ndarray]


@runtime_checkable
class GroupsRows(Protocol):
    """A model or kernel whose rows in `sample_each` may need different kernels."""

    def group_rows(self, rows: Stacked, trial: RowTrial) -> list[RowGroup]:
        """Divide `rows`, which all have the structure of this one, into groups."""


class JobSteps(NamedTuple):
    """A job's own compiled steps, which a spot check can reuse instead of compiling its own.

    `run(key, indices, bounds, time, steps)` starts from `bounds` at `time` steps before time 0,
    takes `steps` steps, and returns the new bounds. It runs one tile of `lanes` lanes, with the
    keys of the samples that `indices` numbers.
    """

    kernel: Kernel
    lanes: int
    run: Callable[[Array, np.ndarray, PyTree, int, int], PyTree]


@runtime_checkable
class SpotChecked(Protocol):
    """A model whose user promises something, such as monotonicity, that a short run can test."""

    def kernel_to_check(self, kernel: Kernel, trace: Any) -> Kernel | None:
        """Return the kernel to test, given the job's kernel and `Tracing`, or None for no test."""

    def spot_check(self, kernel: Any, key_dtype: KeyDtype, job: JobSteps | None = None) -> None:
        """Raise ValueError if a short run of the `kernel_to_check` breaks the promise."""


class Witness(NamedTuple):
    """A counterexample which proves that a `Monotone` model does not keep its order.

    `checks.check_monotone` returns one. Usually it shows that the step is not monotone, because `x`
    is below `y` but `step(x, key)` is not below `step(y, key)`.

    If `key` is None, it shows instead that `bottom` is not the least state or that `top` is not the
    greatest. Then `x` is not below `y`, although either `x` is `bottom` and the chain reached `y`,
    or `y` is `top` and the chain reached `x`.

    Attributes:
        x: The state that is, or should be, the lower of the two.
        y: The state that is, or should be, the higher.
        key: The random key of the step that breaks their order, or None.

    Example:
        >>> import jaxcftp
        >>> def reflect(n, key):
        ...     return 3 - n
        >>> x, y, key = jaxcftp.checks.check_monotone(jaxcftp.Monotone(reflect, 0, 3))
        >>> bool(x <= y), bool(reflect(x, key) <= reflect(y, key))
        (True, False)
    """

    x: PyTree
    y: PyTree
    key: Array | None


@runtime_checkable
class ClaimsOrder(Protocol):
    """A model that claims to be monotone, and that `checks.check_monotone` can therefore test."""

    def find_witness(self, key: Array, steps: int) -> Witness | None:
        """Search runs of this many steps for a counterexample to monotonicity."""

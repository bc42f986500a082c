"""The `Result` that the sampling functions return, and the error for a run that does not end."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import PyTree


class _Fields(NamedTuple):
    samples: PyTree
    # These are NumPy arrays on the host, which the driver fills in, and JAX arrays in `sample_one`.
    coalesced: Any  # bool[samples]
    horizon: Any  # uint32[samples]


class Result(_Fields):
    """Exact samples, with a record of whether and when each one coalesced.

    `sample` and `stream` return NumPy arrays with one row for each sample, and `sample_each`
    returns NumPy arrays whose first two axes are the model and the sample. `sample_one` returns JAX
    arrays with no batch axis.

    A `Result` unpacks as a tuple of its three fields. Unlike a tuple's, its `len` is the length of
    the first axis, which for `sample` is the number of samples.

    Attributes:
        samples: The states at time 0, or what `observe` returned for them. If a state is a pytree,
            this is a pytree of the same structure.
        coalesced: A bool for each sample. Where it is false, the entry of `samples` is meaningless.
            That can happen only in the result of `sample_one` or in `CoalescenceError.partial`.
        horizon: A uint32 for each sample, which is how many steps before time 0 its last run
            started. It depends on the driver's schedule, and may differ between identical calls.
            `checks.coalescence_times` gives the least horizon that would have been enough.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), beta=0.3)
        >>> result = jaxcftp.sample(model, 0, 100)
        >>> len(result), result.samples.shape
        (100, (100, 8, 8))
        >>> samples, coalesced, horizon = result
        >>> bool(coalesced.all())
        True
    """

    __slots__ = ()

    def __len__(self) -> int:
        if not np.ndim(self.coalesced):
            raise TypeError("this Result is one sample, not a batch, so it has no len()")
        return len(self.coalesced)

    # A tuple's own versions of these three methods rely on `len` being the number of fields.

    def __bool__(self) -> bool:
        return True

    def __reversed__(self) -> Iterator[Any]:
        return iter(self[::-1])

    @classmethod
    def _make(cls, fields: Iterable[Any]) -> Self:  # type: ignore[override]
        return cls(*iter(fields))


class CoalescenceError(RuntimeError):
    """The coupled chains of some sample had not coalesced at the longest horizon allowed.

    The message says how far back the run started, and what to try. To continue, raise `max_steps`
    and keep the same key. Trying other keys until one finishes would bias the samples towards the
    states that coalesce quickly.

    Args:
        message: The text of the error.
        partial: The samples that were drawn before the run stopped.

    Attributes:
        partial: The `Result` so far. A longer run with the same key gives the same values in the
            rows that are marked as coalesced. Those rows alone are a biased sample, because they
            are the ones that coalesced soonest.

    Example:
        >>> import jaxcftp
        >>> stuck = jaxcftp.Monotone(lambda n, key: n, bottom=0, top=1)  # It never moves.
        >>> try:
        ...     jaxcftp.sample(stuck, 0, 4, max_steps=100)
        ... except jaxcftp.CoalescenceError as error:
        ...     print(error.partial.coalesced)
        [False False False False]
    """

    def __init__(self, message: str, partial: Any = None) -> None:
        super().__init__(message)
        self.partial: Result = partial


def samples_of(given: Result | PyTree) -> PyTree:
    """Accept either states or a `Result` in which every sample coalesced, and return the states."""
    if not isinstance(given, Result):
        return given
    if is_traced(given.coalesced):
        raise TypeError(
            "a traced Result cannot be checked for coalescence; pass its .samples instead, and "
            "check its .coalesced outside the traced code"
        )
    if not given.coalesced.all():
        raise ValueError(
            "some of these samples did not coalesce; draw them again with the same key and a "
            "larger max_steps"
        )
    return given.samples

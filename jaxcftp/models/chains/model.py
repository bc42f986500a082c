"""`FiniteChain`, and its choice of a way to couple the moves of the states."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np
from scipy import sparse

from jaxcftp.core.arguments import require_choice
from jaxcftp.core.declare import model
from jaxcftp.core.fields import Converted, request
from jaxcftp.core.model import AUTO, Built, Fields, choice
from jaxcftp.core.pytree import is_traced, read_only
from jaxcftp.graphs.convert import square_matrix
from jaxcftp.models.chains.kernels import chain_kernel
from jaxcftp.models.chains.maps import Maps, Undecided
from jaxcftp.models.chains.matrix import closed_class, period, state_names, transitions
from jaxcftp.tracing.kernels import BuiltIn

UPDATES = ("inverse_cdf", "independent", "lazy")
_ADVICE = "The chain mixes slowly: some of its states are joined only by unlikely moves."
_PROBED = 512  # With more states than this, a trial run of independent moves would be too slow.


@dataclasses.dataclass(frozen=True)
class _Transitions:
    """A matrix that has been checked, as a value that JAX can compare."""

    digest: bytes
    own_labels: Sequence[Hashable]  # Those of a pandas matrix, or else the states' numbers.
    entries: tuple[np.ndarray, ...] = dataclasses.field(compare=False)  # In CSR form.

    @classmethod
    def of(cls, given: object, labels: Sequence[Hashable] | None) -> Self:
        if is_traced(given):
            raise TypeError("matrix cannot be traced; build the FiniteChain first and pass that in")
        matrix, own_labels = square_matrix(given, "matrix")
        matrix, names = transitions(matrix, own_labels if labels is None else labels)
        entries = matrix.data, matrix.indices, matrix.indptr
        digest = hashlib.sha256(b"".join(x.tobytes() for x in entries)).digest()
        return cls(digest, range(len(names)) if own_labels is None else tuple(own_labels), entries)

    def matrix(self) -> sparse.csr_array:
        """P, with each row's rounding error divided out. It is read-only."""
        views = tuple(read_only(x.view()) for x in self.entries)
        return sparse.csr_array(views, shape=(len(self.own_labels),) * 2)


def _matrix(chain: FiniteChain) -> sparse.csr_array:
    return chain.requested("matrix").matrix()


def _labels(chain: FiniteChain) -> Sequence[Hashable]:
    given = chain.requested("labels")
    return chain.requested("matrix").own_labels if given is None else given


@model
class FiniteChain(BuiltIn):
    r"""The stationary law of a Markov chain that is given by its transition matrix.

    For a matrix :math:`P`, this is the law :math:`\pi` that satisfies

    .. math::

        \pi P = \pi.

    The chain need not be reversible or aperiodic, and it may have transient states, but it must
    have just one closed class. A sample is the number of a state, as int32.

    The method is coupling from the past. Each step moves all the states at once, by a random map.
    When the composition of the maps from some past time to time 0 sends every state to the same
    one, that state is an exact sample.

    Args:
        matrix: The matrix :math:`P`, in dense, sparse or pandas form. Each row must sum to 1, to
            within 10⁻⁶. It cannot be traced.
        labels: A name for each state. By default these are the labels of a pandas matrix, or else
            the states' numbers.
        update: How one step moves all the states. With `"inverse_cdf"` they share one random
            number, and with `"independent"` each has its own. `"lazy"` moves them independently
            under :math:`(I + P) / 2`, which has the same stationary law and is aperiodic. `"auto"`
            takes the first of these that a short trial suggests will coalesce.

    Attributes:
        matrix: The matrix as a read-only SciPy sparse array, with each row divided by its sum.
        labels: The name of each state.
        update: The update in use, which is the one chosen if the argument was `"auto"`.

    Raises:
        ValueError: If the matrix is not a transition matrix or has several closed classes, if the
            labels are not one distinct name for each state, or if the requested `update` can never
            coalesce.
        TypeError: If the matrix is traced, or is not an array of real numbers.

    Example:
        The chain is in state 1, "wet", for a third of the time.

        >>> import jaxcftp
        >>> chain = jaxcftp.FiniteChain([[0.5, 0.5], [1, 0]], labels=["dry", "wet"])
        >>> print(f"{jaxcftp.sample(chain, 0, 100_000).samples.mean():.2f}")
        0.33

    References:
        Propp and Wilson (1998), Journal of Algorithms 27, 170–217.
    """

    matrix: Converted[object, sparse.csr_array] = request(reads_as=_matrix, repr=False)
    _: dataclasses.KW_ONLY
    labels: Converted[Sequence[Hashable] | None, Sequence[Hashable]] = request(
        default=None, reads_as=_labels
    )
    update: str = choice(default=AUTO)

    def usual_forms(self) -> Fields:
        """Check the arguments, and return them in the forms in which they are kept."""
        require_choice("update", self.requested("update"), (AUTO, *UPDATES))
        matrix, labels = self.requested("matrix"), self.requested("labels")
        labels = None if labels is None else tuple(labels)
        if not isinstance(matrix, _Transitions):
            matrix = _Transitions.of(matrix, labels)
            _warn_if_absorbed(matrix.matrix(), matrix.own_labels if labels is None else labels)
        if labels is not None:
            labels = state_names(len(matrix.own_labels), labels)
        return {"matrix": matrix, "labels": labels}

    def build(self) -> Built:
        """Choose the update and build its kernel."""
        return _built(self.requested("matrix"), self.requested("update"))

    def transition_matrix(self) -> tuple[sparse.csr_array, Sequence[Hashable], str]:
        """Describe the chain, as the functions in `checks` need it.

        Returns:
            A sparse copy of the matrix, the name of each state, and the name of the update in use.
        """
        return self.matrix.copy(), self.labels, self.update

    def allowed_values(self) -> np.ndarray:
        """Return the values that a sample can have, which are the states' numbers."""
        return np.arange(len(self.labels))

    def sample_labels(self) -> tuple[Hashable, ...] | None:
        """Return the names of the states for a saved run, or None if they are only numbered."""
        return self.labels if isinstance(self.labels, tuple) else None


def _warn_if_absorbed(matrix: sparse.csr_array, names: Sequence[Hashable]) -> None:
    states = closed_class(matrix.copy(), names)
    if len(states) == 1 < len(names):
        warnings.warn(
            f"state {names[states[0]]!r} absorbs the chain, so every sample is that state",
            stacklevel=6,
        )


@functools.lru_cache(maxsize=4)
def _built(chain: _Transitions, update: str) -> Built:
    """Build the kernel on the chain's closed class, since transient states are never sampled.

    Each JAX transformation makes a new model of the same matrix, so recent results are cached.
    """
    matrix = chain.matrix().copy()
    states = closed_class(matrix, chain.own_labels)
    inner = matrix[states][:, states]
    maps = Maps.of_matrix(inner)
    try:
        cycle = _period(maps)
    except ValueError as error:
        raise ValueError(
            "parts of the chain are joined only by probabilities below 2**-33, so it mixes "
            "too slowly for any run to end; checks.stationary_law solves for its law"
        ) from error
    if update == AUTO:
        update = _choose(maps, cycle)
    else:
        _require_coalescence(maps, cycle, update)
    if update == "lazy":
        maps = Maps.of_matrix((inner + sparse.eye_array(len(states))) / 2)
    return Built(chain_kernel(maps, states, independent=update != "inverse_cdf"), update, _ADVICE)


def _period(maps: Maps) -> int:
    """The period of the chain after rounding, which may have removed some very unlikely moves."""
    support = maps.support()
    states = closed_class(support, range(maps.count))
    return period(support[states][:, states])


def _choose(maps: Maps, cycle: int) -> str:
    """Choose an update by trial runs, since one that can coalesce may still be very slow to."""
    if cycle > 1:
        return "lazy"
    if maps.is_monotone() or len(maps.survivors()) == 1:
        return "inverse_cdf"
    if maps.count > _PROBED or len(maps.survivors(independent=True)) == 1:
        return "independent"
    return "lazy"


def _require_coalescence(maps: Maps, cycle: int, update: str) -> None:
    why = ""
    if cycle > 1 and update != "lazy":
        why = f"the chain has period {cycle}"
    elif update == "inverse_cdf" and not maps.is_monotone():
        with contextlib.suppress(Undecided):  # If the search gives up, the run itself will tell.
            if not maps.can_coalesce():
                why = "some pair of states never meets"
    if why:
        raise ValueError(f"update={update!r} can never coalesce, as {why}; use update='auto'")

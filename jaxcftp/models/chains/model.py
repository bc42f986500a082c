"""`FiniteChain`, and its choice of update."""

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
_PROBED = 512  # states; past this, a trial of independent moves is too slow to be worth it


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
    """The stationary law π = πP of a transition matrix P. Samples are int32 state numbers.

    Args:
        matrix: P, dense, sparse or pandas, with rows that sum to 1.
        labels: A name for each state; by default those of a pandas matrix, or else the numbers.
        update: How one step moves all the states. "inverse_cdf" gives them one random number,
            "independent" one each, and "lazy" one each under (I + P) / 2, which has the same π.
            "auto" takes the first of these that coalesces; `.update` is then the one chosen.

    Example:
        >>> import jaxcftp
        >>> chain = jaxcftp.FiniteChain([[0.5, 0.5], [1, 0]], labels=["dry", "wet"])
        >>> print(f"{jaxcftp.sample(chain, 0, 100_000).samples.mean():.2f}")
        0.33

    Propp and Wilson (1998), Journal of Algorithms 27, 170–217.
    """

    matrix: Converted[object, sparse.csr_array] = request(reads_as=_matrix, repr=False)
    _: dataclasses.KW_ONLY
    labels: Converted[Sequence[Hashable] | None, Sequence[Hashable]] = request(
        default=None, reads_as=_labels
    )
    update: str = choice(default=AUTO)

    def usual_forms(self) -> Fields:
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
        return _built(self.requested("matrix"), self.requested("update"))

    def transition_matrix(self) -> tuple[sparse.csr_array, Sequence[Hashable], str]:
        return self.matrix.copy(), self.labels, self.update

    def allowed_values(self) -> np.ndarray:
        return np.arange(len(self.labels))

    def sample_labels(self) -> tuple[Hashable, ...] | None:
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
    """JAX makes a new model of the same matrix at each transformation, so the last few are kept."""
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
    """Of the chain as it is rounded."""
    support = maps.support()
    states = closed_class(support, range(maps.count))
    return period(support[states][:, states])


def _choose(maps: Maps, cycle: int) -> str:
    """By trial, since an update that can coalesce may still take an age to."""
    if cycle > 1:
        return "lazy"
    if maps.is_monotone() or len(maps.survivors()) == 1:
        return "inverse_cdf"
    if maps.count > _PROBED or len(maps.survivors(independent=True)) == 1:
        return "independent"
    return "lazy"


def _require_coalescence(maps: Maps, cycle: int, update: str) -> None:
    why = f"the chain has period {cycle}" if cycle > 1 and update != "lazy" else ""
    if not why and update == "inverse_cdf" and not maps.is_monotone():
        with contextlib.suppress(Undecided):  # the driver will find out
            why = "" if maps.can_coalesce() else "some pair of states never meets"
    if why:
        raise ValueError(f"update={update!r} can never coalesce, as {why}; use update='auto'")

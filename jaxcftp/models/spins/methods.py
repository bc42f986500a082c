"""The ways to sample a spin model, as a table, and the choice among them for "auto".

Each model lists its methods. `quickest` reads that list for one model, and `by_rows` reads it for
the rows of `sample_each`. Prices are nanoseconds on a CPU. Only their ratios matter, and an error
in one costs time, never exactness.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from jaxcftp.core.kernel import Kernel
from jaxcftp.core.protocols import MakesKernel
from jaxcftp.models.spins.terms import Terms

T = TypeVar("T", bound=Terms)
# On a graph with more vertices, a last resort is priced only if nothing else could serve.
SMALL_GRAPH = 20_000


@dataclasses.dataclass(frozen=True)
class Method(Generic[T]):
    """One way to sample spins. Each function takes the model's `Terms`.

    Attributes:
        name: The value of the model's `method` argument.
        kernel: Makes the kernel, or raises ValueError to say why it cannot. If that would be slow,
            it may return a function that makes the kernel when a job needs it.
        obstacle: Why this method cannot serve, as a clause for a message, or "" if it can.
        is_preferred: Whether "auto" takes this method at once. The terms may be traced.
        price: Of one sample, or infinity if the method is out of reach. "auto" never takes a
            method that has neither a price nor a trial.
        least_price: A lower bound on a price that is slow to work out.
        wins_trial: For spin flips, whose price is not known in advance: whether they coalesce
            before the `Rivals` would have finished.
        row_price: For `sample_each`: the price of one row, or of one sweep of spin flips.
        surely_coalesces: For spin flips in `sample_each`: given each row's greatest |βw| and a
            number of sweeps, which rows need no trial.
        for_row: One row in a form that other rows can share, if the model's own form will not do.
            It raises ValueError if the method cannot serve that row.
        assumptions: What the kernel assumes of parameters that are traced. See `Built`.
        serves_traced: Whether a model that chose this method can keep it once it is traced.
        is_last_resort: Whether pricing it is too slow to be worth while on a large graph.
        runs_a_chain: Whether it is coupling from the past.
    """

    name: str
    kernel: Callable[[T], Kernel | Callable[[], Kernel]]
    obstacle: Callable[[T], str] = lambda terms: ""
    is_preferred: Callable[[T], bool] = lambda terms: False
    price: Callable[[T], float] | None = None
    least_price: Callable[[T], float] | None = None
    wins_trial: Callable[[T, "Rivals[T]"], bool] | None = None
    row_price: Callable[[T], float] | None = None
    surely_coalesces: Callable[[T, np.ndarray, int], np.ndarray] | None = None
    for_row: Callable[[T], MakesKernel] | None = None
    assumptions: Callable[[T], np.ndarray | None] = lambda terms: None
    serves_traced: Callable[[T], bool] = lambda terms: True
    is_last_resort: bool = False
    runs_a_chain: bool = True


class Rivals(Generic[T]):
    """The methods with a price that can serve these terms. Each is priced once, when asked."""

    def __init__(self, terms: T, methods: Sequence[Method[T]]) -> None:
        self._terms = terms
        self._methods = [x for x in methods if x.price is not None and not x.obstacle(terms)]
        if terms.graph.num_vertices > SMALL_GRAPH:
            self._methods = [x for x in self._methods if not x.is_last_resort] or self._methods
        self._prices: dict[Callable[[T], float], float] = {}

    def least_price(self) -> float:
        return min((self._priced(x.price) for x in self._methods), default=math.inf)

    def lower_bound(self) -> float:
        """A bound on `least_price` that is quicker to find."""
        bounds = [self._priced(x.least_price or x.price) for x in self._methods]
        return min(bounds, default=math.inf)

    def cheapest(self) -> Method[T] | None:
        if self.least_price() == math.inf:
            return None
        return min(self._methods, key=lambda method: self._priced(method.price))

    def _priced(self, price: Callable[[T], float] | None) -> float:
        assert price is not None
        if price not in self._prices:
            self._prices[price] = price(self._terms)
        return self._prices[price]


def named(methods: Sequence[Method[T]], name: str) -> Method[T]:
    return next(method for method in methods if method.name == name)


def when_traced(terms: T, methods: Sequence[Method[T]], earlier: str | None) -> Method[T]:
    """Traced parameters allow no trial or price, so a choice made `earlier` stands if it can."""
    if earlier is not None and named(methods, earlier).serves_traced(terms):
        return named(methods, earlier)
    return next((method for method in methods if method.is_preferred(terms)), methods[0])


def quickest(terms: T, methods: Sequence[Method[T]]) -> Method[T]:
    """The choice of "auto". Spin flips come first in `methods`."""
    for method in methods:
        if method.is_preferred(terms):
            return method
    flips = methods[0]
    rivals = Rivals(terms, methods)
    assert flips.wins_trial is not None
    flips_can_serve = not flips.obstacle(terms)
    if flips_can_serve and flips.wins_trial(terms, rivals):
        return flips
    cheapest = rivals.cheapest()
    if cheapest is not None:
        return cheapest
    if flips_can_serve:
        return flips
    obstacles = [reason for method in reversed(methods) if (reason := method.obstacle(terms))]
    raise ValueError(
        f"no method suits this model: {', '.join(obstacles)}, and its graph is too wide for "
        "elimination"
    )

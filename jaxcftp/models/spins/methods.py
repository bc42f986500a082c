"""The description of a sampling method, and the choice among methods for `method="auto"`.

Each spin model has a tuple of `Method` records. `quickest` chooses among them for one model, and
`by_rows` chooses for each row of `sample_each`, where a *row* is one model of a batch.

The first method is always heat bath, also called *spin flips*. Its running time depends on how fast
the chain mixes, so it is judged by a short *trial* run. The other methods, its *rivals*, have a
*price*, which is an estimated time in nanoseconds on a CPU. Only the ratios of prices matter. Every
method is exact, so a wrong price can only waste time.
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
# On a graph with more vertices than this, a last resort is priced only if it is the only rival.
SMALL_GRAPH = 20_000


@dataclasses.dataclass(frozen=True)
class Method(Generic[T]):
    """One way to sample a spin model. Each of its functions takes the model's `Terms`.

    Attributes:
        name: The value of the model's `method` argument.
        kernel: Makes the kernel, or raises ValueError to say why it cannot. If making it is slow,
            this may return a function that makes it when samples are wanted.
        obstacle: Returns why this method cannot serve, as a clause for a message, or "" if it can.
        is_preferred: Returns whether "auto" should take this method without comparing prices. The
            terms may be traced.
        price: Returns the price of one sample, or infinity if the method is out of reach. "auto"
            never takes a method that is not preferred and has neither a price nor a trial.
        least_price: Returns a quick lower bound on a price that is slow to compute.
        wins_trial: For spin flips, returns whether they coalesce before the `Rivals` would have
            finished.
        row_price: For `sample_each`, returns the price of one row, or of one sweep of spin flips.
        surely_coalesces: For spin flips in `sample_each`, returns which rows need no trial, given
            each row's largest `|βw|` and a number of sweeps.
        for_row: For `sample_each`, returns one row in a form that can be stacked with other rows,
            if the model itself cannot be. It raises ValueError if the method cannot serve that row.
        assumptions: Returns what the kernel must assume about the parameters if they are traced
            later. See `Built`.
        serves_traced: Returns whether a model that chose this method can keep it once it is traced.
        is_last_resort: Whether the method is too slow to price on a large graph that has other
            rivals.
        runs_a_chain: Whether the method is coupling from the past.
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
    """The priced methods that can serve these terms. Each price is computed once, on demand."""

    def __init__(self, terms: T, methods: Sequence[Method[T]]) -> None:
        self._terms = terms
        self._methods = [x for x in methods if x.price is not None and not x.obstacle(terms)]
        if terms.graph.num_vertices > SMALL_GRAPH:
            self._methods = [x for x in self._methods if not x.is_last_resort] or self._methods
        self._prices: dict[Callable[[T], float], float] = {}

    def least_price(self) -> float:
        """Return the price of the cheapest rival, or infinity if none is in reach."""
        return min((self._priced(x.price) for x in self._methods), default=math.inf)

    def lower_bound(self) -> float:
        """Return a lower bound on `least_price` that is faster to compute."""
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
    """Return the choice of "auto" for traced parameters, which allow no trial and no price.

    The method that the model chose `earlier`, with concrete parameters, is kept if it can be.
    """
    if earlier is not None and named(methods, earlier).serves_traced(terms):
        return named(methods, earlier)
    return next((method for method in methods if method.is_preferred(terms)), methods[0])


def quickest(terms: T, methods: Sequence[Method[T]]) -> Method[T]:
    """Return the choice of "auto" for concrete parameters. Spin flips are first in `methods`."""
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

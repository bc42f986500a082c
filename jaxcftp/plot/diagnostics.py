"""Plot samples against an exact law, the paths of coupled chains, and coalescence times."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxcftp import checks
from jaxcftp.checks.fit import LawLike, tally
from jaxcftp.core.kernel import Coupling
from jaxcftp.core.keys import as_key
from jaxcftp.core.protocols import HasChain, HasSandwich
from jaxcftp.core.result import Result
from jaxcftp.core.types import KeyLike, PyTree
from jaxcftp.driver.program import lane_types
from jaxcftp.plot.canvas import COLOURS, axes, name_ticks
from jaxcftp.tracing.fresh import Tracing
from jaxcftp.tracing.kernels import forward_kernel, kernel_of

_MOST_BARS = 40
_MOST_ENTRIES_NAMED = 16  # A tick label shows only so many entries of a state.

_Height = Callable[[PyTree], jax.typing.ArrayLike]


def law(
    samples: ArrayLike | Result,
    law: LawLike,
    *,
    labels: Sequence[Hashable] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the observed frequency of each state over its exact probability.

    The probabilities are bars, and the frequencies are points with error bars of two standard
    errors. At most the 40 most probable states are shown.

    Args:
        samples: An array with one sample in each row, or a `Result`.
        law: A built-in model that is small enough for `checks.exact_law`, a `checks.Law`, a mapping
            from states to probabilities, or an array of the probabilities of the states 0, 1, 2, ….
        labels: A name for each state of the law. The default is a `FiniteChain`'s labels, and
            otherwise the states' values.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.

    Raises:
        TypeError: If the model comes before the samples, or its states cannot be listed.
        ValueError: If the probabilities do not sum to 1, the samples and the states differ in size,
            or there is not one label for each state.

    Example:
        >>> from jaxcftp import plot
        >>> from matplotlib.figure import Figure
        >>> ax = plot.law([0, 0, 1, 0], [0.7, 0.3], labels=["dry", "wet"], ax=Figure().subplots())
        >>> [label.get_text() for label in ax.get_xticklabels()]
        ['dry', 'wet']
    """
    (states, chance), counts, n = tally(samples, law)
    names = getattr(law, "labels", None) if labels is None else labels
    if names is not None and len(names) != len(chance):
        raise ValueError(f"there are {len(names)} labels, but the law has {len(chance)} states")
    shown = np.sort(np.argsort(-chance, kind="stable")[:_MOST_BARS])
    ax, seen = axes(ax), counts[shown] / n
    ax.bar(range(len(shown)), chance[shown], color=COLOURS[0], alpha=0.35, label="exact")
    error = 2 * np.sqrt(seen * (1 - seen) / n)
    ax.errorbar(range(len(shown)), seen, error, fmt="k.", capsize=2, label="sampled ± 2 s.e.")
    name_ticks(ax, [_name(states[i]) if names is None else names[i] for i in shown])
    ax.set(xlabel="state", ylabel="probability", ylim=(0, 1.3 * max(chance.max(), seen.max())))
    ax.legend(ncols=2, loc="upper center")
    return ax


def sandwich(
    model: Coupling,
    key: KeyLike,
    *,
    index: int = 0,
    observe: Callable[[PyTree], jax.typing.ArrayLike] | None = None,
    max_steps: int = 2**16,
    ax: Axes | None = None,
) -> Axes:
    """Plot the coupled chains of one sample as they restart from further and further in the past.

    The chains are the model's *bounds*, such as the top and bottom chains of a monotone model,
    which sandwich every other chain. They start 1, 2, 4, … steps before time 0, until they meet by
    time 0. The last four of these runs are shown, and a dot marks the sample.

    Args:
        model: A model whose bounds are copies of its chain, such as a `Monotone` model, a
            `FiniteChain` or a ferromagnetic `Ising` model.
        key: A JAX key or an int seed.
        index: Which of the key's samples to show.
        observe: A JAX function that gives the height at which to plot a state. The default is the
            mean of the state's entries.
        max_steps: The greatest number of steps to go back.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.

    Raises:
        CoalescenceError: If the chains have not met within `max_steps`.
        TypeError: If the model's bounds are not copies of its chain.

    Example:
        >>> import jaxcftp
        >>> from jaxcftp import plot
        >>> from matplotlib.figure import Figure
        >>> chain = jaxcftp.FiniteChain([[0.9, 0.1], [0.2, 0.8]])
        >>> ax = plot.sandwich(chain, 0, ax=Figure().subplots())
        >>> ax.get_xlabel()
        'time'
    """
    if isinstance(model, HasSandwich):
        model = model.with_sandwich()
    if isinstance(model, HasChain):
        model = model.with_chain()
    _require_paths(model, as_key(key))
    (needed,) = checks.coalescence_times(model, key, 1, start=index, max_steps=max_steps)
    horizons = 2 ** np.arange(int(max(needed, 1) - 1).bit_length() + 1)
    paths = _paths(model, jax.random.fold_in(as_key(key), index), horizons, observe or _mean)
    ax, shown = axes(ax), list(zip(horizons, paths, strict=True))[-len(COLOURS) :]
    for i, (horizon, path) in enumerate(reversed(shown)):
        style: dict[str, Any] = {"color": COLOURS[i], "linewidth": 1.5 + 1.5 * i, "zorder": 5 - i}
        lines = ax.plot(np.arange(-horizon, 1), path[-horizon - 1 :], **style)
        lines[0].set_label(f"from {-horizon}")
    ax.plot(0, paths[-1, -1, 0], "ko", zorder=6, label="the sample")
    ax.set(xlabel="time", ylabel="state")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, columnspacing=1)
    return ax


def coalescence_times(times: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Plot the tail P(T > t) of the coalescence time T, and the bound on mixing that it gives.

    The bound is `checks.mixing_bound`, at 95% confidence. The vertical axis is logarithmic.

    Args:
        times: Independent coalescence times, such as those from `checks.coalescence_times`.
        ax: The axes to draw on. By default, a new figure is made.

    Returns:
        The axes.

    Raises:
        ValueError: If `times` is empty or does not hold non-negative ints.

    Example:
        >>> from jaxcftp import plot
        >>> from matplotlib.figure import Figure
        >>> ax = plot.coalescence_times([1, 1, 2, 4], ax=Figure().subplots())
        >>> ax.get_yscale()
        'log'
    """
    ax, bound = axes(ax), checks.mixing_bound(times)
    tail = 1 - np.cumsum(np.bincount(np.ravel(times))) / np.size(times)
    ax.step(range(len(tail) - 1), tail[:-1], where="post", color=COLOURS[0], label="P(T > t)")
    ax.step(range(len(tail)), bound, where="post", color=COLOURS[1], label="95% bound on mixing")
    ax.set(xlabel="steps t", ylabel="probability", yscale="log")
    ax.legend()
    return ax


def _require_paths(model: object, key: Array) -> None:
    """Raise TypeError, before anything runs, if the model's bounds are not copies of its chain."""
    kernel = kernel_of(model, Tracing(key)).forwards()
    jax.eval_shape(lambda kernel: kernel.copies(kernel.start(1), key[None]), kernel)


def _paths(model: Coupling, key: Array, horizons: np.ndarray, observe: _Height) -> np.ndarray:
    """The height of each copy of the chain, as [horizons, times, copies].

    All the runs cover the same times. Each stays at its initial bounds until its own horizon.
    """
    trace = Tracing(key)
    kernel = forward_kernel(model, trace)
    height = trace(observe, lane_types(kernel, key)[1])

    def heights(bounds: PyTree) -> Array:
        return jax.vmap(height)(jax.tree.map(lambda x: x[:, 0], kernel.copies(bounds, key[None])))

    def run(horizon: Array) -> Array:
        def step(bounds: PyTree, t: Array) -> tuple[PyTree, Array]:
            after = kernel.step(bounds, jax.random.fold_in(key, t)[None])
            after = jax.tree.map(lambda x, y: jnp.where(t <= horizon, x, y), after, bounds)
            return after, heights(after)

        return lax.scan(step, kernel.start(1), jnp.arange(horizons[-1] + 1, 0, -1))[1]

    return np.asarray(lax.map(run, horizons))


def _mean(state: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(state)]).mean()


def _name(state: np.ndarray) -> str:
    return " ".join(f"{x:g}" for x in np.ravel(state).astype(float)[:_MOST_ENTRIES_NAMED])

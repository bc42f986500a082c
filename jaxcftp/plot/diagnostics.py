"""Pictures of a law, of the sandwich, and of coalescence times."""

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
from jaxcftp.checks.fit import tally
from jaxcftp.core.keys import as_key
from jaxcftp.core.protocols import HasChain, HasSandwich
from jaxcftp.driver.program import lane_types
from jaxcftp.plot.canvas import COLOURS, axes, name_ticks
from jaxcftp.tracing.fresh import Tracing
from jaxcftp.tracing.kernels import forward_kernel, kernel_of

_MOST_BARS = 40


def law(
    samples: Any, law: Any, *, labels: Sequence[Hashable] | None = None, ax: Axes | None = None
) -> Axes:
    """Frequencies, with two standard errors, over an exact law: its 40 likeliest states at most.

    `samples` and `law` are as for `checks.goodness_of_fit`. `labels` name the law's states.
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
    model: Any,
    key: Any,
    *,
    index: int = 0,
    observe: Callable[[Any], Any] | None = None,
    max_steps: int = 2**16,
    ax: Axes | None = None,
) -> Axes:
    """The paths of the bounds of sample `index`, from horizons 1, 2, 4, … until they meet.

    `observe(state)` is the height drawn; by default, the mean of the state's entries.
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
        style: Any = {"color": COLOURS[i], "linewidth": 1.5 + 1.5 * i, "zorder": 5 - i}
        lines = ax.plot(np.arange(-horizon, 1), path[-horizon - 1 :], **style)
        lines[0].set_label(f"from {-horizon}")
    ax.plot(0, paths[-1, -1, 0], "ko", zorder=6, label="the sample")
    ax.set(xlabel="time", ylabel="state")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, columnspacing=1)
    return ax


def coalescence_times(times: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """The tail P(T > t) of `checks.coalescence_times`, and the bound on mixing that it gives."""
    ax, bound = axes(ax), checks.mixing_bound(times)
    tail = 1 - np.cumsum(np.bincount(np.ravel(times))) / np.size(times)
    ax.step(range(len(tail) - 1), tail[:-1], where="post", color=COLOURS[0], label="P(T > t)")
    ax.step(range(len(tail)), bound, where="post", color=COLOURS[1], label="95% bound on mixing")
    ax.set(xlabel="steps t", ylabel="probability", yscale="log")
    ax.legend()
    return ax


def _require_paths(model: object, key: Array) -> None:
    """A kernel whose bounds are not copies of its chain raises TypeError here, before any run."""
    kernel = kernel_of(model, Tracing(key)).forwards()
    jax.eval_shape(lambda kernel: kernel.copies(kernel.start(1), key[None]), kernel)


def _paths(model: Any, key: Array, horizons: np.ndarray, observe: Any) -> np.ndarray:
    """[horizons, times, copies]. Each run waits at its initial bounds until its horizon."""
    trace = Tracing(key)
    kernel = forward_kernel(model, trace)
    height = trace(observe, lane_types(kernel, key)[1])

    def heights(bounds: Any) -> Array:
        return jax.vmap(height)(jax.tree.map(lambda x: x[:, 0], kernel.copies(bounds, key[None])))

    def run(horizon: Array) -> Array:
        def step(bounds: Any, t: Array) -> tuple[Any, Array]:
            after = kernel.step(bounds, jax.random.fold_in(key, t)[None])
            after = jax.tree.map(lambda x, y: jnp.where(t <= horizon, x, y), after, bounds)
            return after, heights(after)

        return lax.scan(step, kernel.start(1), jnp.arange(horizons[-1] + 1, 0, -1))[1]

    return np.asarray(lax.map(run, horizons))


def _mean(state: Any) -> Array:
    return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(state)]).mean()


def _name(state: np.ndarray) -> str:
    return " ".join(f"{x:g}" for x in np.ravel(state).astype(float)[:16])

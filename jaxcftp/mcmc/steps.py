"""Functions `step(state, key)` that keep a law. As pytrees, new widths do not recompile."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from jaxcftp.core.arguments import as_function, log_value, require_choice
from jaxcftp.core.kernel import require_same_type
from jaxcftp.core.keys import log_uniform
from jaxcftp.core.pytree import STATIC, is_traced, pytree
from jaxcftp.core.types import PyTree
from jaxcftp.custom.step_model import Step
from jaxcftp.tracing.intervals.derive import is_bounding

LogDensity = Callable[[Any], Any]
ACCEPTANCES = ("metropolis", "barker")
SCANS = ("random", "systematic")
_MOST_CHOICES = 2**16
_MOST_COMPARED = 16  # choices, of which `Bounded` compares every pair
_CLEAR_LEAD = 2.0**-16  # of two log targets, far more than their rounding


def metropolis_hastings(
    log_target: LogDensity,
    propose: Step,
    log_proposal: Callable[[Any, Any], Any] | None = None,
    *,
    acceptance: str = "metropolis",
) -> Step:
    """Propose y from x, and accept it according to r = p(y) q(x | y) / (p(x) q(y | x)).

    From a state of density 0 or NaN every proposal is accepted, so the chain can find the rest.

    Args:
        log_target: log p up to a constant, of one state. It may be -inf.
        propose: `propose(x, key)` draws y.
        log_proposal: `log_proposal(y, x)` is log q(y | x). Leave it out only if q is symmetric.
        acceptance: "metropolis" accepts with probability min(1, r), "barker" with r / (1 + r).

    Hastings (1970), Biometrika 57, 97–109.
    """
    require_choice("acceptance", acceptance, ACCEPTANCES)
    return Partial(
        _hastings,
        as_function("log_target", log_target),
        as_function("propose", propose),
        None if log_proposal is None else as_function("log_proposal", log_proposal),
        acceptance == "barker",
    )


def random_walk(log_target: LogDensity, width: Any = 1, *, acceptance: str = "metropolis") -> Step:
    """Metropolis with a symmetric move of every coordinate at once.

    A real coordinate moves by a normal number of standard deviation `width`; an integer one by a
    uniform integer from -width to width. `width` is one number, or one for each coordinate.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxcftp import mcmc
        >>> step = mcmc.random_walk(lambda x: -jnp.sum(x**2), width=0.8)
        >>> mcmc.run(step, jnp.zeros((10, 2)), 0, 100).shape
        (10, 100, 2)
    """
    if not is_traced(width) and not np.all(np.isfinite(width) & (np.asarray(width) > 0)):
        raise ValueError(f"width must be positive and finite, not {width}")
    # A real width with integer states is most likely a start of 0 that was meant as 0.0.
    move = _real_move if jnp.issubdtype(jnp.asarray(width).dtype, jnp.floating) else _move
    propose = Partial(move, jnp.asarray(width, float))
    return metropolis_hastings(log_target, propose, acceptance=acceptance)


def gibbs(
    conditionals: Sequence[Step], *, scan: str = "random", weights: ArrayLike | None = None
) -> Step:
    """Redraw one part of the state at a time, given the rest.

    Args:
        conditionals: For each coordinate or block, a `step(state, key)` that redraws it from its
            conditional law. `conditional` makes them for finite values.
        scan: "random" applies one of them in each step; "systematic" applies all, in order.
        weights: How often a random scan picks each. Equal by default.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxcftp import mcmc
        >>> def log_target(x):
        ...     return 0.5 * x[0] * x[1] - x[1] * x[2]
        >>> step = mcmc.gibbs([mcmc.conditional(log_target, b, (-1, 1)) for b in ([0, 1], 2)])
        >>> mcmc.run(step, jnp.ones((10, 3), int), 0, 100).shape
        (10, 100, 3)

    Geman and Geman (1984), IEEE Transactions on Pattern Analysis and Machine Intelligence 6, 721.
    """
    if callable(conditionals):
        raise TypeError("conditionals must be a list of functions, one for each block")
    parts = [as_function("each conditional", x) for x in conditionals]
    chances = selection(len(parts), scan, weights)
    if scan == "systematic":
        return Partial(_systematic_scan, parts)
    with np.errstate(divide="ignore"):
        return Partial(_random_scan, parts, np.log(np.cumsum(chances)[:-1]).astype(np.float32))


def conditional(log_target: LogDensity, block: int | Sequence[int], values: ArrayLike) -> Step:
    """A step that redraws the entries `block` of an array state together, by trying all `values`.

    `block` indexes the flattened state. If no choice has positive density, all are equally likely.
    """
    sites, options = np.atleast_1d(block), np.ravel(values)
    if sites.dtype.kind not in "iu" or len(set(sites.tolist())) != sites.size or sites.min() < 0:
        raise ValueError(f"block must be an index or a list of different ones, not {block!r}")
    if not 0 < len(options) ** len(sites) <= _MOST_CHOICES:
        raise ValueError(
            f"a block of {len(sites)} with {len(options)} values has too many or too few choices; "
            f"keep them between 1 and {_MOST_CHOICES:,}"
        )
    choices = np.array(list(itertools.product(options, repeat=len(sites))))
    extent = int(sites.max()), choices.min().item(), choices.max().item()
    return _Conditional(as_function("log_target", log_target), sites, choices, extent)


def selection(count: int, scan: str, weights: ArrayLike | None) -> np.ndarray:
    """The chance that a random scan picks each of `count` blocks."""
    require_choice("scan", scan, SCANS)
    if not count:
        raise ValueError("a Gibbs step needs at least one block to redraw")
    if weights is not None and scan != "random":
        raise ValueError("a systematic scan visits every block; drop weights, or use scan='random'")
    chances = np.ones(count) if weights is None else np.asarray(weights, float)
    if chances.shape != (count,) or not (np.isfinite(chances) & (chances > 0)).all():
        raise ValueError(f"weights must be {count} positive numbers, one for each block")
    return chances / chances.sum()


def _hastings(
    log_target: Any, propose: Any, log_proposal: Any, barker: Any, x: PyTree, key: Array
) -> PyTree:
    for_move, for_coin = jax.random.split(key)
    y = propose(x, for_move)
    require_same_type("propose", "state", x, y)
    here = log_value("log_target", log_target(x))
    ratio = log_value("log_target", log_target(y)) - here
    if log_proposal is not None:
        ratio += log_value("log_proposal", log_proposal(x, y) - log_proposal(y, x))
    ratio = jnp.where(barker, jax.nn.log_sigmoid(ratio), ratio)
    accept = (log_uniform(for_coin) < ratio) | ~(here > -np.inf)
    return jax.tree.map(lambda new, old: jnp.where(accept, new, old), y, x)


def _move(width: Array, state: PyTree, key: Array) -> PyTree:
    def shifted(x: Array, key: Array) -> Array:
        x = jnp.asarray(x)
        reach = jnp.broadcast_to(width, x.shape)
        if jnp.issubdtype(x.dtype, jnp.floating):
            return x + reach.astype(x.dtype) * jax.random.normal(key, x.shape, x.dtype)
        if x.dtype == bool:
            raise TypeError("a random walk cannot move bools; use ints, or gibbs")
        reach = reach.astype(jnp.int32)
        return x + jax.random.randint(key, x.shape, -reach, reach + 1, jnp.int32).astype(x.dtype)

    leaves, structure = jax.tree.flatten(state)
    return jax.tree.unflatten(structure, map(shifted, leaves, jax.random.split(key, len(leaves))))


def _real_move(width: Array, state: PyTree, key: Array) -> PyTree:
    if not all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in jax.tree.leaves(state)):
        raise TypeError("the state has integers but width is a float; start from floats")
    return _move(width, state, key)


def _systematic_scan(parts: list[Step], state: PyTree, key: Array) -> PyTree:
    for part, own in zip(parts, jax.random.split(key, len(parts)), strict=True):
        state = part(state, own)
    return state


def _random_scan(parts: list[Step], log_cuts: Array, state: PyTree, key: Array) -> PyTree:
    for_choice, for_part = jax.random.split(key)
    branches = [lambda x, key, part=part: part(x, key) for part in parts]
    return lax.switch(jnp.sum(log_cuts < log_uniform(for_choice)), branches, state, for_part)


@pytree
class _Conditional:
    log_target: Any
    sites: Any
    choices: Any
    extent: tuple[Any, ...] = dataclasses.field(metadata=STATIC)  # last site; least, most value

    def __call__(self, x: Array, key: Array) -> Array:
        x, choices, (last, *ends) = jnp.asarray(x), jnp.asarray(self.choices), self.extent
        if x.size <= last:
            raise ValueError(f"block names entry {last}, but the state has only {x.size}")
        exact = choices.dtype.kind != "f" and (np.array(ends).astype(x.dtype) == ends).all()
        if not (exact or jnp.issubdtype(x.dtype, jnp.floating)):
            raise TypeError(f"values from {ends[0]} to {ends[1]} do not fit a state of {x.dtype}")

        def having(choice: Array) -> Array:
            return x.ravel().at[self.sites].set(choice.astype(x.dtype)).reshape(x.shape)

        @jax.vmap
        def log_target_of(choice: Array) -> Array:
            return log_value("log_target", self.log_target(having(choice)))

        if is_bounding() and 1 < len(choices) <= _MOST_COMPARED:
            return having(jnp.clip(choices[_drawn_in_pairs(log_target_of, choices, key)], *ends))
        logs = _usable(log_target_of(choices))
        return having(choices[jax.random.categorical(key, logs, mode="high")])


def _usable(logs: Array) -> Array:
    logs = jnp.where(jnp.isnan(logs), -np.inf, logs)
    return jnp.where((logs == -np.inf).all(), 0, logs)


def _drawn_in_pairs(log_target_of: Callable[[Array], Array], choices: Array, key: Array) -> Array:
    """The same draw as `categorical` makes, in a form whose bounds close under `Bounded`.

    The winner lies between the first and the last choice that no other clearly beats. That tells a
    plain step nothing new. But it compares the choices by differences of their log targets, in
    which `Bounded` sees that the terms without this block cancel.
    """
    first, second = np.triu_indices(len(choices), 1)
    a, b = log_target_of(choices[first]), log_target_of(choices[second])
    logs = _usable(jnp.concatenate([a[:1], b[: len(choices) - 1]]))
    noise = jax.random.gumbel(key, logs.shape, logs.dtype, mode="high")
    lead = (a - b) + (noise[first] - noise[second])
    margin = _CLEAR_LEAD * (1 + abs(a) + abs(b))
    places = np.arange(len(choices), dtype=np.int32)
    is_beaten = ((places[:, None] == second[None]) & (lead > margin)[None]).any(1)
    is_beaten |= ((places[:, None] == first[None]) & (lead < -margin)[None]).any(1)
    contenders = (
        jnp.where(is_beaten, places[-1], places).min(),
        jnp.where(is_beaten, 0, places).max(),
    )
    return jnp.clip(jnp.argmax(noise + logs), *contenders)

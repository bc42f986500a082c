"""Metropolis–Hastings and Gibbs steps, as pure functions `step(state, key)`.

Each step leaves its target law invariant. The steps are pytrees, so a new value of a parameter such
as a width does not cause a recompilation.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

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
from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.custom.step_model import Step
from jaxcftp.tracing.intervals.derive import is_bounding

LogDensity = Callable[[PyTree], jax.typing.ArrayLike]
LogProposal = Callable[[PyTree, PyTree], Numbers | float]

ACCEPTANCES = ("metropolis", "barker")
SCANS = ("random", "systematic")
_MOST_CHOICES = 2**16  # `conditional` tries at most this many settings of a block.
_MOST_COMPARED = 16  # Under `Bounded`, up to this many settings are compared in pairs.
_CLEAR_LEAD = 2.0**-16  # This relative gap between two log targets is far above their rounding.


def metropolis_hastings(
    log_target: LogDensity,
    propose: Step,
    log_proposal: LogProposal | None = None,
    *,
    acceptance: str = "metropolis",
) -> Step:
    r"""Build a Metropolis–Hastings step from a target density and a proposal.

    From a state x, the step proposes y and accepts it with a probability that depends on

    .. math::

        r = \frac{p(y) \, q(x \mid y)}{p(x) \, q(y \mid x)}.

    From a state whose density is 0 or NaN, every proposal is accepted, so that the chain can find
    the target's support.

    Args:
        log_target: A JAX function that gives log p of one state, up to a constant. It may return
            `-inf`.
        propose: A JAX function `propose(x, key)` that draws y, with the same shape and dtype as x.
        log_proposal: A JAX function `log_proposal(y, x)` that gives :math:`\log q(y \mid x)`. Leave
            it out only if q is symmetric.
        acceptance: `"metropolis"` accepts with probability min(1, r), and `"barker"` with
            probability r / (1 + r).

    Returns:
        A pure function `step(state, key)` that returns the next state.

    Raises:
        TypeError: If an argument that should be a function is not one.
        ValueError: If `acceptance` is unknown.

    Example:
        >>> import jax
        >>> from jaxcftp import mcmc
        >>> def propose(x, key):
        ...     return x + jax.random.uniform(key, minval=-1, maxval=1)
        >>> step = mcmc.metropolis_hastings(lambda x: -x**2 / 2, propose)
        >>> mcmc.run(step, [0.0, 1.0], 0, steps=100).shape
        (2, 100)

    References:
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


def random_walk(
    log_target: LogDensity,
    width: jax.typing.ArrayLike | Sequence[float] = 1,
    *,
    acceptance: str = "metropolis",
) -> Step:
    """Build a random-walk Metropolis step, which proposes to move every coordinate at once.

    A real coordinate moves by a normal variate with standard deviation `width`. An integer
    coordinate moves by a uniform integer from `-width` to `width`.

    Args:
        log_target: A JAX function that gives the log density of one state, up to a constant. It may
            return `-inf`.
        width: The scale of a move, as one number or one for each coordinate. It must have an
            integer type if the state holds integers.
        acceptance: `"metropolis"` accepts with probability min(1, r), and `"barker"` with
            probability r / (1 + r), where r is the ratio of the new and old densities.

    Returns:
        A pure function `step(state, key)` that returns the next state.

    Raises:
        TypeError: If `log_target` is not a function. The step itself raises it for a state of
            bools, or for a state of integers with a float `width`.
        ValueError: If `width` is not positive and finite, or `acceptance` is unknown.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxcftp import mcmc
        >>> step = mcmc.random_walk(lambda x: -jnp.sum(x**2), width=0.8)
        >>> mcmc.run(step, jnp.zeros((10, 2)), 0, 100).shape
        (10, 100, 2)
    """
    if not is_traced(width) and not np.all(np.isfinite(width) & (np.asarray(width) > 0)):
        raise ValueError(f"width must be positive and finite, not {width}")
    # A float width with an integer state is refused: most likely a start of 0 was meant as 0.0.
    move = _real_move if jnp.issubdtype(jnp.asarray(width).dtype, jnp.floating) else _move
    propose = Partial(move, jnp.asarray(width, float))
    return metropolis_hastings(log_target, propose, acceptance=acceptance)


def gibbs(
    conditionals: Sequence[Step], *, scan: str = "random", weights: ArrayLike | None = None
) -> Step:
    """Build a Gibbs step, which redraws one block of the state at a time, given the rest.

    Args:
        conditionals: For each coordinate or block, a function `step(state, key)` that redraws it
            from its conditional law and returns the whole state. `conditional` builds one for
            entries that take finitely many values.
        scan: `"random"` applies one random conditional in each step. `"systematic"` applies them
            all, in order.
        weights: The relative probability with which a random scan picks each conditional. By
            default they are equal.

    Returns:
        A pure function `step(state, key)` that returns the next state.

    Raises:
        TypeError: If `conditionals` is not a list of functions.
        ValueError: If `conditionals` is empty, `scan` is unknown, or `weights` is not one positive
            number for each conditional of a random scan.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxcftp import mcmc
        >>> def log_target(x):
        ...     return 0.5 * x[0] * x[1] - x[1] * x[2]
        >>> step = mcmc.gibbs([mcmc.conditional(log_target, b, (-1, 1)) for b in ([0, 1], 2)])
        >>> mcmc.run(step, jnp.ones((10, 3), int), 0, 100).shape
        (10, 100, 3)

    References:
        Geman and Geman (1984), IEEE Transactions on Pattern Analysis and Machine Intelligence 6,
        721.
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
    """Build a heat-bath update, which redraws some entries of an array given all the others.

    The update evaluates the target at every setting of the block, and draws one in proportion to
    its density. If no setting has a positive density, all are equally likely.

    Args:
        log_target: A JAX function that gives the log density of one state, up to a constant. It may
            return `-inf`.
        block: An index into the flattened state, or a list of different indices to redraw together.
        values: The values that each entry of the block can take.

    Returns:
        A pure function `step(state, key)` that returns the next state. Pass a list of these to
        `gibbs`.

    Raises:
        TypeError: If `log_target` is not a function. The step itself raises it if `values` do not
            fit the state's dtype.
        ValueError: If `block` is not valid, or has no settings or more than 65,536.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxcftp import mcmc
        >>> def log_target(x):  # The two entries must be equal.
        ...     return jnp.where(x[0] == x[1], 0.0, -jnp.inf)
        >>> step = mcmc.conditional(log_target, 0, values=[0, 1, 2])
        >>> mcmc.run(step, [[0, 2]], 0, steps=1).tolist()
        [[[2, 2]]]
    """
    sites, options = np.atleast_1d(block), np.ravel(values)
    if sites.dtype.kind not in "iu" or len(set(sites.tolist())) != sites.size or sites.min() < 0:
        raise ValueError(f"block must be an index or a list of different ones, not {block!r}")
    if not 0 < len(options) ** len(sites) <= _MOST_CHOICES:
        raise ValueError(
            f"a block of {len(sites)} entries with {len(options)} values has too many or too few "
            f"settings to try; there must be between 1 and {_MOST_CHOICES:,}"
        )
    choices = np.array(list(itertools.product(options, repeat=len(sites))))
    extent = int(sites.max()), choices.min().item(), choices.max().item()
    return _Conditional(as_function("log_target", log_target), sites, choices, extent)


def selection(count: int, scan: str, weights: ArrayLike | None) -> np.ndarray:
    """Check the arguments of a scan, and return the probability of each of `count` blocks."""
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
    log_target: LogDensity,
    propose: Step,
    log_proposal: LogProposal | None,
    barker: bool | Array,
    x: PyTree,
    key: Array,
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
    """The step that `conditional` returns."""

    log_target: LogDensity
    sites: Numbers  # int[block size], indices into the flattened state
    choices: Numbers  # [settings, block size]
    # The greatest index in the block, then the least and the greatest value.
    extent: tuple[int, float, float] = dataclasses.field(metadata=STATIC)

    def __call__(self, x: Array, key: Array) -> Array:
        x, choices, (last, *ends) = jnp.asarray(x), jnp.asarray(self.choices), self.extent
        if x.size <= last:
            raise ValueError(f"block names entry {last}, but the state has only {x.size}")
        exact = choices.dtype.kind != "f" and (np.array(ends).astype(x.dtype) == ends).all()
        if not (exact or jnp.issubdtype(x.dtype, jnp.floating)):
            raise TypeError(f"values from {ends[0]} to {ends[1]} do not fit a state of {x.dtype}")

        def with_block(choice: Array) -> Array:
            return x.ravel().at[self.sites].set(choice.astype(x.dtype)).reshape(x.shape)

        @jax.vmap
        def log_target_of(choice: Array) -> Array:
            return log_value("log_target", self.log_target(with_block(choice)))

        if is_bounding() and 1 < len(choices) <= _MOST_COMPARED:
            return with_block(
                jnp.clip(choices[_drawn_in_pairs(log_target_of, choices, key)], *ends)
            )
        logs = _usable(log_target_of(choices))
        return with_block(choices[jax.random.categorical(key, logs, mode="high")])


def _usable(logs: Array) -> Array:
    """Treat NaN as -inf, and make all the choices equally likely if none is possible."""
    logs = jnp.where(jnp.isnan(logs), -np.inf, logs)
    return jnp.where((logs == -np.inf).all(), 0, logs)


def _drawn_in_pairs(log_target_of: Callable[[Array], Array], choices: Array, key: Array) -> Array:
    """Make the same draw as `jax.random.categorical`, in a form that can coalesce under `Bounded`.

    The draw is the choice with the greatest log target plus Gumbel noise. That winner lies between
    the first and the last choice that no other clearly beats, so clipping it to that range changes
    nothing for a single state. But `Bounded` runs the step on intervals, and there the range is
    tighter. It comes from differences of log targets, in which `Bounded` can cancel the terms that
    do not involve this block.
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

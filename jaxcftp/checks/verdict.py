"""Test any sampler or MCMC step by comparing its output with exact samples.

`measures` evaluates the statistics, `contrasts` tests each of them, and `report` holds the result.
Here `ours` means the samples under test, and `theirs` the exact samples.
"""

import math
import warnings
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxcftp.checks import contrasts, measures, rare
from jaxcftp.checks.autocorrelation import effective_size, warn_if_autocorrelated
from jaxcftp.checks.contrasts import Statistic
from jaxcftp.checks.fit import between_rows
from jaxcftp.checks.measures import Functions, Measured, as_states, count_of
from jaxcftp.checks.report import Comparison
from jaxcftp.core.arguments import as_function, whole
from jaxcftp.core.kernel import Coupling
from jaxcftp.core.keys import as_key
from jaxcftp.core.result import Result
from jaxcftp.core.types import KeyLike, PyTree
from jaxcftp.driver.calls import sample
from jaxcftp.mcmc.forward import run

# The exact samples use the key XOR this mask, in case the user's samples came from the same key.
_KEY_MASK = np.uint32(0x85EBCA6B)
_FEWEST_SAMPLES = 8  # Fewer samples cannot be compared at all.
_PLENTY = 10_000  # More exact samples than this add little power.
# Chains can be judged once every statistic has this effective sample size.
_ENOUGH = 100
# With many chains, the spread between them shows the error of a slow statistic directly. Then only
# one statistic must reach `_ENOUGH`, and the others must reach `_ENOUGH_OF_MANY`.
_MANY_CHAINS, _ENOUGH_OF_MANY = 10, 16
_SURE_SIGMAS = 8  # A correlation of this many standard errors is not due to chance.


def compare(
    samples: PyTree | Result,
    reference: Coupling | PyTree | Result,
    key: KeyLike = 0,
    *,
    statistics: Functions | None = None,
    chains: bool = False,
) -> Comparison:
    """Test whether samples have a model's law, by comparing them with exact samples.

    The model may be of any size. Several statistics are compared in mean, spread and quantiles, and
    one conservative p-value covers them all. Most built-in models supply their own statistics. For
    spins they include the energy, the magnetization, single sites and neighbouring pairs.
    Otherwise, generic summaries of the arrays are used.

    Unless you give `statistics`, independent samples are also tested for states that repeat too
    often. If samples that should be independent seem autocorrelated, you get a `RuntimeWarning`.

    Args:
        samples: Independent states, as an array with one state in each row, a pytree of such
            arrays, or a `Result`.
        reference: A model, or exact samples that are independent of `samples`. A model is sampled
            twice as often as there are `samples`, up to 10,000 times, but at least once for each
            independent sample.
        key: A JAX key or an int seed, for the exact samples. It may be the key that made `samples`,
            because a different key is derived from it.
        statistics: A mapping from names to functions of one state, each of which returns a number
            or an array. They replace the default statistics.
        chains: Whether `samples` has shape [chains, steps, ...] and holds the paths of Markov
            chains, after any burn-in. The test then allows for autocorrelation.

    Returns:
        A `Comparison`. If the chains are too short to judge, its `p_value` is NaN and you get a
        `RuntimeWarning`.

    Raises:
        TypeError: If the model comes before the samples, or `statistics` does not hold functions.
        ValueError: If there are fewer than 8 samples, their shape differs from the reference's,
            they hold values that the model does not use, or a statistic is not finite.

    Example:
        >>> import jaxcftp
        >>> model = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), beta=0.3)
        >>> too_cold = jaxcftp.sample(jaxcftp.Ising(model.graph, beta=0.33), 0, 2000)
        >>> comparison = jaxcftp.checks.compare(too_cold, model)
        >>> comparison.p_value < 1e-6, comparison.worst
        (True, 'energy')
    """
    if isinstance(samples, Coupling):
        raise TypeError("the samples come first, and then the model or its exact samples")
    ours, paths = as_states("samples", samples, 2 if chains else 1), 0
    if chains:
        paths = count_of(ours)
        ours = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), ours)
    count, model = count_of(ours), reference if isinstance(reference, Coupling) else None
    if count < _FEWEST_SAMPLES:
        raise ValueError(f"{count} samples are too few to compare; for one chain, pass path[None]")
    measures.require_values(model, ours, "samples")
    if model is None:
        theirs = as_states("reference", reference)
    else:
        wanted = min(2 * count, _PLENTY) if chains else max(min(2 * count, _PLENTY), count)
        theirs = _exact_samples(model, key, wanted)
    _require_alike(ours, theirs, chains)
    a, b = measures.measured(ours, theirs, model, statistics)  # Ours, then the exact ones.
    impossible = measures.impossible(model, ours)
    if chains:
        return _of_chains(a, b, paths, impossible)

    series = [x if x.ndim == 1 else x.reshape(count, -1).sum(1) for x in a.values()]
    warn_if_autocorrelated("samples", series)
    found = {
        name: contrasts.compared(a[name], b[name], contrasts.of_independent, count) for name in a
    }
    if statistics is None:
        found["repeated states"] = _repeats(ours, theirs)
    return _combined(found, a, b, impossible)


def check_invariance(
    step: Callable[[PyTree, Array], PyTree],
    model: Coupling,
    key: KeyLike = 0,
    n: int = 4096,
    *,
    steps: int = 8,
    statistics: Functions | None = None,
) -> Comparison:
    """Test whether an MCMC step leaves a model's law invariant.

    The step is applied to exact samples, and each statistic is compared before and after. A correct
    step keeps exact samples exact, however slowly it mixes. So the test needs no burn-in, which
    makes it a good unit test. It cannot tell whether the chain is irreducible. If the step changes
    no state at all, you get a `RuntimeWarning`.

    Args:
        step: A pure JAX function `step(state, key)` that returns the next state.
        model: The model whose law the step should preserve.
        key: A JAX key or an int seed, for the exact samples and for the steps.
        n: The number of exact samples to start from, which must be at least 8.
        steps: The number of steps from each sample. More steps let a small error build up.
        statistics: A mapping from names to functions of one state, each of which returns a number
            or an array. They replace the default statistics.

    Returns:
        A `Comparison` of the states after the steps with the same samples before them.

    Raises:
        TypeError: If the model comes before the step, or `step` is not a function.
        ValueError: If the step gives values that the model does not use, or a statistic is not
            finite.

    Example:
        >>> import jax, jaxcftp
        >>> model = jaxcftp.Ising(jaxcftp.grid((8, 8), periodic=True), beta=0.3)
        >>> def flip_all(x, key):
        ...     return jax.numpy.where(jax.random.bernoulli(key), x, -x)
        >>> jaxcftp.checks.check_invariance(flip_all, model).p_value > 1e-4
        True

    References:
        Gandy and Scott (2020), "Unit testing for MCMC and other Monte Carlo methods",
        arXiv:2001.06465.
    """
    if isinstance(step, Coupling):
        raise TypeError("the step comes first, and then the model")
    steps, traceable = whole("steps", steps, 1), as_function("step", step)
    before = _exact_samples(model, key, whole("n", n, _FEWEST_SAMPLES))
    # The samples take the types that the step gives, such as int32 in place of int8.
    one = jax.tree.map(lambda x: x[0], before)
    try:
        returned = jax.eval_shape(lambda: step(jax.tree.map(jax.numpy.asarray, one), as_key(key)))
    except TypeError as error:
        error.add_note(
            "check_invariance calls step(state, key) with traced arrays, so the step must be "
            "written in JAX. To test any other sampler, give its output to checks.compare."
        )
        raise
    starts = before
    structures: list[object] = [jax.tree.structure(returned), jax.tree.structure(before)]
    if structures[0] == structures[1]:
        starts = jax.tree.map(lambda x, kind: x.astype(kind.dtype), before, returned)
    after = jax.tree.map(lambda x: x[:, 0], run(traceable, starts, key, steps, thin=steps))
    measures.require_values(model, after, "a state after the steps")
    pairs = zip(jax.tree.leaves(starts), jax.tree.leaves(after), strict=True)
    if all(np.array_equal(x, y, equal_nan=True) for x, y in pairs):
        message = f"no state changed in {steps} steps, so the test says nothing about the step"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    a, b = measures.measured(after, before, model, statistics)
    found = {name: contrasts.compared(a[name], b[name], contrasts.of_pairs, n) for name in a}
    return _combined(found, a, b, measures.impossible(model, after))


def _exact_samples(model: Coupling, key: KeyLike, n: int) -> PyTree:
    key = as_key(key)
    words = jax.random.key_data(key) ^ _KEY_MASK
    return sample(model, jax.random.wrap_key_data(words, impl=jax.random.key_impl(key)), n).samples


def _require_alike(ours: PyTree, theirs: PyTree, chains: bool) -> None:
    """Raise ValueError unless the states of the two sets have the same structure and shapes."""

    def shapes(states: PyTree) -> PyTree:
        return jax.tree.map(lambda x: str(x.shape[1:]), states)

    def unpadded(x: np.ndarray) -> str:
        """Patterns of points may have different numbers of spare rows."""
        return str((x.ndim, x.shape[2:] if is_padded else x.shape[1:]))

    is_padded = measures.are_patterns(theirs)
    if jax.tree.map(unpadded, ours) != jax.tree.map(unpadded, theirs):
        hint = "If your array is [chains, steps, ...], use chains=True"
        if chains:
            hint = "The first two axes must be chains and steps, so pass one chain as path[None]"
        raise ValueError(
            f"a sample has shape {shapes(ours)}, but an exact one has shape {shapes(theirs)}. "
            f"{hint}. If your states are flattened, reshape them"
        )


def _repeats(ours: PyTree, theirs: PyTree) -> Statistic:
    """Test whether states recur more in one set. The reported mean is the share of repeats."""
    first, second = np.split(measures.identities(ours, theirs), [count_of(ours)])
    totals = np.bincount(np.append(first, second))
    p_value = rare.confined(np.bincount(first, minlength=len(totals)), totals)
    if totals[totals > 1].sum() >= totals.sum() / 2 and len(first) >= _ENOUGH:
        # Two columns make `between_rows` treat the labels as states, and not as ordered numbers.
        a, b = (np.stack([x, x], axis=1) for x in (first, second))
        p_value = 2 * min(p_value, between_rows(a, b, may_refuse=False).p_value)
    shares = [1 - len(np.unique(x[: len(first)])) / len(x[: len(first)]) for x in (first, second)]
    return Statistic(
        min(p_value, 1), shares[0], shares[1], math.nan, "distribution", (), len(first)
    )


def _of_chains(a: Measured, b: Measured, paths: int, impossible: int) -> Comparison:
    """Compare the statistics `a` of `paths` Markov chains with those, `b`, of exact samples."""
    totals = {name: x.reshape(len(x), -1).sum(1, dtype=float) for name, x in a.items()}
    count = len(next(iter(totals.values())))
    if paths > 1 and _are_consecutive(totals, paths):
        warnings.warn(
            f"each of the {paths:,} chains is correlated with the next, so the verdict may be "
            "wrong. If your array is [steps, chains, ...], pass samples.swapaxes(0, 1)",
            RuntimeWarning,
            stacklevel=3,
        )
    sizes = {name: effective_size(x.reshape(paths, -1)) for name, x in totals.items()}
    varying = [min(size, count) for size in sizes.values() if not math.isnan(size)] or [paths]
    least, found = min(varying), {}
    for name, size in sizes.items():
        # One entry of an array may be as slow as the slowest statistic, though their sum is not.
        size = least if math.isnan(size) or a[name].ndim > 1 else min(size, count)
        found[name] = contrasts.compared(
            a[name], b[name], contrasts.of_chains(paths, count / size), size
        )
    are_many = paths >= _MANY_CHAINS and least >= _ENOUGH_OF_MANY and max(varying) >= _ENOUGH
    result = _combined(found, a, b, impossible, too_short=least < _ENOUGH and not are_many)
    if result.too_short:
        warnings.warn(result.verdict, RuntimeWarning, stacklevel=3)
    return result


def _are_consecutive(totals: Measured, paths: int) -> bool:
    """Whether, for some statistic, each chain is unmistakably like the next one."""
    for values in totals.values():
        means = values.reshape(paths, -1).mean(1)
        centred = means - means.mean()
        # For independent chains, the lag-1 correlation has a standard error of 1 / √paths.
        if centred[1:] @ centred[:-1] > _SURE_SIGMAS / math.sqrt(paths) * (centred @ centred):
            return True
    return False


def _combined(
    found: dict[str, Statistic], a: Measured, b: Measured, impossible: int, too_short: bool = False
) -> Comparison:
    """Combine the statistics by a Bonferroni correction, which holds under any dependence."""
    p_value = min(1.0, len(found) * min(x.p_value for x in found.values()))
    too_short = too_short and not impossible
    if too_short:
        p_value = math.nan
        found = {name: x._replace(p_value=math.nan) for name, x in found.items()}
    return Comparison(
        p_value=0.0 if impossible else p_value,
        statistics=found,
        effective_size=min(x.effective_size for x in found.values()),
        too_short=too_short,
        impossible=impossible,
        values={name: (a[name], b[name]) for name in found if name in a and a[name].ndim == 1},
    )

"""Evaluate the statistics that `compare` and `check_invariance` test.

The statistics are the user's if any were given, and otherwise the model's own. Failing both, they
are generic summaries that suit any array.
"""

import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxcftp.core.protocols import HasLogWeight, HasStatistics, HasValues
from jaxcftp.core.result import samples_of
from jaxcftp.core.types import PyTree

Functions = Mapping[str, Callable[[PyTree], ArrayLike]]
Measured = dict[str, np.ndarray]  # Each statistic's name, and its values as [states, ...].
_ENTRIES_AT_ONCE = 2**22  # States are processed in batches of about this many entries.
_MOST_VALUES_SHOWN = 8  # An error message gives more values than this as a range.


def as_states(name: str, given: object, axes: int = 1) -> PyTree:
    """Convert an argument to a pytree of NumPy arrays whose first `axes` axes index states."""

    def is_array(node: object) -> bool:
        return isinstance(node, list) and not any(isinstance(x, dict) for x in node)

    states = jax.tree.map(np.asarray, samples_of(given), is_leaf=is_array)
    leaves = jax.tree.leaves(states)
    counts = {x.shape[:axes] for x in leaves}
    are_numbers = all(x.dtype.kind in "biuf" and x.ndim >= axes and x.size for x in leaves)
    if len(counts) != 1 or not are_numbers:
        form = "[chains, steps, ...]" if axes == 2 else "[samples, ...]"
        raise ValueError(f"{name} must be an array of numbers {form}, or a pytree of such arrays")
    return states


def count_of(states: PyTree) -> int:
    return len(jax.tree.leaves(states)[0])


def require_values(model: object, states: PyTree, name: str) -> None:
    """Raise ValueError if the states hold a value that the model does not use."""
    if not isinstance(model, HasValues):
        return
    values = model.allowed_values()
    for part in _parts(states):
        if len(stray := part[~np.isin(part, values)]):
            is_short = len(values) <= _MOST_VALUES_SHOWN
            shown = values.tolist() if is_short else f"{values[0]} to {values[-1]}"
            raise ValueError(
                f"{name} has the value {stray[0].item()!r}, but this model's values are {shown}. "
                "Recode the states; for example, 2 * x - 1 turns 0 and 1 into -1 and 1"
            )


def impossible(model: object, states: PyTree) -> int:
    """How many of the states have probability 0."""
    if not isinstance(model, HasLogWeight):
        return 0
    return sum(int(np.sum(~(model.log_weight(part) > -np.inf))) for part in _parts(states))


def are_patterns(states: PyTree) -> bool:
    """Whether the states are point patterns, which are padded at the end with rows of NaN."""
    return all(x.ndim == 3 and np.isnan(x[:, -1]).any() for x in jax.tree.leaves(states))


def measured(
    ours: PyTree, exact: PyTree, model: object, functions: Functions | None
) -> tuple[Measured, Measured]:
    """The statistics of the samples under test, and those of the exact samples."""
    measure: Callable[[PyTree], Measured] = functools.partial(_of_any_arrays, are_patterns(exact))
    if functions is not None:
        if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
            raise TypeError(
                "statistics must map names to functions of a state, like {'sum': jnp.sum}"
            )
        measure = functools.partial(_of_functions, functions)
    elif isinstance(model, HasStatistics):
        measure = model.statistics
    return _in_parts(measure, ours), _in_parts(measure, exact)


def _in_parts(measure: Callable[[PyTree], Measured], states: PyTree) -> Measured:
    parts = [measure(part) for part in _parts(states)]
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    if not found:
        raise ValueError("there are no statistics to compare; give at least one")
    for name, values in found.items():
        if not np.isfinite(values).all():
            raise ValueError(
                f"the statistic {name!r} is not finite for some states. If the states are right, "
                "give statistics= that are finite"
            )
    return found


def _parts(states: PyTree) -> Iterator[PyTree]:
    """Split the states into batches, to bound the memory that a statistic needs."""
    entries = sum(x[0].size for x in jax.tree.leaves(states))
    rows = max(1, _ENTRIES_AT_ONCE // max(entries, 1))
    for first in range(0, count_of(states), rows):
        yield jax.tree.map(lambda x, first=first: x[first : first + rows], states)


def _of_functions(functions: Functions, states: PyTree) -> Measured:
    def at_each(function: Callable[[PyTree], ArrayLike]) -> np.ndarray:
        try:
            return np.asarray(jax.vmap(function)(states))
        except TypeError:  # It is written in NumPy or plain Python, which JAX cannot trace.
            rows = (jax.tree.map(lambda x, i=i: x[i], states) for i in range(count_of(states)))
            return np.array([function(state) for state in rows])

    return {str(name): at_each(function) for name, function in functions.items()}


def _of_any_arrays(is_padded: bool, states: PyTree) -> Measured:
    """Generic statistics, for states that come with none of their own.

    If `is_padded`, the states are point patterns. The order of their points means nothing, so only
    counts and sums are taken.
    """
    found = {}
    for path, leaf in jax.tree.leaves_with_path(states):
        prefix = f"{jax.tree_util.keystr(path, simple=True, separator='.')} ".lstrip()
        if leaf[0].size == 1:
            found[f"{prefix}value"] = leaf.reshape(len(leaf))
            continue
        axes, x = tuple(range(1, leaf.ndim)), np.nan_to_num(leaf.astype(float), posinf=0, neginf=0)
        if is_padded:
            found[f"{prefix}count"] = np.isfinite(leaf[..., 0]).sum(1)
            found[f"{prefix}sums"], found[f"{prefix}sums of squares"] = x.sum(1), (x * x).sum(1)
            continue
        found[f"{prefix}mean"], found[f"{prefix}mean square"] = x.mean(axes), (x * x).mean(axes)
        rolled = np.array([np.roll(x, 1, axis) for axis in axes if x.shape[axis] > 1])
        found[f"{prefix}neighbours' product"] = (x * rolled).sum(0).mean(axes)
        found[f"{prefix}equal neighbours"] = (x == rolled).sum(0).mean(axes)
        found[f"{prefix}entries"] = leaf
    return found


def identities(*sets: PyTree) -> np.ndarray:
    """An int label for each state of all the sets, in order. Equal states get the same label."""
    numbers: dict[bytes, int] = {}
    found = []
    for states in sets:
        for part in _parts(states):
            # Adding 0.0 turns -0.0 into 0.0, so that equal states have equal bytes.
            leaves = [x.reshape(len(x), -1).astype(float) + 0.0 for x in jax.tree.leaves(part)]
            for row in np.hstack(leaves):
                digest = hashlib.blake2b(row[~np.isnan(row)].tobytes(), digest_size=16).digest()
                found.append(numbers.setdefault(digest, len(numbers)))
    return np.array(found)

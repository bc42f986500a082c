"""Copies of a model's arguments and arrays, which reveal whether the model was later edited.

A user may change a model's NumPy array in place. Comparing it with a snapshot tells `model.built`
when to rebuild the tables, and tells `dataclasses.replace` whether an original argument still
holds.
"""

import copy
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxcftp.core.pytree import NUMBERS, is_traced
from jaxcftp.core.types import PyTree


class Original(NamedTuple):
    """An argument as the user gave it, and the arrays that the model made of it."""

    argument: object
    arrays: PyTree

    @classmethod
    def of(cls, argument: object, arrays: PyTree) -> "Original":
        return cls(_private_copy(argument), snapshot(arrays))

    def still_describes(self, arrays: PyTree) -> bool:
        """Whether the arrays are unedited. Rounding them for a device does not count as an edit."""
        return is_unchanged(arrays, self.arrays, allow_rounding=True)


def snapshot(tree: PyTree) -> PyTree:
    """Copy the NumPy leaves of a pytree, so that later edits in place do not affect the result."""

    def copied(leaf: object) -> object:
        return leaf.copy() if isinstance(leaf, np.ndarray) else leaf

    return jax.tree.map(copied, tree)


def is_unchanged(tree: PyTree, earlier: PyTree, allow_rounding: bool = False) -> bool:
    """Whether `tree` has the values of an `earlier` snapshot. A tracer equals only itself."""
    leaves, structure = jax.tree.flatten(tree)
    earlier_leaves, earlier_structure = jax.tree.flatten(earlier)
    if structure != earlier_structure:  # type: ignore[operator]
        return False
    for leaf, before in zip(leaves, earlier_leaves, strict=True):
        if leaf is before:
            continue
        if not isinstance(leaf, NUMBERS) or is_traced(leaf, before):
            return False
        if allow_rounding and getattr(leaf, "dtype", None) == np.float32:
            with np.errstate(over="ignore"):
                before = np.asarray(before, np.float32)
        if not np.array_equal(leaf, before, equal_nan=True):
            return False
    return True


def _private_copy(argument: object) -> object:
    """Copy an argument, but not the keys of a mapping, since a label may compare by identity."""
    if isinstance(argument, jax.Array):
        return argument
    if isinstance(argument, Mapping):
        return {label: _private_copy(value) for label, value in argument.items()}
    if isinstance(argument, list | tuple):
        return [_private_copy(entry) for entry in argument]
    return copy.copy(argument)  # NumPy and pandas copy their data.

"""Helpers that make frozen dataclasses into pytrees, and carry a user's functions inside them."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxcftp.core.types import PyTree

T = TypeVar("T")
STATIC = {"static": True}  # Metadata for a field that is part of the program, not an input to it.
NUMBERS = jax.Array | np.ndarray | np.generic | int | float | complex
KEPT = 32  # The number of entries in each cache of compiled code.


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass, and a pytree whose leaves are the fields not marked STATIC."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def assign(node: object, **fields: object) -> None:
    """Set fields of a frozen dataclass while it is being built."""
    vars(node).update(fields)


def is_traced(*trees: PyTree) -> bool:
    """Return whether any leaf is a JAX tracer, whose value is not known yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Opaque:
    """A function or object that JAX cannot look into, as a pytree with no leaves."""

    content: Any

    def __call__(self, *args: Any) -> Any:
        return self.content(*args)

    def __repr__(self) -> str:
        return repr(self.content)

    def __hash__(self) -> int:
        return hash(self.content) if inspect.ismethod(self.content) else id(self.content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and (
            self.content is other.content
            or (inspect.ismethod(self.content) and self.content == other.content)
        )


def capture(tree: PyTree) -> PyTree:
    """Wrap every leaf that is not a number in `Opaque`, so that the tree can be passed to `jit`."""

    def captured(leaf: object) -> PyTree:
        if isinstance(leaf, NUMBERS):
            return leaf
        if inspect.ismethod(leaf) and not jax.tree_util.all_leaves([leaf.__self__]):
            # So that `observe=model.energy` takes the model's parameters as inputs.
            return jax.tree_util.Partial(leaf.__func__, jax.tree.map(captured, leaf.__self__))
        return Opaque(leaf)

    return jax.tree.map(captured, tree)


def release(tree: PyTree) -> PyTree:
    """Undo `capture`."""

    def is_opaque(node: object) -> bool:
        return isinstance(node, Opaque)

    return jax.tree.map(lambda x: x.content if is_opaque(x) else x, tree, is_leaf=is_opaque)


def bounded_jit(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`, but keep compiled code for only the last `KEPT` structures of argument."""

    @functools.lru_cache(maxsize=KEPT)
    def compiled(structure: jax.tree_util.PyTreeDef) -> Callable[..., T]:
        def flat(*leaves: object) -> T:
            return function(*jax.tree.unflatten(structure, leaves))

        flat.__name__ = function.__name__
        return jax.jit(flat)

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        leaves, structure = jax.tree.flatten(args)
        return compiled(structure)(*leaves)

    return call

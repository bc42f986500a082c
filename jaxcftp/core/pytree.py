"""Frozen dataclasses as pytrees, and users' functions and objects carried inside them."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")
PyTree = Any
STATIC = {"static": True}  # field metadata: part of the program, not an input to it
UNLESS_TRACED = {"static": True, "leaf if traced": True}
NUMBERS = jax.Array | np.ndarray | np.generic | int | float | complex
KEPT = 32  # kinds of argument for which one function keeps compiled code
_MOVED = "a leaf"


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree. JAX rebuilds it without checking it again.

    A field that the class makes a property is derived, and so no part of the pytree. A method
    `_flattening`, if there is one, returns static fields to use in place of those stored.
    """
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = [f for f in dataclasses.fields(made) if not isinstance(f.default, property)]
    static = [f.name for f in fields if f.metadata.get("static")]
    either = [f.name for f in fields if f.metadata.get("leaf if traced")]
    leaves = [f.name for f in fields if f.name not in static] + either

    def flatten(node: Any) -> tuple[list[tuple[Any, Any]], Hashable]:
        stored = vars(node) | node._flattening() if hasattr(cls, "_flattening") else vars(node)
        # A field that was a leaf stays one, whatever JAX puts in its place.
        moved = [x for x in either if x in stored.get("_moved", ()) or is_traced(stored[x])]
        kept = {x: None for x in either if x not in moved}
        children = [(jax.tree_util.GetAttrKey(x), kept.get(x, stored[x])) for x in leaves]
        fixed = (_MOVED if x in moved else stored.get(x) for x in static)
        return children, tuple(_ByValue(x) if isinstance(x, np.ndarray) else x for x in fixed)

    def unflatten(fixed: Any, children: Any) -> T:
        node = object.__new__(cls)
        fixed = (x.array if isinstance(x, _ByValue) else x for x in fixed)
        stored = dict(zip(static, fixed, strict=True))
        given = dict(zip(leaves, children, strict=True))
        moved = [x for x in either if stored[x] is _MOVED or given[x] is not None]
        assign(node, **given | stored | {x: given[x] for x in moved})
        assign(node, **({"_moved": moved} if moved else {}))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def assign(node: object, **fields: Any) -> None:
    """Set fields of a frozen dataclass while it is being built."""
    vars(node).update(fields)


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


@dataclasses.dataclass(frozen=True, eq=False)
class _ByValue:
    """A static array, which must be read-only."""

    array: np.ndarray

    def __hash__(self) -> int:
        return hash(self.array.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByValue) and (
            self.array is other.array or np.array_equal(self.array, other.array, equal_nan=True)
        )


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
    """The same thing, with only numbers for leaves."""

    def of(leaf: Any) -> PyTree:
        if isinstance(leaf, NUMBERS):
            return leaf
        if inspect.ismethod(leaf) and not jax.tree_util.all_leaves([leaf.__self__]):
            # So that `observe=model.energy` takes the model's parameters as inputs.
            return jax.tree_util.Partial(leaf.__func__, jax.tree.map(of, leaf.__self__))
        return Opaque(leaf)

    return jax.tree.map(of, tree)


def release(tree: PyTree) -> PyTree:
    """Undo `capture`."""

    def is_opaque(node: Any) -> bool:
        return isinstance(node, Opaque)

    return jax.tree.map(lambda x: x.content if is_opaque(x) else x, tree, is_leaf=is_opaque)


def bounded_jit(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, which lets go of the code for all but the last few structures of argument."""

    @functools.lru_cache(maxsize=KEPT)
    def compiled(structure: Any) -> Callable[..., T]:
        def flat(*leaves: Any) -> T:
            return function(*jax.tree.unflatten(structure, leaves))

        flat.__name__ = function.__name__
        return jax.jit(flat)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        return compiled(structure)(*leaves)

    return call

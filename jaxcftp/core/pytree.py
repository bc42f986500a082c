"""Frozen dataclasses as pytrees, and users' functions and objects carried inside them."""

import dataclasses
import inspect
import weakref
from collections.abc import Hashable, Iterator
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxcftp.core.fingerprint import Fingerprint, fingerprint, is_library, is_ours

T = TypeVar("T")
PyTree = Any
STATIC = {"static": True}  # field metadata: part of the program, not an input to it
_digests: weakref.WeakKeyDictionary[Any, bytes] = weakref.WeakKeyDictionary()  # of functions


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree. JAX rebuilds it without checking it again."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(made)
    static = [f.name for f in fields if f.metadata.get("static")]
    leaves = [f.name for f in fields if f.name not in static]

    def flatten(node: T) -> tuple[list[tuple[Any, Any]], Hashable]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
        return children, tuple(getattr(node, name) for name in static)

    def unflatten(fixed: Any, children: Any) -> T:
        node = object.__new__(cls)
        assign(node, **dict(zip(static + leaves, (*fixed, *children), strict=True)))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def assign(node: object, **fields: Any) -> None:
    """Set fields of a frozen dataclass while it is being built."""
    vars(node).update(fields)


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


@dataclasses.dataclass(frozen=True)
class _Seen:
    content: Any = dataclasses.field(compare=False)
    fingerprint: Hashable
    pinned: bool


@jax.tree_util.register_pytree_node_class
class Opaque:
    """A function or object that JAX cannot look into: a pytree of no leaves but a fingerprint."""

    def __init__(self, content: Any, pinned: _Seen | None = None) -> None:
        self.content, self._pinned = content, pinned

    def __call__(self, *args: Any) -> Any:
        return self.content(*args)

    def tree_flatten(self) -> tuple[tuple[()], _Seen]:
        return (), self._pinned or _Seen(self.content, fingerprint(self.content), False)

    @classmethod
    def tree_unflatten(cls, seen: _Seen, _: Any) -> "Opaque":
        return cls(seen.content, seen if seen.pinned else None)


@pytree
class _WithCode:
    """A pytree with code that is no leaf of it: a `Partial`'s function, or a class's methods."""

    content: PyTree
    code: Opaque

    def __call__(self, *args: Any) -> Any:
        return self.content(*args)


def capture(tree: PyTree) -> PyTree:
    """The same thing, fit to be an argument of `jit`."""

    def of(leaf: Any) -> PyTree:
        if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
            return leaf
        if inspect.ismethod(leaf) and not jax.tree_util.all_leaves([leaf.__self__]):
            # So that `observe=model.energy` takes the model's parameters as inputs.
            return jax.tree_util.Partial(leaf.__func__, jax.tree.map(of, leaf.__self__))
        return Opaque(leaf)

    tree = jax.tree.map(of, tree)
    code = tuple(_code_in(jax.tree.structure(tree)))
    return _WithCode(tree, Opaque(code)) if code else tree


def release(tree: PyTree) -> PyTree:
    """Undo `capture`."""
    tree = tree.content if isinstance(tree, _WithCode) else tree
    return jax.tree.map(lambda x: x.content if _is_opaque(x) else x, tree, is_leaf=_is_opaque)


def pin(tree: PyTree, salt: Hashable = None) -> PyTree:
    """The same captured thing, with its fingerprints taken now and not at each call.

    With a new `salt`, no earlier trace of the user's code is reused.
    """

    def of(x: Any) -> Any:
        if not _is_opaque(x):
            return x
        found = fingerprint(x.content)
        _forget_if_changed(found)
        return Opaque(x.content, _Seen(x.content, (found, salt), True))

    return jax.tree.map(of, tree, is_leaf=_is_opaque)


def _forget_if_changed(found: Fingerprint) -> None:
    """JAX keeps its own trace of a function given to `scan` or `jit`, and drops all or none."""
    functions = {x: digest for x, digest in found.functions.items() if not is_library(x)}
    if any(_digests.get(x, digest) != digest for x, digest in functions.items()):
        jax.clear_caches()
    _digests.update(functions)


def _is_opaque(node: Any) -> bool:
    return isinstance(node, Opaque)


def _code_in(structure: Any) -> Iterator[Any]:
    if (node := structure.node_data()) is None or node[0] is _WithCode:
        return
    kind, static = node
    if not is_library(kind):
        yield kind
    for x in () if is_ours(kind) else jax.tree.leaves(static):
        if callable(x) and not is_ours(x):
            yield x
        elif not is_library(type(x)):  # JAX compares it with itself, and so misses a change
            yield type(x), getattr(x, "__dict__", None)
    for child in structure.children():
        yield from _code_in(child)

"""Frozen dataclasses as pytrees, and users' functions and objects carried inside them."""

import dataclasses
import dis
import functools
import hashlib
import inspect
from collections.abc import Hashable
from types import CodeType
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")
PyTree = Any
STATIC = {"static": True}  # field metadata: part of the program, not an input to it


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


@jax.tree_util.register_pytree_node_class
class Opaque:
    """A function or object that JAX cannot look into, as a pytree with no leaves.

    Compiled code is reused while the object is the same and so are the numbers and arrays that
    it reads. A loop over a global `beta` would otherwise sample the first law again and again.
    """

    def __init__(self, content: Any) -> None:
        self.content = content

    def __call__(self, *args: Any) -> Any:
        return self.content(*args)

    def tree_flatten(self) -> tuple[tuple[()], "_Identity"]:
        return (), _Identity(self.content, _fingerprint(self.content, set()))

    @classmethod
    def tree_unflatten(cls, identity: "_Identity", _: Any) -> "Opaque":
        return cls(identity.content)


def capture(tree: PyTree) -> PyTree:
    """The same thing, fit to be an argument of `jit`."""

    def of(leaf: Any) -> PyTree:
        if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
            return leaf
        if inspect.ismethod(leaf) and not jax.tree_util.all_leaves([leaf.__self__]):
            # So that `observe=model.energy` takes the model's parameters as inputs.
            return jax.tree_util.Partial(leaf.__func__, capture(leaf.__self__))
        return Opaque(leaf)

    return jax.tree.map(of, tree)


def release(tree: PyTree) -> PyTree:
    """Undo `capture`."""

    def is_opaque(node: Any) -> bool:
        return isinstance(node, Opaque)

    return jax.tree.map(lambda x: x.content if is_opaque(x) else x, tree, is_leaf=is_opaque)


@dataclasses.dataclass(frozen=True)
class _Identity:
    content: Any = dataclasses.field(compare=False)  # held, so that its id is not reused
    fingerprint: Hashable


def _fingerprint(thing: Any, seen: set[int]) -> Hashable:
    """The identity of a user's function or object, and the values that it reads."""
    if inspect.ismethod(thing):
        return _fingerprint(thing.__func__, seen), _fingerprint(thing.__self__, seen)
    if isinstance(thing, str) or id(thing) in seen:
        return _value(thing, seen)
    seen.add(id(thing))
    own: list[Any]
    if inspect.isfunction(thing):
        scope = thing.__globals__ | _closure(thing)
        read = [scope.get(name) for name in _names_read(thing.__code__)]
        own = [x for x in read if inspect.isfunction(x) and x.__globals__ is thing.__globals__]
    elif isinstance(thing, functools.partial):
        read, own = [*thing.args, *thing.keywords.values()], [thing.func]
    else:
        read = list(getattr(thing, "__dict__", {}).values())
        own = [x for x in (*read, *vars(type(thing)).values()) if inspect.isfunction(x)]
    values = tuple(_value(x, seen) for x in read)
    return _Identity(thing, id(thing)), values, tuple(_fingerprint(x, seen) for x in own)


def _value(thing: Any, seen: set[int]) -> Hashable:
    if isinstance(thing, int | float | complex | str | np.generic):
        return repr(thing)
    if isinstance(thing, np.ndarray):
        return thing.shape, thing.dtype, hashlib.blake2b(thing.tobytes()).digest()
    if isinstance(thing, tuple):
        return tuple(_value(x, seen) for x in thing)
    return _Identity(thing, id(thing)) if isinstance(thing, jax.Array) else None


def _closure(function: Any) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return found


@functools.lru_cache(maxsize=256)
def _names_read(code: CodeType) -> tuple[str, ...]:
    """The outer variables that `code` reads and does not write."""
    steps = list(dis.get_instructions(code))
    names = {s.argval for s in steps if s.opname == "LOAD_GLOBAL"} | set(code.co_freevars)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            names.update(_names_read(inner))
    written = {s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    return tuple(sorted(names - written))

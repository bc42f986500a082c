"""The decorator `@model`, which makes a subclass of `Model` a frozen dataclass and a pytree.

The decorator also makes `dataclasses.replace(model, **changes)` equivalent to calling the
constructor with the original arguments and those changes. Left alone, `replace` would fill in each
missing field by reading the attribute of that name. That is wrong when an attribute differs from
its argument: for example, `method` may read "heat_bath" although the user passed "auto". Such
fields are therefore hidden from `replace`. In their place it sees a single field, `given`, through
which the constructor finds the earlier model and its original arguments.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxcftp.core.fields import derived, parameter, request, role_of, static
from jaxcftp.core.model import Fields, Model, choice, is_leaf_now
from jaxcftp.core.pytree import assign, is_traced
from jaxcftp.core.types import PyTree

M = TypeVar("M", bound=Model)


@dataclass_transform(
    frozen_default=True,
    eq_default=False,
    field_specifiers=(parameter, static, request, derived, choice),
)
def model(cls: type[M]) -> type[M]:
    """Declare a subclass of `Model`, whose annotated fields are its constructor's arguments."""
    made: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(made)
    made.roles = {field.name: role_of(field) for field in fields}
    for name, role in made.roles.items():
        if role.reads_as is not None:
            setattr(made, name, property(role.reads_as))
    if any(role.hidden_from_replace for role in made.roles.values()):
        made.__init__ = _constructor(made.__init__)
        made.given = property(_Given)
        shown = [field for field in fields if not role_of(field).hidden_from_replace]
        shown += dataclasses.fields(_WithGiven)
        made.__dataclass_fields__ = {field.name: field for field in shown}
    _register(made)
    return cls


class _Given:
    """What `dataclasses.replace` hands to the constructor: the model that is being edited."""

    def __init__(self, earlier: Model) -> None:
        self.earlier = earlier


@dataclasses.dataclass
class _WithGiven:
    given: _Given | None = dataclasses.field(default=None, repr=False)


def _constructor(generated: Callable[..., None]) -> Callable[..., None]:
    """Wrap the constructor that `dataclass` generated, so that it also accepts `given`."""
    signature = inspect.signature(generated)

    @functools.wraps(generated)
    def __init__(self: Model, /, *args: object, given: _Given | None = None, **named: Any) -> None:
        lost: list[str] = []
        derived_values: Fields = {}
        if given is not None:
            named, lost, derived_values = _completed(given.earlier, named)
        try:
            bound = signature.bind(self, *args, **named)
        except TypeError as error:
            raise TypeError(f"{type(self).__name__}() {error}") from None
        bound.apply_defaults()
        del bound.arguments["self"]
        assign(self, **bound.arguments, **derived_values)
        self.__post_init__()
        # An array that replaced a lost argument must not be recorded as the user's original.
        originals = self.originals or {}
        assign(self, originals={name: x for name, x in originals.items() if name not in lost})

    return __init__


def _completed(earlier: Model, changes: Fields) -> tuple[Fields, list[str], Fields]:
    """Fill in the arguments that `dataclasses.replace` was not given, from the earlier model.

    Returns:
        All the constructor's arguments, the names of those whose originals are lost (see
        `Model.carried_over`), and values for the new model's derived fields.
    """
    arguments, lost = dict(changes), []
    originals = earlier.originals or {}
    for name, role in earlier.roles.items():
        if name in changes:
            continue
        if role.reads_as is not None:
            arguments[name] = earlier.requested(name)
        elif name in originals and originals[name].still_describes(vars(earlier)[name]):
            arguments[name] = originals[name].argument
        elif role.remembered:
            lost.append(name)
    derived_values = {}
    for name, value in earlier.carried_over(lost, changes).items():
        if earlier.roles[name].is_argument:
            arguments[name] = value
        else:
            derived_values[name] = value
    return arguments, lost, derived_values


@dataclasses.dataclass(frozen=True, eq=False)
class _ByValue:
    """A read-only array in a pytree's structure, which JAX must be able to compare and hash."""

    array: np.ndarray

    def __hash__(self) -> int:
        return hash(self.array.shape)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _ByValue):
            return False
        return self.array is other.array or np.array_equal(self.array, other.array, equal_nan=True)


@dataclasses.dataclass(frozen=True)
class _Structure:
    """The static fields of a flattened model.

    The original arguments travel here but are not compared. Two models that differ only in how
    their arrays were given can therefore share compiled code, and meet in `jax.tree.map`.
    """

    statics: tuple[Hashable, ...]
    originals: Fields = dataclasses.field(compare=False, repr=False)


def _register(cls: type[Model]) -> None:
    """Register a model class as a pytree, with its parameters as the leaves.

    A static field that is declared with `leaf_if_traced` has a place among both the children and
    the static values. It fills one of the two, and leaves None in the other.
    """
    roles = {name: role for name, role in cls.roles.items() if name != "originals"}
    static_names = [name for name, role in roles.items() if role.static]
    traceable_names = [name for name, role in roles.items() if role.leaf_if_traced]
    leaf_names = [name for name, role in roles.items() if not role.static] + traceable_names

    def flatten(node: Model) -> tuple[list[tuple[object, PyTree]], _Structure]:
        traced = tuple(name for name in traceable_names if is_leaf_now(node, name))
        defaults = {name: getattr(cls, name) for name in roles if not roles[name].is_argument}
        values = defaults | vars(node) | node.when_flattened() | {"traced_statics": traced}
        children, statics = [], []
        for name in leaf_names:
            is_static_now = name in traceable_names and name not in traced
            child = None if is_static_now else values[name]
            children.append((jax.tree_util.GetAttrKey(name), child))
        for name in static_names:
            value = None if name in traced else values[name]
            statics.append(_ByValue(value) if isinstance(value, np.ndarray) else value)
        originals = {
            name: x for name, x in (node.originals or {}).items() if not is_traced(x.arrays)
        }
        return children, _Structure(tuple(statics), originals)

    def unflatten(structure: _Structure, children: Iterable[PyTree]) -> Model:
        values: Fields = {}
        for name, value in zip(static_names, structure.statics, strict=True):
            values[name] = value.array if isinstance(value, _ByValue) else value
        leaves = dict(zip(leaf_names, children, strict=True))
        traced = []
        for name, child in leaves.items():
            if name in traceable_names:
                if child is None and name not in values["traced_statics"]:
                    continue
                traced.append(name)
            values[name] = child
        # JAX reuses a trace for any model of equal structure, whose originals may be different.
        originals = None if is_traced(leaves) else structure.originals
        node = object.__new__(cls)
        assign(node, **values | {"traced_statics": tuple(traced), "originals": originals})
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

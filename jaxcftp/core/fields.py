"""The kinds of field that a model can declare.

A `parameter` is a leaf of the model's pytree, so JAX can trace and differentiate it. A `static`
field shapes the compiled program. A `request` is an option, such as a method, that the user may
leave to the model. A `derived` field is no argument at all: the model works it out.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeAlias, TypeVar, dataclass_transform

from jaxcftp.core.types import Numbers, NumbersLike

Accepted = TypeVar("Accepted")
Read = TypeVar("Read")
T = TypeVar("T")


class Converted(Generic[Accepted, Read]):
    """The annotation of a field that accepts one type as an argument and then reads as another."""

    if TYPE_CHECKING:

        def __get__(self, model: object, owner: type | None = None) -> Read: ...

        def __set__(self, model: object, value: Accepted) -> None: ...


Parameter: TypeAlias = Converted[NumbersLike, Numbers]
OptionalParameter: TypeAlias = Converted[NumbersLike | None, Numbers | None]


@dataclasses.dataclass(frozen=True)
class Role:
    """How one field takes part in its model's pytree and in `dataclasses.replace`."""

    is_argument: bool = True
    static: bool = False
    leaf_if_traced: bool = False
    remembered: bool = False
    reads_as: Callable[[Any], object] | None = None  # Only a request has this.

    @property
    def hidden_from_replace(self) -> bool:
        """Whether the attribute may read as something other than what the user gave."""
        return self.remembered or self.reads_as is not None


def role_of(field: dataclasses.Field[Any]) -> Role:
    """A field that was declared with no more than an annotation is a parameter."""
    return field.metadata.get("role", Role())


def parameter(*, default: object = dataclasses.MISSING, remembered: bool = False) -> Any:
    """A leaf of the model's pytree.

    Args:
        default: The argument's default, if it has one.
        remembered: Whether the argument's meaning depends on other fields, as a mapping from
            vertices depends on the graph. `dataclasses.replace` then passes on the argument as
            the user gave it, and not the array that it was turned into.
    """
    return dataclasses.field(default=default, metadata={"role": Role(remembered=remembered)})


def static(
    *, default: object = dataclasses.MISSING, remembered: bool = False, leaf_if_traced: bool = False
) -> Any:
    """A field whose value is part of the compiled program. An array in it becomes read-only.

    `default` and `remembered` are as for `parameter`. With `leaf_if_traced`, a traced value is
    allowed too, and is then a leaf.
    """
    role = Role(static=True, leaf_if_traced=leaf_if_traced, remembered=remembered)
    return dataclasses.field(default=default, metadata={"role": role})


def request(
    *, reads_as: Callable[[Any], object], default: object = dataclasses.MISSING, repr: bool = True
) -> Any:
    """A static field that keeps what the user asked for, and reads as `reads_as(model)`.

    The model itself finds what was asked for with `Model.requested`.
    """
    role = Role(static=True, reads_as=reads_as)
    return dataclasses.field(default=default, repr=repr, metadata={"role": role})


def derived(*, default: object = None, init: Literal[False] = False) -> Any:
    """A static fact that the model notes about itself. Type checkers need to see `init`."""
    role = Role(is_argument=False, static=True)
    return dataclasses.field(default=default, init=init, repr=False, metadata={"role": role})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(derived,))
def with_derived_fields(cls: type[T]) -> type[T]:
    """Declare a base class of models that has `derived` fields, which its subclasses inherit."""
    return dataclasses.dataclass(frozen=True, eq=False)(cls)

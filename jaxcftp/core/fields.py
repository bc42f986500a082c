"""The kinds of field that a model can declare.

- A `parameter` is a leaf of the model's pytree, so JAX can trace and differentiate it.
- A `static` field is part of the compiled program, so a new value compiles again.
- A `request` is an option, such as a method, that the user may leave to the model to choose.
- A `derived` field is not an argument of the constructor. The model computes it.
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
    """How one field takes part in its model's pytree and in `dataclasses.replace`.

    Attributes:
        is_argument: Whether the constructor takes the field.
        static: Whether the field is part of the pytree's structure, as opposed to being a leaf.
        leaf_if_traced: Whether a static field becomes a leaf when it is given a traced value.
        remembered: Whether the model keeps the argument in the form in which the user gave it.
        reads_as: For a `request`, the function of the model that computes the attribute.
    """

    is_argument: bool = True
    static: bool = False
    leaf_if_traced: bool = False
    remembered: bool = False
    reads_as: Callable[[Any], object] | None = None

    @property
    def hidden_from_replace(self) -> bool:
        """Whether the attribute may read as something other than what the user gave."""
        return self.remembered or self.reads_as is not None


def role_of(field: dataclasses.Field[Any]) -> Role:
    """Return a field's role. A field that has only an annotation is a parameter."""
    return field.metadata.get("role", Role())


def parameter(*, default: object = dataclasses.MISSING, remembered: bool = False) -> Any:
    """Declare a field that is a leaf of the model's pytree.

    Args:
        default: The argument's default, if it has one.
        remembered: Whether the argument's meaning depends on other fields, as a mapping from
            vertices depends on the graph. `dataclasses.replace` then passes on the argument as the
            user gave it, instead of the array that it was converted to.
    """
    return dataclasses.field(default=default, metadata={"role": Role(remembered=remembered)})


def static(
    *, default: object = dataclasses.MISSING, remembered: bool = False, leaf_if_traced: bool = False
) -> Any:
    """Declare a field whose value is part of the compiled program.

    If the value is a NumPy array, the model keeps a read-only copy.

    Args:
        default: The argument's default, if it has one.
        remembered: Whether `dataclasses.replace` passes on the argument as the user gave it.
        leaf_if_traced: Whether a traced value is also allowed. The field then becomes a leaf.
    """
    role = Role(static=True, leaf_if_traced=leaf_if_traced, remembered=remembered)
    return dataclasses.field(default=default, metadata={"role": role})


def request(
    *, reads_as: Callable[[Any], object], default: object = dataclasses.MISSING, repr: bool = True
) -> Any:
    """Declare a static option whose attribute may differ from what the user asked for.

    The model finds the user's own value with `Model.requested`.

    Args:
        reads_as: A function of the model that gives the attribute's value.
        default: The argument's default, if it has one.
        repr: Whether the field appears in the model's `repr`.
    """
    role = Role(static=True, reads_as=reads_as)
    return dataclasses.field(default=default, repr=repr, metadata={"role": role})


def derived(*, default: object = None, init: Literal[False] = False) -> Any:
    """Declare a static field that the model computes. `init` is only there for type checkers."""
    role = Role(is_argument=False, static=True)
    return dataclasses.field(default=default, init=init, repr=False, metadata={"role": role})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(derived,))
def with_derived_fields(cls: type[T]) -> type[T]:
    """Declare a base class of models that has `derived` fields, which its subclasses inherit."""
    return dataclasses.dataclass(frozen=True, eq=False)(cls)

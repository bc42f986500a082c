"""The base class of all models, and the cache of the kernels that are built from them.

A `Model` holds the fields that its user gave, and no tables. `Model.build` makes the tables. Other
modules get its result through `built`, which caches it. That cache cannot trust the constructor
alone: JAX rebuilds a pytree from new leaves without calling its constructor, and a user may edit an
array in place. So `built` validates the fields and builds again whenever the parameters differ from
those that it last saw.
"""

import copy
import weakref
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import numpy as np

from jaxcftp.core.fields import Role, derived, request, with_derived_fields
from jaxcftp.core.kernel import Kernel
from jaxcftp.core.originals import Original, is_unchanged, snapshot
from jaxcftp.core.pytree import assign, is_traced, read_only
from jaxcftp.core.types import PyTree

M = TypeVar("M")
Fields = dict[str, Any]  # Values for some of a model's fields, by name.
AUTO = "auto"
_GENERAL_ADVICE = (
    "The chain may mix slowly, or its step may never bring different states together "
    "(for a small chain, checks.can_coalesce decides this from a table of its update maps)."
)


class Built(NamedTuple):
    """The result of `Model.build`. It is never part of the model's pytree.

    Attributes:
        kernel: The kernel that the driver runs. If making it is slow, or traces a user's functions,
            this may instead be a function that makes it. That function is called once for each job,
            with the job's `Tracing`.
        method: The name of the method in use, if the model has a choice of methods.
        advice: What to tell a user whose chains do not coalesce, or a function that returns it.
        assumptions: What the kernel must assume about the parameters if they are later traced, such
            as their signs. Later calls of `build` find this in `self.assumptions`.
    """

    kernel: Kernel | Callable[..., Kernel]
    method: str | None = None
    advice: str | Callable[[], str] = _GENERAL_ADVICE
    assumptions: np.ndarray | None = None


@with_derived_fields
class Model:
    """The base class of every model.

    A subclass declares its fields, is decorated with `@model`, and defines `build`. The other
    methods have defaults. The optional abilities of a model are described in `core.protocols`.
    """

    # Whether some fields are a user's functions, which may compute something new at any call.
    holds_functions: ClassVar[bool] = False
    # The role of each field, in the order of declaration. The decorator sets this.
    roles: ClassVar[Mapping[str, Role]] = {}

    # What `build` decided at construction. It cannot decide again from traced parameters.
    first_method: str | None = derived()
    assumptions: np.ndarray | None = derived()
    # The static fields that have become leaves, because they were once traced.
    traced_statics: tuple[str, ...] = derived(default=())
    # The arguments of the remembered fields, as the user gave them.
    originals: Mapping[str, Original] | None = derived()

    def build(self) -> Built:
        """Choose a method and make its tables. The fields are valid, and must not be changed."""
        raise NotImplementedError(f"{type(self).__name__} must define build(self)")

    def usual_forms(self) -> Fields:
        """Validate the fields, and return the standard forms, such as arrays, to store them in.

        This is called on the constructor's arguments and again after any edit, so it must also
        accept the forms that it returns.
        """
        return {}

    def carried_over(self, lost: Collection[str], arguments: Fields) -> Fields:
        """Give `dataclasses.replace` values for the remembered fields whose arguments are `lost`.

        An argument is lost when its array is edited, or passes through a transformation such as
        `jit`. An override must raise ValueError if that array could mean something different with
        the new `arguments`, as an array of edge weights would on another graph. The result may also
        set derived fields of the new model.
        """
        return {name: vars(self)[name] for name in lost}

    def when_flattened(self) -> Fields:
        """Return new values for derived fields that are refreshed when JAX flattens the model."""
        return {}

    def saved_fields(self) -> Fields:
        """Return the values by which a saved run recognises this model.

        Their names are part of the saved format, and must never change.
        """
        usual = checked(self)
        found = {}
        for name, role in self.roles.items():
            if role.is_argument:
                found[name] = getattr(self if role.reads_as else usual, name)
        return found

    def saved_constants(self) -> PyTree:
        """Return the arrays bound to a user's functions, which a saved run also compares."""
        return self if self.holds_functions else ()

    def requested(self, name: str) -> Any:
        """Return what the user passed for a `request` field, such as "auto" for a method."""
        return vars(self)[name]

    def __post_init__(self) -> None:
        arguments = dict(vars(self))
        _normalise(self)
        remembered = [name for name, role in self.roles.items() if role.remembered]
        originals = {name: Original.of(arguments[name], vars(self)[name]) for name in remembered}
        result = _build_and_keep(self, copy.copy(self))
        assign(self, originals=originals, first_method=result.method)
        assign(self, assumptions=result.assumptions)

    def __setstate__(self, state: Fields) -> None:
        # Pickling and deep copies make arrays writeable again.
        assign(self, **state)
        _freeze_static_arrays(self)

    def with_unchecked(self, **fields: object) -> Self:
        """Copy the model with these fields changed, for traced code that knows they are valid."""
        changed = copy.copy(self)
        assign(changed, **fields)
        return changed


def choice(*, default: str) -> Any:
    """Declare the field that names a method. If it is left as "auto", it reads as the choice."""
    return request(default=default, reads_as=_method_in_use)


def choice_left_to(model: object) -> str | None:
    """The name of the model's `choice` field, if it has one and its user left it as "auto"."""
    if isinstance(model, Model):
        for name, role in model.roles.items():
            if role.reads_as is _method_in_use and model.requested(name) == AUTO:
                return name
    return None


def _method_in_use(model: Model) -> str | None:
    if choice_left_to(model) is None or is_traced(parameters_of(model)):
        return model.first_method
    try:
        return built(model).method
    except (TypeError, ValueError):  # Its leaves are not parameters. They may be gradients.
        return model.first_method


def parameters_of(model: object) -> list[PyTree]:
    """Return the fields that are leaves, even for a user's subclass that is not itself a pytree."""
    if not isinstance(model, Model):
        return []
    values = vars(model)
    found = []
    for name, role in model.roles.items():
        if not role.static or (role.leaf_if_traced and is_leaf_now(model, name)):
            found.append(values[name])
    return found


def is_leaf_now(model: Model, name: str) -> bool:
    """Return whether a `leaf_if_traced` field is a leaf. Once it has been traced, it stays one."""
    return name in model.traced_statics or is_traced(vars(model)[name])


def is_made_of_tables(model: object) -> bool:
    """Whether this is a `Model` that runs none of a user's code."""
    return isinstance(model, Model) and not model.holds_functions


def holds_functions(model: object) -> bool:
    """Whether this is a `Model` some of whose fields are a user's functions."""
    return isinstance(model, Model) and model.holds_functions


def checked(model: M) -> M:
    """Return a copy of the model, with its fields validated again and in their standard forms.

    A user's own `Coupling` has no fields to validate, and is returned as it is.
    """
    if not isinstance(model, Model):
        return model
    usual = copy.copy(model)
    try:
        _normalise(usual)
    except ValueError as error:
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(parameters_of(model))}
        if len(lengths) > 1 or lengths <= {()}:
            raise
        raise ValueError(
            f"this {type(model).__name__} looks like a batch of {lengths.pop()[0]} models, because "
            f"every parameter has a first axis of that length ({error}). Sample the models one at "
            "a time, or use jax.vmap(sample_one) over the batch"
        ) from None
    return usual


class _Kept(NamedTuple):
    parameters: PyTree  # A snapshot of those from which the result was built.
    result: Built


_kept: dict[int, _Kept] = {}  # By the id of each model that is alive.


def built(model: Model) -> Built:
    """Return the result of `Model.build` for the model's current fields, cached where possible."""
    kept = _kept.get(id(model))
    if kept is not None and is_unchanged(parameters_of(model), kept.parameters):
        return kept.result
    return _build_and_keep(model, checked(model))


def advice_for(model: object) -> str:
    """What to tell a user whose chains do not coalesce. The model may be any `Coupling`."""
    advice = built(model).advice if isinstance(model, Model) else _GENERAL_ADVICE
    return advice if isinstance(advice, str) else advice()


def _build_and_keep(model: Model, usual: Model) -> Built:
    """Build from the validated copy `usual`, and cache the result for as long as `model` lives.

    The result must not refer to `model` itself, or the cache would keep the model alive.
    """
    result = usual.build()
    parameters = parameters_of(model)
    if not model.holds_functions and not is_traced(parameters):
        if id(model) not in _kept:
            weakref.finalize(model, _kept.pop, id(model), None)
        _kept[id(model)] = _Kept(snapshot(parameters), result)
    return result


def _normalise(model: Model) -> None:
    assign(model, **model.usual_forms())
    _freeze_static_arrays(model)


def _freeze_static_arrays(model: Model) -> None:
    """Make static arrays read-only, because `built` would not notice an edit to one."""
    for name, role in model.roles.items():
        value = vars(model).get(name)
        is_static = role.static and name not in model.traced_statics
        if is_static and isinstance(value, np.ndarray) and value.flags.writeable:
            assign(model, **{name: read_only(value.copy())})

"""What jaxcftp's own models share: their fields are all that they are, and tables are derived.

JAX rebuilds a pytree without its constructor, from any leaves. So each use of a model checks its
fields again, and works its tables out again, unless the fields are as they were the last time.
"""

import copy
import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.kernel import Coupling, Kernel
from jaxcftp.core.keys import as_key
from jaxcftp.core.own import Coupled
from jaxcftp.core.pytree import NUMBERS, PyTree, assign, is_traced
from jaxcftp.tracing.code import digest_of
from jaxcftp.tracing.fresh import Traced, Tracing, types_of


class Model:
    """A frozen dataclass whose `_prepare` checks its fields and puts them in their usual form."""

    def __post_init__(self) -> None:
        self._prepare()

    def _prepare(self) -> None:
        raise NotImplementedError

    def _kernel_for(self, key: Any, trace: Tracing) -> Kernel:
        raise NotImplementedError

    def _bases(self) -> list[Any]:
        """The parameters that a weight has powers of, so that at 0 some states cannot occur."""
        return []

    def _leaves(self) -> list[Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return [vars(self).get(x.name) for x in fields if not x.metadata.get("static")]

    def _prepared(self, **changes: Any) -> Self:
        model = copy.copy(self)
        assign(model, **changes)
        try:
            model._prepare()
        except ValueError as error:
            sizes = {np.shape(x)[:1] for x in jax.tree.leaves(self._leaves())}
            if len(sizes) > 1 or sizes <= {()}:
                raise
            raise ValueError(
                f"this {type(self).__name__} looks like a batch of {sizes.pop()[0]} models, for "
                f"every leaf has that first axis ({error}). Sample one at a time, or use "
                "jax.vmap(sample_one) over the batch"
            ) from None
        return model


class Origin(NamedTuple):
    """What a model's fields do not show, and `dataclasses.replace` must know."""

    auto: bool = False  # whether its `Choice` was left to it
    graph: Any = None  # the one that its weights were given for


class Choice(str):
    """A field that may be "auto", and that reads as what the model then chose.

    `dataclasses.replace` passes that reading back, and the model must choose again. So it is a str
    of its own, equal to the one that a user would type, but not the same object.
    """

    _readings: ClassVar[dict[str, str]] = {}

    def __new__(cls) -> Self:
        return super().__new__(cls, "auto")

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, model: Any, value: str) -> None:
        assign(model, **{self._name: "auto" if value is self else value})

    def __get__(self, model: Any, owner: type | None = None) -> str:
        if model is None or not model._origin.auto:
            return "auto" if model is None else vars(model)[self._name]
        try:
            chosen = vars(model._current())[self._name]
        except (TypeError, ValueError):  # its leaves are no parameters: gradients, perhaps
            chosen = vars(model)[self._name]
        return self._readings.setdefault(chosen, "".join(list(chosen)))

    @classmethod
    def is_left(cls, given: Any, origin: Origin) -> bool:
        if not isinstance(given, str):
            return False
        return given == "auto" or (origin.auto and given is cls._readings.get(given))


class OneLane(Model):
    """A model that is a `Coupling` by running its kernel with one lane."""

    def initial(self) -> Any:
        return self._on_device().start(1)

    def advance(self, bounds: Any, key: Array) -> Any:
        return self._on_device().step(bounds, key[None])

    def met(self, bounds: Any) -> Array:
        kernel = self._on_device()
        return kernel.met(bounds)[0] & (kernel.faulty(bounds)[0] == 0)

    def value(self, bounds: Any, key: Array) -> PyTree:
        return jax.tree.map(lambda x: x[0], self._on_device().finish(bounds, key[None]))

    def _on_device(self) -> Kernel:
        return jax.tree.map(jnp.asarray, kernel_of(self).forwards())


class Tuned(OneLane):
    """A model whose kernel is made of tables, which are kept."""

    _choice: ClassVar[str | None] = None  # the name of its `Choice`, if it has one
    _origin: Origin = Origin()
    _built: Kernel  # set by `_prepare`

    def __post_init__(self) -> None:
        if self._choice is not None:
            auto = Choice.is_left(vars(self)[self._choice], self._origin)
            assign(self, _origin=self._origin._replace(auto=auto))
            assign(self, **({self._choice: "auto"} if auto else {}))
        self._prepare()
        self._remember(None)

    @property
    def _kernel(self) -> Kernel:
        return self._current()._built

    def _kernel_for(self, key: Any, trace: Tracing) -> Kernel:
        return self._kernel

    def _with_chain(self) -> Self:
        """This model, with a method that runs a chain."""
        return self

    def _exact_log_partition(self) -> float | None:
        """If there is none, the model has a path by `_tempered`."""
        return None

    def _tempered(self, t: Any) -> Self:
        """This model at t = 1, and at t = 0 one of `_log_partition_at_0`."""
        raise NotImplementedError

    def _log_partition_at_0(self) -> float:
        raise NotImplementedError

    def _current(self) -> Self:
        """This model as its constructor would make it. With traced leaves it keeps its choice."""
        leaves, (seen, model) = self._leaves(), vars(self).get("_memory", (None, None))
        if seen is not None and len(seen) == len(leaves) and all(map(_is_same, leaves, seen)):
            return self if model is None else model
        if is_traced(leaves):
            return self._prepared()
        model = self._prepared(**({str(self._choice): "auto"} if self._origin.auto else {}))
        model._remember(None)
        self._remember(model)
        return model

    def _remember(self, model: Self | None) -> None:
        seen = [x if isinstance(x, jax.Array) else copy.deepcopy(x) for x in self._leaves()]
        assign(self, _memory=(seen, model))


def _is_same(leaf: Any, seen: Any) -> bool:
    if not isinstance(leaf, NUMBERS) or not isinstance(seen, NUMBERS):
        return leaf is seen is None
    return leaf is seen or (
        not is_traced(leaf, seen) and np.array_equal(leaf, seen, equal_nan=True)
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Stamp:
    """What a model's functions computed when it was flattened, or None if that is not known."""

    model: Any
    digest: Hashable = None

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Stamp) and (
            self.digest is None or other.digest is None or self.digest == other.digest
        )


class Own(Model):
    """A model that holds a user's functions, and traces them anew for each kernel."""

    _stamp: _Stamp | None

    def _flattening(self) -> dict[str, Any]:
        """As an argument of the user's `jit`, it must look new when its functions compute anew."""
        stamp, leaves = self._stamp, jax.tree.leaves(self._leaves())
        if is_traced(leaves) or not all(isinstance(x, NUMBERS) for x in leaves):
            return {"_stamp": stamp or _Stamp(None)}
        model = self if stamp is None else stamp.model
        return {"_stamp": _Stamp(model, model and model._digest())}

    def _traces(self, key: Any) -> list[Traced]:
        """Of each of the user's functions."""
        raise NotImplementedError

    def _digest(self) -> Hashable:
        try:
            traces = self._traces(default_key_type())
            return tuple((x.code.digest, *map(digest_of, x.closed_over)) for x in traces)
        except Exception:  # it cannot be traced here, and any use of it will say why
            return None


@functools.cache
def default_key_type() -> Any:
    return types_of(jax.eval_shape(lambda: as_key(0)))


def kernel_of(model: Any, key: Any = None, trace: Tracing | None = None) -> Kernel:
    """The kernel of a model as it now stands, for keys of the type of `key`."""
    key, trace = default_key_type() if key is None else types_of(key), trace or Tracing()
    if isinstance(model, Kernel):
        return model
    if isinstance(model, Model):
        return model._kernel_for(key, trace)
    if isinstance(model, type) or not isinstance(model, Coupling):
        raise TypeError(
            f"{model!r:.60} is not a model. Wrap a step function in Monotone or Exhaustive, or "
            "pass an object with the methods initial, advance, met and value"
        )
    return Coupled.of(model, trace, key)

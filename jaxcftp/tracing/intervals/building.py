"""New `Code`, built an op at a time. An op that repeats an earlier one is not made again."""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcftp.tracing.code import Code, Op


@dataclasses.dataclass(frozen=True)
class Composite:
    """A function that stands in for a primitive in an `Op`. Its `name` selects its rule."""

    name: str
    function: Callable[..., Array]
    multiple_results = False

    def get_bind_params(self, params: dict[str, Any]) -> dict[str, Any]:
        return params

    def bind(self, *operands: Array, **params: Any) -> Array:
        return self.function(*operands, **params)


class Builder:
    """It adds variables to those of `code`, whose numbers keep their meaning."""

    def __init__(self, code: Code, uncertain: frozenset[int]) -> None:
        self.types, self.literals = list(code.types), dict(code.literals)
        self.uncertain = set(uncertain)  # The variables that depend on the state.
        self.makers: dict[int, Op] = {}
        self.source: tuple[Any, ...] = ()  # Of the user's op that is being rewritten.
        self._ops: list[Op] = []
        self._made: dict[Hashable, tuple[int, ...]] = {}
        self._numbers: dict[Hashable, int] = {}

    @contextlib.contextmanager
    def scope(self) -> Iterator[list[Op]]:
        """Gathers the ops of one body. They may use earlier variables, but later ops cannot."""
        outer = self._ops, self._made
        self._ops, self._made = [], dict(self._made)
        yield self._ops
        self._ops, self._made = outer

    def add(self, op: Op) -> tuple[int, ...]:
        """The op's results, which may be those of an equal op."""
        key = None if op.bodies else signature(op)
        if key is not None and (key, op.inputs) in self._made:
            return self._made[key, op.inputs]
        if key is not None:
            self._made[key, op.inputs] = op.outputs
        if not op.bodies and not self.uncertain.isdisjoint(op.inputs):
            self.uncertain.update(op.outputs)
        self._ops.append(op)
        self.makers.update(dict.fromkeys(op.outputs, op))
        return op.outputs

    def new(self, primitive: Any, inputs: Sequence[int], like: Any, **params: Any) -> int:
        """Add an op with one result, which has the shape and dtype of `like`."""
        self.types.append(jax.core.ShapedArray(like.shape, like.dtype))
        result = (len(self.types) - 1,)
        return self.add(Op(primitive, params, tuple(inputs), result, (), True, self.source))[0]

    def literal(self, value: np.ndarray) -> int:
        key = value.dtype, value.tobytes()
        if key not in self._numbers:
            self.types.append(jax.core.ShapedArray((), value.dtype))
            self.literals[len(self.types) - 1] = value
            self._numbers[key] = len(self.types) - 1
        return self._numbers[key]

    def made_by(self, variable: int, *names: str) -> Op | None:
        """The op whose result this is, if it has one of these names."""
        op = self.makers.get(variable)
        return op if op is not None and op.name in names else None

    def scalar_in(self, variable: int) -> int | None:
        """The scalar that every entry of this variable is a copy of, if there is one."""
        while self.types[variable].shape:
            if (op := self.made_by(variable, "broadcast_in_dim", "reshape")) is None:
                return None
            variable = op.inputs[0]
        return variable


def signature(op: Op) -> Hashable:
    """Equal for two ops that do the same to their operands. It is None if that cannot be told."""
    params = dict(op.params)
    if op.name.startswith("scatter-"):  # Its name says what its function is.
        del params["update_jaxpr"]
    is_random = op.name.startswith("random")
    key = op.primitive, tuple(sorted(params.items())), is_random and op.partitionable
    try:
        hash(key)
    except TypeError:
        return None
    return key

"""Build new `Code` one op at a time, merging each op that repeats an earlier one.

Ops are pure, so the same op on the same operands has the same results. Merging them (common
subexpression elimination) shows the interval arithmetic that two values are equal.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray

from jaxcftp.tracing.code import Code, Op, Primitive


@dataclasses.dataclass(frozen=True)
class Composite:
    """A function that acts as the primitive of an `Op`.

    `function` computes the plain result, and `name` selects the interval rule.
    """

    name: str
    function: Callable[..., Array]
    multiple_results = False

    def get_bind_params(self, params: dict[str, Any]) -> dict[str, Any]:
        return params

    def bind(self, *operands: Array, **params: object) -> Array:
        return self.function(*operands, **params)


class Builder:
    """Collects new ops and variables. The variables of the original `code` keep their numbers."""

    def __init__(self, code: Code, uncertain: frozenset[int]) -> None:
        self.types, self.literals = list(code.types), dict(code.literals)
        self.uncertain = set(uncertain)  # The variables that depend on the state.
        self.makers: dict[int, Op] = {}  # The op that computes each variable.
        self.source: tuple[Any, ...] = ()  # The tracebacks of the op being rewritten, for errors.
        self._ops: list[Op] = []
        self._made: dict[Hashable, tuple[int, ...]] = {}
        self._numbers: dict[Hashable, int] = {}

    @contextlib.contextmanager
    def scope(self) -> Iterator[list[Op]]:
        """Collect the ops of one body, whose results are not reused outside it."""
        outer = self._ops, self._made
        self._ops, self._made = [], dict(self._made)
        yield self._ops
        self._ops, self._made = outer

    def add(self, op: Op) -> tuple[int, ...]:
        """Add an op and return its results, or return those of an earlier op that it repeats."""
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

    def new(
        self,
        primitive: Primitive,
        inputs: Sequence[int],
        like: ShapedArray | jax.ShapeDtypeStruct,
        **params: object,
    ) -> int:
        """Add an op with one new result, which has the shape and dtype of `like`."""
        self.types.append(ShapedArray(like.shape, like.dtype))
        result = (len(self.types) - 1,)
        return self.add(Op(primitive, params, tuple(inputs), result, (), True, self.source))[0]

    def literal(self, value: np.ndarray) -> int:
        """The variable for a scalar. Equal scalars get the same variable."""
        key = value.dtype, value.tobytes()
        if key not in self._numbers:
            self.types.append(ShapedArray((), value.dtype))
            self.literals[len(self.types) - 1] = value
            self._numbers[key] = len(self.types) - 1
        return self._numbers[key]

    def made_by(self, variable: int, *names: str) -> Op | None:
        """The op that computes this variable, if the op has one of these names."""
        op = self.makers.get(variable)
        return op if op is not None and op.name in names else None

    def scalar_in(self, variable: int) -> int | None:
        """The scalar variable that was broadcast to make this one, if there is one."""
        while self.types[variable].shape:
            if (op := self.made_by(variable, "broadcast_in_dim", "reshape")) is None:
                return None
            variable = op.inputs[0]
        return variable


def signature(op: Op) -> Hashable:
    """A key that is equal for ops that compute the same function, or None if it has no hash."""
    params = dict(op.params)
    if op.name.startswith("scatter-"):  # The name already identifies the update function.
        del params["update_jaxpr"]
    is_random = op.name.startswith("random")
    key = op.primitive, tuple(sorted(params.items())), is_random and op.partitionable
    try:
        hash(key)
    except TypeError:
        return None
    return key

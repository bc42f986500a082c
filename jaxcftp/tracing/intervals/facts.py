"""Bounds on each variable of a step that hold in every run, found before compiling.

The *facts* about a variable are a least value and a greatest value, common to all its entries, and
whether it can be NaN. They are propagated through the trace in Python, from the box and the step's
constants. This is interval arithmetic too, but it covers all states and keys at once.

The facts have three main uses. A rule omits its run-time checks for overflow and NaN where they
cannot occur. An index or a split value with few possible values can be enumerated. And a step that
provably stays in its box need not be watched.

So the facts must never be too narrow, though they may be loose. An op that is not covered here may
give any value of its type, and float results are rounded outwards. The facts about a variable must
hold for the ends of its range too, and not only for its true values, because the rules compute with
those ends.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.typing import DTypeLike

from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.tracing.code import Body, Code, Op

# The ops that only move or select entries. Each has the slice of its operands that are the data.
# Its other operands are indices.
MOVES = {
    **dict.fromkeys(("reshape", "squeeze", "broadcast_in_dim", "transpose", "rev"), slice(None)),
    **dict.fromkeys(("slice", "split", "unstack", "concatenate", "stack", "tile"), slice(None)),
    **dict.fromkeys(("pad", "optimization_barrier", "device_put", "name"), slice(None)),
    **dict.fromkeys(("dynamic_slice", "gather", "read"), slice(1)),
    **dict.fromkeys(("dynamic_update_slice", "write"), slice(2)),
    "scatter": slice(0, 3, 2),
    "select_n": slice(1, None),
}
_PICKS = {"reduce_max", "reduce_min", "cummax", "cummin"}  # Each result is one of the entries.
# The values that these functions can take. That of `tanh` leaves room for its rule's margin.
_CODOMAINS = {"logistic": (0, 1), "tanh": (-2, 2), "exp": (0, math.inf), "sign": (-1, 1)}
_LOGARITHMS = {"log": 0, "log1p": -1}  # Each is finite for an operand above this number.
_ROUNDED_ONCE = {"add", "sub", "neg", "mul", "abs", "convert_element_type"}
_ROUNDING = 2.0**-6  # This exceeds the relative rounding error of one op, even in bfloat16.
_MAX_EXACT_END = 16  # A larger end of the box is rounded outwards to a power of 2, less 1.
_SMALL_INT, _MODERATE_FLOAT = 2**15, 2.0**32  # The coarse bounds on the size of a constant.
PRODUCT_SLACK = (
    8  # The range of a matrix product may be this many times wider than its true values.
)
_LOOP_ROUNDS = 3  # A loop's carry that is still widening after this many rounds may be anything.


class Facts(NamedTuple):
    """Bounds on all the entries of a variable, in every run."""

    least: float
    most: float
    may_be_nan: bool = False

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.least) and math.isfinite(self.most) and not self.may_be_nan


FALSE, TRUE = Facts(0, 0), Facts(1, 1)
UNKNOWN = Facts(-math.inf, math.inf, may_be_nan=True)  # Also for values with no order, like keys.


def is_real(dtype: DTypeLike) -> bool:
    """Whether the dtype is a float."""
    return bool(jax.dtypes.issubdtype(dtype, np.floating))


def is_ordered(dtype: DTypeLike) -> bool:
    """Whether the dtype is a bool, an integer or a float, so that its values can have a range."""
    return any(jax.dtypes.issubdtype(dtype, x) for x in (np.bool_, np.integer, np.floating))


def limits_of(dtype: DTypeLike) -> tuple[int, int]:
    """The least and the greatest value of a bool or integer dtype."""
    return (0, 1) if dtype == np.bool_ else (int(jnp.iinfo(dtype).min), int(jnp.iinfo(dtype).max))


def nothing_known(dtype: DTypeLike) -> Facts:
    """The facts that hold for every value of this dtype."""
    if is_real(dtype) or not is_ordered(dtype):
        return UNKNOWN
    return Facts(*limits_of(dtype))


def union(facts: Iterable[Facts]) -> Facts:
    """The facts about a value that may be any one of these."""
    leasts, mosts, nans = zip(*facts, strict=True)
    return Facts(min(leasts), max(mosts), any(nans))


def of_constant(value: Numbers) -> Facts:
    """Coarse facts about one of the step's constants.

    The facts decide which code is compiled. Because they are coarse, a change in the constant's
    value rarely compiles anything.
    """
    whole = nothing_known(value.dtype)
    if is_traced(value) or not is_ordered(value.dtype) or not value.size:
        return whole
    size = np.abs(np.asarray(value, float)).max()
    if is_real(value.dtype):
        return Facts(-_MODERATE_FLOAT, _MODERATE_FLOAT) if size <= _MODERATE_FLOAT else whole
    bound = _SMALL_INT if size <= _SMALL_INT else math.inf
    if size <= 1 and value.ndim:  # An array such as a mask or an adjacency matrix.
        bound = 1
    return Facts(max(-bound, whole.least), min(bound, whole.most))


def of_state(ends: Numbers) -> Facts:
    """The facts about a leaf of the state, from its `bottom` and `top` stacked together.

    They are rounded outwards, so that similar boxes share their compiled code.
    """
    whole = nothing_known(ends.dtype)._replace(may_be_nan=False)
    if is_traced(ends) or not ends.size:
        return whole

    def outwards(x: float) -> float:
        if math.isinf(x):
            return x
        if x <= _MAX_EXACT_END:
            return math.ceil(max(x, 0))
        return 2 ** math.ceil(x).bit_length() - 1

    least, most = np.min(ends).item(), np.max(ends).item()
    return Facts(max(-outwards(-least), whole.least), min(outwards(most), whole.most))


class Knowledge:
    """The facts about every variable of some code, given those about its inputs.

    Attributes:
        code: The code.
        facts: The facts about each variable.
        may_wrap: The integer variables whose computation could overflow and wrap round.
        results: The facts about each output.
    """

    def __init__(self, code: Code, inputs: Sequence[Facts]) -> None:
        self.code = code
        self.facts = {variable: _exactly(x) for variable, x in code.literals.items()}
        self.may_wrap: set[int] = set()
        self.results = self._follow(code.main, inputs)

    def is_risky(self, op: Op) -> bool:
        """Whether the op could overflow an integer, or could take or give a NaN."""
        has_nan = any(self.facts[x].may_be_nan for x in (*op.inputs, *op.outputs))
        return has_nan or not self.may_wrap.isdisjoint(op.outputs)

    def _follow(self, body: Body, inputs: Sequence[Facts]) -> list[Facts]:
        self.facts.update(zip(body.inputs, inputs, strict=True))
        for op in body.ops:
            operands = [self.facts[x] for x in op.inputs]
            if op.name in ("scan", "while") and op.bodies:
                results = self._loop(op, operands)
            else:
                for branch in op.bodies:
                    self._follow(branch, [self._unknown(x) for x in branch.inputs])
                results = [self._fitted(x, self._of_result(op, operands)) for x in op.outputs]
            self.facts.update(zip(op.outputs, results, strict=True))
        return [self.facts[x] for x in body.outputs]

    def _loop(self, op: Op, operands: list[Facts]) -> list[Facts]:
        """Widen the facts about the carry until one more iteration cannot change them."""
        body, carried = op.bodies[-1], op.params.get("carried", len(operands))
        carry, rows = operands[:carried], operands[carried:]
        for attempt in itertools.count(1):
            results = self._follow(body, carry + rows)
            wider = [union(pair) for pair in zip(carry, results, strict=False)]
            if wider == carry:
                break
            if attempt >= _LOOP_ROUNDS:
                grown = zip(body.inputs, carry, wider, strict=False)
                wider = [old if old == new else self._unknown(x) for x, old, new in grown]
            carry = wider
        if op.name == "while":
            self._follow(op.bodies[0], carry)
        return carry + results[carried:]

    def _unknown(self, variable: int) -> Facts:
        kind = self.code.types[variable]
        return nothing_known(kind.dtype) if hasattr(kind, "dtype") else UNKNOWN

    def _fitted(self, variable: int, facts: Facts | None) -> Facts:
        """Fit the facts to the variable's dtype. An integer that may not fit can be anything."""
        whole = self._unknown(variable)
        if whole.may_be_nan:
            return whole if facts is None else facts
        if self.code.types[variable].dtype == bool:
            return facts if facts in (FALSE, TRUE) else whole
        if facts is None or facts.may_be_nan or union([facts, whole]) != whole:
            self.may_wrap.add(variable)
            return whole
        return facts

    def _of_result(self, op: Op, operands: list[Facts]) -> Facts | None:
        """The facts about an op's result before any integer overflow, or None if there are none."""
        name, types = op.name, [self.code.types[x] for x in op.inputs]
        dtype = getattr(self.code.types[op.outputs[0]], "dtype", None) if op.outputs else None
        if dtype is None or not is_ordered(dtype) or op.bodies:
            return None
        if name == "select_n" and operands[0] in (FALSE, TRUE):
            return operands[1 + int(operands[0].least)]
        if name in MOVES:
            return _of_move(op, operands)
        if dtype == np.bool_:
            return _of_test(op, types, operands)
        if name in _PICKS or name == "narrowed":
            return operands[0] if types[0].size else None
        if name in ("max", "min", "clamp"):
            return _of_extremum(name, operands)
        if name == "search":
            return Facts(0, types[0].size)
        if name in ("argmax", "argmin"):
            return Facts(0, types[0].shape[op.params["axes"][0]] - 1)
        if name == "iota":
            length = op.params["shape"][op.params["dimension"]]
            return _rounded(Facts(0, length), dtype, is_one_rounding=True)
        if name in _CODOMAINS:
            least, most = _CODOMAINS[name]
            return Facts(max(least, nothing_known(dtype).least), most, operands[0].may_be_nan)
        if not all(x.is_finite for x in operands):
            return None
        if name == "bitcast_convert_type":
            return _of_bits(operands[0], types[0].dtype, dtype)
        found = _of_arithmetic(op, types, operands)
        if found is None:
            return None
        return _rounded(found, dtype, is_one_rounding=name in _ROUNDED_ONCE)


def _exactly(literal: np.ndarray) -> Facts:
    if not is_ordered(literal.dtype) or np.isnan(float(literal)):
        return nothing_known(literal.dtype)
    value = float(literal) if is_real(literal.dtype) else int(literal)
    return Facts(value, value)


def _of_move(op: Op, operands: list[Facts]) -> Facts | None:
    """An op that moves entries gives values from its data, unless it has a fill or a function."""
    fills = op.name == "gather" and op.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
    applies_a_function = op.name == "scatter" and op.params["update_jaxpr"] is not None
    return None if fills or applies_a_function else union(operands[MOVES[op.name]])


def _of_test(op: Op, types: list[ShapedArray], operands: list[Facts]) -> Facts | None:
    """Decide some tests that libraries make for values that cannot occur, such as `x != x`."""
    if op.name in ("reduce_and", "reduce_or") and types[0].size:
        return operands[0]
    if op.name not in ("eq", "ne") or any(x.may_be_nan for x in operands):
        return None
    a, b = operands
    if op.inputs[0] == op.inputs[1]:
        return TRUE if op.name == "eq" else FALSE
    if a.most < b.least or b.most < a.least:
        return FALSE if op.name == "eq" else TRUE
    return None


def _of_bits(bits: Facts, before: np.dtype, after: np.dtype) -> Facts | None:
    """The facts about unsigned bits read as a float, which is how JAX makes a uniform draw.

    Finite positive floats are in the same order as their bit patterns.
    """
    if before.kind != "u" or not is_real(after) or before.itemsize != after.itemsize:
        return None
    if bits.most >= int(np.array(np.inf, after).view(before)):
        return None
    return Facts(*np.array(bits[:2], before).view(after).astype(float).tolist())


def _of_extremum(name: str, operands: list[Facts]) -> Facts:
    if name == "clamp":
        return _of_extremum("min", [_of_extremum("max", operands[:2]), operands[2]])
    pick: Callable[..., float] = max if name == "max" else min
    leasts, mosts, nans = zip(*operands, strict=True)
    return Facts(pick(leasts), pick(mosts), any(nans))


def _of_arithmetic(op: Op, types: list[ShapedArray], operands: list[Facts]) -> Facts | None:
    """The facts about an op's result in exact arithmetic, if its operands are finite."""
    name, ends = op.name, [x[:2] for x in operands]

    def corners(function: Callable[..., float], terms: int = 1) -> Facts:
        """The extremes of `function` at the ends, or of a sum of up to `terms` such values."""
        values = [function(*corner) for corner in itertools.product(*ends)]
        values += [] if terms == 1 else [0, *(terms * x for x in values)]
        return Facts(min(values), max(values))

    if name == "convert_element_type":
        return corners(float if is_real(op.params["new_dtype"]) else int)
    if name in _LOGARITHMS and ends[0][0] > _LOGARITHMS[name]:
        return corners(math.log if name == "log" else math.log1p)
    if name in ("add", "add_any"):
        return corners(lambda a, b: a + b)
    if name == "sub":
        return corners(lambda a, b: a - b)
    if name == "neg":
        return corners(lambda a: -a)
    if name == "mul":
        return corners(lambda a, b: a * b)
    if name == "abs":
        return Facts(0, corners(abs).most)
    if name == "square" or (name == "integer_pow" and op.params["y"] == 2):
        return Facts(0, corners(lambda a: a * a).most)
    if name in ("reduce_sum", "cumsum"):
        axes = op.params["axes"] if name == "reduce_sum" else [op.params["axis"]]
        return corners(lambda a: a, math.prod(types[0].shape[axis] for axis in axes))
    if name in ("dot_general", "conv_general_dilated"):
        size = max(map(abs, corners(lambda a, b: a * b, product_terms(op, types[1].shape))[:2]))
        return Facts(-PRODUCT_SLACK * size, PRODUCT_SLACK * size)
    if name == "div" and is_real(types[0].dtype) and (ends[1][0] > 0 or ends[1][1] < 0):
        return corners(lambda a, b: a / b)
    if name == "rem" and ends[1][0] > 0:
        return Facts(-ends[1][1] if ends[0][0] < 0 else 0, ends[1][1])
    if name in ("and", "or", "xor") and min(x.least for x in operands) >= 0:
        least = max(x.least for x in operands) if name == "or" else 0
        return Facts(least, 2 ** int(max(x.most for x in operands)).bit_length() - 1)
    if name == "shift_right_logical" and min(x.least for x in operands) >= 0:
        return Facts(0, int(ends[0][1]) >> int(ends[1][0]))
    return None


def product_terms(op: Op, second_shape: tuple[int, ...]) -> int:
    """The number of products summed for each entry of a matrix product or a convolution."""
    if op.name == "dot_general":
        return math.prod(second_shape[axis] for axis in op.params["dimension_numbers"][0][1])
    return math.prod(second_shape[axis] for axis in op.params["dimension_numbers"].rhs_spec[1:])


def _rounded(facts: Facts, dtype: DTypeLike, is_one_rounding: bool) -> Facts | None:
    """Widen exact facts to allow for float rounding, or return None if the float could overflow.

    Rounding keeps the sign of a value. A result that is rounded more than once, such as a long sum,
    is allowed to be off by a factor of 2.
    """
    if not is_real(dtype):
        return facts
    limits, growth = jnp.finfo(dtype), 1 + _ROUNDING if is_one_rounding else 2
    if max(-facts.least, facts.most) * growth >= float(limits.max):
        return None

    def upwards(x: float) -> float:
        if abs(x) < growth * float(limits.tiny):  # Anything this small may be flushed to 0.
            return growth**2 * float(limits.tiny) if x > 0 else 0
        if is_one_rounding and float(np.array(x, dtype)) == x and dtype != np.float64:
            return x
        return x * growth if x > 0 else x / growth

    return Facts(-upwards(-facts.least), upwards(facts.most))

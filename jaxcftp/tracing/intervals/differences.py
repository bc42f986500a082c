"""Narrow ranges for `f(y) - f(x)`, where `x` and `y` differ in only a few entries.

Metropolis and Gibbs steps subtract two values of the same log density. Each value has a wide range,
but most of their terms are equal and cancel. So the two computations are followed backwards side by
side. Two ops that do the same thing, one in each computation, are *twins*. The *change* of a
variable is its new value minus its twin's old value, and gets a range of its own:

- The change is 0 where the two computations use the same variable.
- An op that moves entries moves their changes, and a linear op, such as a sum, is applied to them.
- For a product, `a1 * b1 - a0 * b0` equals `(a1 - a0) * b1 + a0 * (b1 - b0)`.
- An entry of any elementwise op is unchanged if its operands are unchanged and it is finite.
- In any other case, the change is bounded by subtracting the two ranges.

The identities for sums and products hold in exact arithmetic, so each gets a margin for rounding,
and is not used for integers that could overflow. The final change is only intersected with the
ordinary range of the subtraction, through a `narrowed` op, which keeps the result exact on points.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.tracing.code import Op
from jaxcftp.tracing.intervals import arrays, elementwise
from jaxcftp.tracing.intervals.building import Builder, Composite, signature
from jaxcftp.tracing.intervals.entries import WRITE, read
from jaxcftp.tracing.intervals.facts import (
    MOVES,
    Facts,
    is_ordered,
    is_real,
    nothing_known,
    product_terms,
)
from jaxcftp.tracing.intervals.ranges import Range, Site, all_of, as_range, chosen
from jaxcftp.tracing.intervals.shares import NARROWED

Change = int | None  # The variable that holds a change, or None if nothing changes.
_LINEAR = {"add", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_MAX_DEPTH = 200  # How many ops back the two computations are followed.
_EXACT_IN_FLOAT32 = 2**23  # Sums of whole numbers below this are not rounded.
_EXACT_IN_ANY_FLOAT = 2**8  # Whole numbers below this are exact even in bfloat16.
_SAFETY = 4  # The factor by which a margin exceeds one epsilon for each term.
_ANY_NUMBER = Facts(-math.inf, math.inf)


def _subtracted(new: Array, old: Array, *_: Array, dtype: np.dtype, **__: object) -> Array:
    return jnp.asarray(new).astype(dtype) - jnp.asarray(old).astype(dtype)


# The plain value of this op is its first operand minus its second. `change_rule` uses the others.
CHANGE = Composite("change", _subtracted)
_ZEROS = Composite("zeros", lambda shape, dtype: jnp.zeros(shape, dtype))
# Two placeholder variables. They differ, so that no rule mistakes a product for a square.
_TWO_OPERANDS = (-1, -2)
_ADD = Op(Composite("add", lax.add), {}, _TWO_OPERANDS, (), (), partitionable=True)
_MUL = Op(Composite("mul", lax.mul), {}, _TWO_OPERANDS, (), (), partitionable=True)


def refined(builder: Builder, op: Op, result: int) -> int:
    """Return `result`, or a narrowed copy of it if `op` subtracts values that share terms."""
    kind = builder.types[result]
    if op.name != "sub" or not builder.uncertain.issuperset(op.inputs):
        return result
    if any(builder.types[x].shape != kind.shape for x in op.inputs):
        return result
    twins = _Twins(builder, kind.dtype if kind.dtype == np.float64 else np.dtype(np.float32))
    change = twins.change(*op.inputs)
    if change is None or not twins.share_terms:
        return result
    return builder.new(NARROWED, [result, change, *op.inputs], kind, bound=_as_difference)


def _as_difference(change: Range, new: Range, old: Range) -> tuple[Range, Array]:
    """The range of `new - old` in their own dtype, and where that range is valid.

    A float subtraction rounds once more. An integer one may wrap round unless the change fits its
    dtype.
    """
    like = new.dtype
    if is_real(like):
        margin = 2 * float(jnp.finfo(like).eps) * change.magnitude()
        result = Range(change.low - margin, change.high + margin)
        return result.astype(like), all_of(jnp.isfinite(x.magnitude()) for x in (change, new, old))
    limits = jnp.iinfo(like)
    least, most = max(limits.min, -_EXACT_IN_FLOAT32), min(limits.max, _EXACT_IN_FLOAT32)
    holds = (change.low >= least) & (change.high <= most)
    return Range(jnp.ceil(change.low), jnp.floor(change.high)).astype(like), holds


class _Twins:
    """Follows two computations backwards side by side, and adds ops that compute their changes."""

    def __init__(self, builder: Builder, dtype: np.dtype) -> None:
        self._builder, self._dtype = builder, dtype
        self._found: dict[tuple[int, int], Change] = {}
        self.share_terms = False  # Whether an uncertain variable was found in both.

    def change(self, new: int, old: int, depth: int = 0) -> Change:
        """The variable that holds `new - old`, or None if they are the same variable."""
        if new == old:
            self.share_terms |= new in self._builder.uncertain
            return None
        if (new, old) not in self._found:
            self._found[new, old] = self._first_change(new, old, depth + 1)
        return self._found[new, old]

    def _first_change(self, new: int, old: int, depth: int) -> Change:
        """The work of `change`, for a pair that has not been seen before."""
        builder = self._builder
        first, second = builder.makers.get(new), builder.makers.get(old)
        if depth > _MAX_DEPTH or builder.uncertain.isdisjoint((new, old)):
            return self._new(new, [new, old])
        if first is not None and second is not None and self._are_twins(first, second):
            return self._of_twins(first, second, depth)
        # The later of the two may be the other with one entry written.
        for written, op in sorted([(new, first), (old, second)], key=lambda x: -x[0]):
            if op is not None and op.name == "write":
                before, value, *index = op.inputs
                other = old if written == new else new
                pairs = (before, other), (value, read(builder, other, tuple(index)))
                ordered = [pair if written == new else pair[::-1] for pair in pairs]
                changes = [self._or_zeros(self.change(a, b, depth), a) for a, b in ordered]
                return builder.new(WRITE, [*changes, *index], self._like(new))
        return self._new(new, [new, old])

    def _are_twins(self, first: Op, second: Op) -> bool:
        """Whether these are the same op on operands of the same types, and of a supported kind."""
        if first.bodies or len(first.outputs) > 1 or len(first.inputs) != len(second.inputs):
            return False
        kinds = [[self._builder.types[x] for x in op.inputs] for op in (first, second)]
        if any((a.shape, a.dtype) != (b.shape, b.dtype) for a, b in zip(*kinds, strict=True)):
            return False
        if signature(first) is None or signature(first) != signature(second):
            return False
        if not all(is_ordered(x.dtype) for x in kinds[0]):
            return False
        if first.name == "scatter" and first.params["update_jaxpr"] is not None:
            return False
        supported = {*elementwise.RULES, *_LINEAR, *_PRODUCTS}
        return _moves_alike(first, second) or first.name in supported

    def _of_twins(self, first: Op, second: Op, depth: int) -> Change:
        """The change in the result of two twin ops, from the changes in their operands."""
        (new,), (old,) = first.outputs, second.outputs
        pairs = list(zip(first.inputs, second.inputs, strict=True))
        if not _moves_alike(first, second):
            changes = [self.change(a, b, depth) for a, b in pairs]
            operands = [*first.inputs, *second.inputs, *(x for x in changes if x is not None)]
            changed = tuple(x is not None for x in changes)
            return self._new(new, [new, old, *operands], twin=_OpParameter(first), changed=changed)
        inputs = list(first.inputs)
        for i in range(len(inputs))[MOVES[first.name]]:
            inputs[i] = self._or_zeros(self.change(*pairs[i], depth), inputs[i])
        params = first.params | ({"fill_value": 0} if first.name == "gather" else {})
        return self._builder.new(first.primitive, inputs, self._like(new), **params)

    def _like(self, variable: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self._builder.types[variable].shape, self._dtype)

    def _new(self, like: int, inputs: list[int], **params: object) -> int:
        return self._builder.new(CHANGE, inputs, self._like(like), dtype=self._dtype, **params)

    def _or_zeros(self, change: Change, like: int) -> int:
        if change is not None:
            return change
        kind = self._like(like)
        return self._builder.new(_ZEROS, [], kind, shape=kind.shape, dtype=kind.dtype)


class _OpParameter:
    """Wraps an op so that it can be the parameter of another. It is compared by identity."""

    def __init__(self, op: Op) -> None:
        self.op = op


def _moves_alike(first: Op, second: Op) -> bool:
    """Whether two ops of the same kind only move entries, and use the same indices."""
    if first.name not in MOVES:
        return False
    data = range(len(first.inputs))[MOVES[first.name]]
    pairs = enumerate(zip(first.inputs, second.inputs, strict=True))
    return all(a == b for i, (a, b) in pairs if i not in data)


def change_rule(site: Site, new: Range, old: Range, *others: Range) -> Range:
    """The range of `new - old`.

    `others` has the operands of the new op, those of its twin, and the changes in those that
    changed. A change that cannot be bounded runs from -inf to inf, and a finite range means that it
    is not NaN.
    """
    dtype, twin = site.op.params["dtype"], site.op.params.get("twin")
    a, b = new.astype(dtype), old.astype(dtype)
    plain = Range(a.low - b.high, a.high - b.low)
    if not is_real(new.dtype):  # Only a large integer is rounded.
        size = a.magnitude() + b.magnitude()
        plain = _with_margin(plain, jnp.where(size < _EXACT_IN_FLOAT32, 0, _eps(dtype) * size))
    is_finite = all(x.is_finite for x in site.operands[:2])
    if twin is None:
        return _or_unknown(plain)
    op, count = twin.op, len(twin.op.inputs)
    floats = [x.astype(dtype) for x in others]
    news, olds, given = floats[:count], floats[count : 2 * count], iter(floats[2 * count :])
    changes = [next(given) if changed else None for changed in site.op.params["changed"]]
    could_wrap = not is_real(new.dtype) and nothing_known(new.dtype) in site.operands[:2]
    by_rule = None if could_wrap else _by_rule(op, new.dtype, others[0].dtype, news, olds, changes)
    if by_rule is not None and _is_exact(op, new.dtype, others[0].dtype, site.operands[2:4]):
        return by_rule[0]
    result = _or_unknown(plain if by_rule is None else _with_margin(*by_rule))
    if op.name not in elementwise.RULES:
        return result
    is_same = all_of((x.low == 0) & (x.high == 0) for x in changes if x is not None)
    is_same = is_same if is_finite else is_same & jnp.isfinite(a.magnitude())
    return chosen(is_same, as_range(jnp.zeros((), dtype)), result)


def _is_exact(op: Op, dtype: np.dtype, operand_type: np.dtype, operands: list[Facts]) -> bool:
    """Whether the op only casts small integers to floats, which needs no margin."""
    is_small = not is_real(operand_type) and all(
        max(-x.least, x.most) < _EXACT_IN_ANY_FLOAT for x in operands
    )
    return op.name == "convert_element_type" and is_small and is_real(dtype)


def _by_rule(
    op: Op,
    result_type: np.dtype,
    operand_type: np.dtype,
    news: list[Range],
    olds: list[Range],
    changes: list[Range | None],
) -> tuple[Range, Array] | None:
    """The change in exact arithmetic and a margin for rounding, or None if no identity applies.

    The margin is proportional to the number of terms, and to `size`, the sum of their absolute
    values.
    """
    name, dtype = op.name, news[0].dtype
    sizes = [as_range(a.magnitude() + b.magnitude()) for a, b in zip(news, olds, strict=True)]
    zeros = [as_range(jnp.zeros_like(x.low)) for x in news]
    filled = [zero if x is None else x for x, zero in zip(changes, zeros, strict=True)]
    terms = 1
    if name == "convert_element_type":
        if result_type == np.bool_ or (is_real(operand_type) and not is_real(result_type)):
            return None
        change, size = filled[0], sizes[0].low
    elif name in _LINEAR:
        change = _applied(op, *filled)
        size = _applied(_ADD if name == "sub" else op, *sizes).magnitude()
        if name == "reduce_sum":
            terms = news[0].low.size // max(size.size, 1)
        elif name == "cumsum":
            terms = news[0].low.shape[op.params["axis"]]
    elif name in _PRODUCTS:
        pairs = (changes[0], news[1]), (olds[0], changes[1])
        parts = [_applied(op, a, b) for a, b in pairs if a is not None and b is not None]
        change = parts[0] if len(parts) == 1 else _applied(_ADD, *parts)
        size = _applied(op, *sizes).low
        terms = terms if name == "mul" else product_terms(op, news[1].low.shape)
    elif name == "square" or (name == "integer_pow" and op.params["y"] == 2):
        change = _applied(_MUL, filled[0], _applied(_ADD, news[0], olds[0]))
        size = sizes[0].low ** 2
    elif name == "div" and changes[1] is None and news[1].is_known and is_real(result_type):
        change = _applied(_MUL, filled[0], as_range(1 / news[1].low))
        size = sizes[0].low / abs(news[1].low)
    else:
        return None
    rounding = max(_eps(dtype), _eps(result_type) if is_real(result_type) else 0)
    if name in _PRODUCTS - {"mul"}:
        rounding = max(rounding, arrays.product_epsilon(op, operand_type))
    return change, _SAFETY * (terms + 1) * rounding * size


def _applied(op: Op, *operands: Range) -> Range:
    """Apply an op's own interval rule to changes, without its checks for NaN and overflow.

    The checks are not needed because `_or_unknown` later discards any range that is not finite.
    """
    if "preferred_element_type" in op.params:
        op = op._replace(params=op.params | {"preferred_element_type": operands[0].dtype})
    site = Site(op._replace(inputs=_TWO_OPERANDS), [_ANY_NUMBER] * len(operands), is_risky=False)
    if all(x.is_known for x in operands):
        return as_range(site(*(x.low for x in operands)))
    found = (elementwise.RULES | arrays.RULES)[op.name](site, *operands)
    assert isinstance(found, Range)
    return found


def _eps(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps)


def _with_margin(x: Range, margin: Array) -> Range:
    return Range(x.low - margin, x.high + margin)


def _or_unknown(x: Range) -> Range:
    unknown = Range(*(jnp.full((), end, x.dtype) for end in (-np.inf, np.inf)))
    return chosen(jnp.isfinite(x.magnitude()), x, unknown)

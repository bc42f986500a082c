"""Tight bounds for f(y) - f(x), where x and y differ in a few entries.

Metropolis and Gibbs steps subtract two values of one log density. Each has a wide range, but most
of their terms are the same and cancel. So the two computations are followed back side by side, and
the *change* in each variable is bounded by itself: it is 0 where the two agree, it passes through
sums, and it has the product rule in products. Those rules are true of exact arithmetic, so each
gets a margin for rounding. The result only narrows the plain range of the subtraction.
"""

import math
from typing import Any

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

Change = int | None  # The variable that holds a change, or None if there is none.
_LINEAR = {"add", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_MOST_DEPTH = 200
_ANY_NUMBER = Facts(-math.inf, math.inf)


def _subtracted(new: Array, old: Array, *_: Array, dtype: Any, **__: Any) -> Array:
    return jnp.asarray(new).astype(dtype) - jnp.asarray(old).astype(dtype)


# Its operands are a result and its twin, their operands, and the changes in those.
CHANGE = Composite("change", _subtracted)
_ZEROS = Composite("zeros", lambda shape, dtype: jnp.zeros(shape, dtype))


def refined(builder: Builder, op: Op, result: int) -> int:
    """`result`, with a narrower range if `op` subtracts two values that share terms."""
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
    """A difference of integers may have wrapped round, unless its type surely holds the change."""
    like = new.dtype
    if is_real(like):
        margin = 2 * float(jnp.finfo(like).eps) * change.magnitude()
        result = Range(change.low - margin, change.high + margin)
        return result.astype(like), all_of(jnp.isfinite(x.magnitude()) for x in (change, new, old))
    limits = jnp.iinfo(like)
    holds = (change.low >= max(limits.min, -(2**23))) & (change.high <= min(limits.max, 2**23))
    return Range(jnp.ceil(change.low), jnp.floor(change.high)).astype(like), holds


class _Twins:
    """Follows two computations back side by side."""

    def __init__(self, builder: Builder, dtype: np.dtype) -> None:
        self._builder, self._dtype = builder, dtype
        self._found: dict[tuple[int, int], Change] = {}
        self.share_terms = False

    def change(self, new: int, old: int, depth: int = 0) -> Change:
        if new == old:
            self.share_terms |= new in self._builder.uncertain
            return None
        if (new, old) not in self._found:
            self._found[new, old] = self._first_change(new, old, depth + 1)
        return self._found[new, old]

    def _first_change(self, new: int, old: int, depth: int) -> Change:
        builder = self._builder
        first, second = builder.makers.get(new), builder.makers.get(old)
        if depth > _MOST_DEPTH or builder.uncertain.isdisjoint((new, old)):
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
        return _moves_alike(first, second) or first.name in {
            *elementwise.RULES,
            *_LINEAR,
            *_PRODUCTS,
        }

    def _of_twins(self, first: Op, second: Op, depth: int) -> Change:
        (new,), (old,) = first.outputs, second.outputs
        pairs = list(zip(first.inputs, second.inputs, strict=True))
        if not _moves_alike(first, second):
            changes = [self.change(a, b, depth) for a, b in pairs]
            operands = [*first.inputs, *second.inputs, *(x for x in changes if x is not None)]
            changed = tuple(x is not None for x in changes)
            return self._new(new, [new, old, *operands], twin=_Held(first), changed=changed)
        inputs = list(first.inputs)
        for i in range(len(inputs))[MOVES[first.name]]:
            inputs[i] = self._or_zeros(self.change(*pairs[i], depth), inputs[i])
        params = first.params | ({"fill_value": 0} if first.name == "gather" else {})
        return self._builder.new(first.primitive, inputs, self._like(new), **params)

    def _like(self, variable: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self._builder.types[variable].shape, self._dtype)

    def _new(self, like: int, inputs: list[int], **params: Any) -> int:
        return self._builder.new(CHANGE, inputs, self._like(like), dtype=self._dtype, **params)

    def _or_zeros(self, change: Change, like: int) -> int:
        if change is not None:
            return change
        kind = self._like(like)
        return self._builder.new(_ZEROS, [], kind, shape=kind.shape, dtype=kind.dtype)


class _Held:
    """An op as a parameter, which is compared by identity."""

    def __init__(self, op: Op) -> None:
        self.op = op


def _moves_alike(first: Op, second: Op) -> bool:
    """Whether both move entries, with the same indices."""
    if first.name not in MOVES:
        return False
    data = range(len(first.inputs))[MOVES[first.name]]
    pairs = enumerate(zip(first.inputs, second.inputs, strict=True))
    return all(a == b for i, (a, b) in pairs if i not in data)


def change_rule(site: Site, new: Range, old: Range, *others: Range) -> Range:
    """A change that is not known is from -inf to inf. One that is finite rules NaN out."""
    dtype, twin = site.op.params["dtype"], site.op.params.get("twin")
    a, b = new.astype(dtype), old.astype(dtype)
    plain = Range(a.low - b.high, a.high - b.low)
    if not is_real(new.dtype):  # Only a large integer is rounded.
        size = a.magnitude() + b.magnitude()
        plain = _spread(plain, jnp.where(size < 2**23, 0, _eps(dtype) * size))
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
    result = _or_unknown(plain if by_rule is None else _spread(*by_rule))
    if op.name not in elementwise.RULES:
        return result
    is_same = all_of((x.low == 0) & (x.high == 0) for x in changes if x is not None)
    is_same = is_same if is_finite else is_same & jnp.isfinite(a.magnitude())
    return chosen(is_same, as_range(jnp.zeros((), dtype)), result)


def _is_exact(op: Op, dtype: np.dtype, operand_type: np.dtype, operands: list[Facts]) -> bool:
    """Whether the op only changes the type of small whole numbers."""
    is_small = not is_real(operand_type) and all(max(-x.least, x.most) < 2**8 for x in operands)
    return op.name == "convert_element_type" and is_small and is_real(dtype)


def _by_rule(
    op: Op,
    result_type: np.dtype,
    operand_type: np.dtype,
    news: list[Range],
    olds: list[Range],
    changes: list[Range | None],
) -> tuple[Range, Array] | None:
    """The change in exact arithmetic, and a margin for rounding."""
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
        size = _applied({"sub": _ADD}.get(name, op), *sizes).magnitude()
        terms = news[0].low.size // max(size.size, 1) if name == "reduce_sum" else terms
        terms = news[0].low.shape[op.params["axis"]] if name == "cumsum" else terms
    elif name in _PRODUCTS:
        pairs = (changes[0], news[1]), (olds[0], changes[1])
        parts = [_applied(op, a, b) for a, b in pairs if a is not None and b is not None]
        change = parts[0] if len(parts) == 1 else _applied(_ADD, *parts)
        size = _applied(op, *sizes).low
        terms = terms if name == "mul" else product_terms(op, news[1].low.shape)
    elif name == "square" or (name == "integer_pow" and op.params["y"] == 2):
        change, size = (
            _applied(_MUL, filled[0], _applied(_ADD, news[0], olds[0])),
            sizes[0].low ** 2,
        )
    elif name == "div" and changes[1] is None and news[1].is_known and is_real(result_type):
        change = _applied(_MUL, filled[0], as_range(1 / news[1].low))
        size = sizes[0].low / abs(news[1].low)
    else:
        return None
    rounding = max(_eps(dtype), _eps(result_type) if is_real(result_type) else 0)
    if name in _PRODUCTS - {"mul"}:
        rounding = max(rounding, arrays.product_epsilon(op, operand_type))
    return change, 4 * (terms + 1) * rounding * size


_ADD, _MUL = (
    Op(x, {}, (-1, -2), (), (), True)
    for x in (Composite("add", lax.add), Composite("mul", lax.mul))
)


def _applied(op: Op, *operands: Range) -> Range:
    """The op's own rule, on changes. Whatever is not finite ends as a change that is not known."""
    if "preferred_element_type" in op.params:
        op = op._replace(params=op.params | {"preferred_element_type": operands[0].dtype})
    site = Site(op._replace(inputs=(-1, -2)), [_ANY_NUMBER] * len(operands), is_risky=False)
    if all(x.is_known for x in operands):
        return as_range(site(*(x.low for x in operands)))
    found = (elementwise.RULES | arrays.RULES)[op.name](site, *operands)
    assert isinstance(found, Range)
    return found


def _eps(dtype: np.dtype) -> float:
    return float(jnp.finfo(dtype).eps)


def _spread(x: Range, margin: Array) -> Range:
    return Range(x.low - margin, x.high + margin)


def _or_unknown(x: Range) -> Range:
    unknown = Range(*(jnp.full((), end, x.dtype) for end in (-np.inf, np.inf)))
    return chosen(jnp.isfinite(x.magnitude()), x, unknown)

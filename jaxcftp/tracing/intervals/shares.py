"""Narrow ranges for `softmax`, `w / w.sum()`, `log_softmax` and `logsumexp`.

Each of these reads its input more than once, for an entry and for a total or a maximum, so op-by-op
ranges are far too wide. A *share* is a weight divided by the total of its row. Written as
`1 / sum(w[j] / w[i] for j)`, share `i` plainly increases with its own weight and decreases with
each of the others. So it is least when its own weight is at its low and all the others are at their
highs.

The `_match` functions recognise these formulas in the trace, and add a `narrowed` op that attaches
a *bound* to the result. A bound is a function that returns a second range, and a flag that says
whether that range is valid, as it is not if a weight could be negative. The second range holds in
exact arithmetic, so it gets a margin for rounding. It is only intersected with the op-by-op range,
which keeps the result exact on points.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.tracing.code import Op
from jaxcftp.tracing.intervals.building import Builder, Composite
from jaxcftp.tracing.intervals.elementwise import widened
from jaxcftp.tracing.intervals.facts import is_real
from jaxcftp.tracing.intervals.ranges import Range, Site, chosen, narrowed

_MAX_CHOICES = 64  # The longest row. Every entry is compared with every other, at quadratic cost.
_ULP = 512  # The margin for rounding an exponent of up to about 100, and then summing a row.

# The plain value of this op is its first operand. Its parameter `bound` computes a second range for
# that value from the other operands.
NARROWED = Composite("narrowed", lambda plain, *others, **params: plain)


def narrowed_rule(site: Site, plain: Range, *others: Range) -> Range:
    """Intersect the `plain` range with the one from the op's bound, where that is valid."""
    params = dict(site.op.params)
    also, holds = params.pop("bound")(*others, **params)
    also = also.map(lambda x: x.reshape(plain.low.shape))
    return chosen(holds, narrowed(plain, also), plain)


class _Total(NamedTuple):
    """A reduction of `terms` along one axis."""

    terms: int
    axis: int


def refined(builder: Builder, op: Op, result: int) -> int:
    """The variable to use for `result`: a narrowed one if `op` completes one of these formulas."""
    if op.name not in _PATTERNS or not is_real(builder.types[result].dtype):
        return result
    found = _PATTERNS[op.name](builder, op)
    if found is None:
        return result
    bound, x, axis = found
    return builder.new(NARROWED, [result, x], builder.types[result], bound=bound, axis=axis)


Bound = Callable[..., tuple[Range, Array]]  # It returns a range, and whether that is valid.
Match = tuple[Bound, int, int] | None  # A bound, its operand and its axis.


def _match_share(builder: Builder, op: Op) -> Match:
    """Match `w / w.sum()`, which is a softmax if `w` is `exp(x - x.max())`."""
    total = _total_beside(builder, op.inputs[1], "reduce_sum")
    if total is None or total.terms != op.inputs[0]:
        return None
    logits = _logits(builder, total)
    return (_share, *total) if logits is None else (_softmax, logits, total.axis)


def _match_log_share(builder: Builder, op: Op) -> Match:
    """Match `log_softmax`, which is `y - log(exp(y).sum())` with `y = x - x.max()`."""
    log = builder.made_by(op.inputs[1], "log")
    total = log and _total_beside(builder, log.inputs[0], "reduce_sum")
    logits = total and _logits(builder, total)
    if total is None or logits is None or builder.makers[total.terms].inputs != op.inputs[:1]:
        return None
    return _log_softmax, logits, total.axis


def _match_log_total(builder: Builder, op: Op) -> Match:
    """Match `logsumexp`, which is `log(exp(x - x.max()).sum()) + x.max()`."""
    log = builder.made_by(op.inputs[0], "log")
    if log is None:
        return None
    positive = builder.made_by(log.inputs[0], "abs") or log
    summed = builder.made_by(positive.inputs[0], "reduce_sum")
    if summed is None or len(summed.params["axes"]) != 1:
        return None
    total = _Total(summed.inputs[0], summed.params["axes"][0])
    logits = _logits(builder, total)
    if logits is None:
        return None
    shift = builder.makers[builder.makers[total.terms].inputs[0]].inputs[1]
    spread = builder.made_by(shift, "broadcast_in_dim")
    is_added_back = op.inputs[1] == (spread.inputs[0] if spread else shift)
    return (_logsumexp, logits, total.axis) if is_added_back else None


def _match_running_share(builder: Builder, op: Op) -> Match:
    """Match a cumulative sum of shares, as in sampling by the inverse CDF."""
    share = builder.made_by(op.inputs[0], "narrowed")
    if share is None or share.params["bound"] not in (_share, _softmax) or op.params["reverse"]:
        return None
    axis = share.params["axis"]
    if axis != op.params["axis"]:
        return None
    return functools.partial(_running_share, share.params["bound"]), share.inputs[1], axis


def _total_beside(builder: Builder, variable: int, reduction: str) -> _Total | None:
    """Match a reduction along one axis that is broadcast back against its own terms.

    The broadcasts are replayed on the numbers of the rows, to check that each total meets its own
    row.
    """
    spreads = []
    while op := builder.made_by(variable, "broadcast_in_dim", "max", "select_n"):
        if op.name == "broadcast_in_dim":
            spreads.append(op)
        elif reduction != "reduce_max" or not _only_guards(builder, op):
            return None
        variable = op.inputs[-1]
    op = builder.made_by(variable, reduction)
    if op is None or len(op.params["axes"]) != 1:
        return None
    (axis,), shape = op.params["axes"], builder.types[op.inputs[0]].shape
    rows = placed = np.arange(builder.types[variable].size).reshape(builder.types[variable].shape)
    for spread in reversed(spreads):
        new_shape, kept = spread.params["shape"], spread.params["broadcast_dimensions"]
        if list(kept) != sorted(kept):
            return None
        new_axes = tuple(i for i in range(len(new_shape)) if i not in kept)
        placed = np.broadcast_to(np.expand_dims(placed, new_axes), new_shape)
    beside = np.expand_dims(rows, axis)
    fits = placed.shape in (shape, beside.shape) or (rows.size == 1 and not placed.shape)
    if not fits or (placed != beside).any() or shape[axis] > _MAX_CHOICES:
        return None
    return _Total(op.inputs[0], axis)


def _only_guards(builder: Builder, op: Op) -> bool:
    """Whether a `max` or a selection returns its last operand whenever that is finite."""
    if op.name == "max":
        return bool(builder.literals.get(op.inputs[0]) == -np.inf)
    test = builder.made_by(op.inputs[0], "is_finite")
    return test is not None and test.inputs == op.inputs[-1:]


def _logits(builder: Builder, total: _Total) -> int | None:
    """The variable `x`, if the terms of the total are `exp(x - x.max())`."""
    power = builder.made_by(total.terms, "exp")
    shifted = power and builder.made_by(power.inputs[0], "sub")
    if shifted is None:
        return None
    x, shift = shifted.inputs
    return x if _total_beside(builder, shift, "reduce_max") == (x, total.axis) else None


def _with_margin(x: Range, scale: float) -> Range:
    return widened(x, _ULP, jnp.asarray(False), scale)


def _shares(ratio: Callable[[Array, Array], Array], x: Range, axis: int) -> Range:
    """The range of each share, where `ratio(other, own)` is the ratio of two entries' weights."""

    def share(own: Array, others: Array) -> Array:
        own, others = jnp.moveaxis(own, axis, -1), jnp.moveaxis(others, axis, -1)
        ratios = ratio(others[..., None, :], own[..., None])
        is_own = np.broadcast_to(np.eye(own.shape[-1], dtype=bool), ratios.shape)
        return jnp.moveaxis(1 / jnp.where(is_own, 1, ratios).sum(-1), -1, axis)

    tiny = float(jnp.finfo(x.dtype).tiny / jnp.finfo(x.dtype).eps)
    return _with_margin(Range(share(x.low, x.high), share(x.high, x.low)), scale=tiny)


def _has_a_total(logits: Range, axis: int) -> Array:
    """Whether the total of `exp(logits)` is surely positive and finite in every row."""
    return (logits.low > -np.inf).any(axis).all() & (logits.high < np.inf).all()


def _share(weights: Range, axis: int) -> tuple[Range, Array]:
    totals = weights.map(lambda x: x.sum(axis))
    holds = (weights.low >= 0).all() & ((totals.low > 0) & (totals.high < np.inf)).all()
    return _shares(lambda other, own: jnp.where(other > 0, other / own, 0), weights, axis), holds


def _softmax(logits: Range, axis: int) -> tuple[Range, Array]:
    def ratio(other: Array, own: Array) -> Array:
        return jnp.where(other > -np.inf, jnp.exp(other - own), 0)

    return _shares(ratio, logits, axis), _has_a_total(logits, axis)


def _log_softmax(logits: Range, axis: int) -> tuple[Range, Array]:
    shares, holds = _softmax(logits, axis)
    return _with_margin(shares.map(lambda x: jnp.log(jnp.maximum(x, 0))), scale=1), holds


def _logsumexp(logits: Range, axis: int) -> tuple[Range, Array]:
    totals = logits.map(lambda x: jax.nn.logsumexp(x, axis))
    return _with_margin(totals, scale=1), _has_a_total(logits, axis)


def _running_share(bound: Bound, x: Range, axis: int) -> tuple[Range, Array]:
    """The shares add up to 1, so a cumulative sum is also 1 minus the later shares."""
    shares, holds = bound(x, axis)
    later = shares.map(lambda x: jax.lax.cumsum(x, axis, reverse=True) - x)
    return _with_margin(Range(1 - later.high, 1 - later.low), scale=1), holds


# The matcher for each formula, by the name of its last op.
_PATTERNS: dict[str, Callable[[Builder, Op], Match]] = {
    "div": _match_share,
    "sub": _match_log_share,
    "add": _match_log_total,
    "cumsum": _match_running_share,
}

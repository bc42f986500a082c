"""Narrow the ranges in a step that reads one value twice, by splitting that value's range.

For `x` from 0 to 3, interval arithmetic gives `x - (x > 0)` the range from -1 to 3, because it
forgets that both terms have the same `x`. The true range is from 0 to 2. Splitting recovers it:

1. A *root* is an uncertain variable that is read more than once, or is the index of a lookup. A
   *meeting* is an op at which its uses come together, and the *cone* is the ops from root to
   meeting.
2. The root's range is cut into *pieces*. They are finest at the two ends of the range, where the
   extremes of a result usually are.
3. The cone is run on each piece, and the meeting's range is the hull of the results.

This is sound because the pieces cover the root's range: the true value is in one of them, and the
rules are sound on that piece. It is exact on points because every piece of a point is that point.
Neither argument depends on which roots are split or how finely, so `Plan` chooses by heuristics.
Each root is split separately and the results are intersected, so the work grows with the number of
roots, never exponentially.

The entries of an array may lie in different pieces, so an array needs one of two methods:

- If entry k of the root reaches only entry k of the meeting, as through elementwise ops, the path
  is *aligned*. All entries are split at once along such paths, and other paths see the unsplit
  range. Soundness does depend on `Plan._keeps_places`, which identifies the aligned paths.
- If the entries of a small array also *cross* over, as through `all` or a slice, they are split *in
  turn*: one entry is cut into pieces while the others keep their whole ranges.

This module plans the splits and cuts the pieces. `run.Interpreter` runs the cones.
"""

import collections
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.tracing.code import Body, Op
from jaxcftp.tracing.intervals import elementwise
from jaxcftp.tracing.intervals.facts import MOVES, Knowledge, is_ordered, is_real
from jaxcftp.tracing.intervals.ranges import Range, Value, chosen

# Limits on the work of planning and splitting.
_MAX_DISTANCE = 48  # The most ops from a root to a meeting.
_MAX_LINKS = 16  # The most roots that are tracked for one variable.
_MAX_ROOTS = 3  # The most roots that are split at one meeting.
_MAX_ENTRIES = 32  # The largest array whose entries are split in turn.
_MAX_REAL_OPS = 24  # The largest cone of a float root.
_FEW_VALUES, _MANY_VALUES = 17, 64  # See `Plan._most_values`.

# Where the pieces of an integer range start, counted inwards from each end. A pair `(least, shift)`
# is the offset `max(least, width >> shift)`, or just `least` if the shift is None.
_UNIT_OFFSETS = (0, None), (1, None), (2, None)
_WIDE_OFFSETS = *_UNIT_OFFSETS, (3, None), (4, 6), (6, 4), (9, 2)
_FRACTIONS = np.array([0, 1 / 64, *np.arange(1, 8) / 8, 63 / 64, 1])  # Where a float range is cut.
_OVERLAP = 2.0**-10  # Float pieces overlap by this fraction, so that rounding leaves no gap.

# The ops that are nondecreasing in every operand, and the directions of other monotone ops.
_RISES = {"add", "max", "min", "clamp", "convert_element_type", "exp", "log", "log1p", "logistic"}
_RISES |= {"tanh", "sqrt", "floor", "ceil", "round", "sign", "reduce_sum", "cumsum", "rising"}
_RISES |= {"reduce_max", "reduce_min", "reduce_and", "reduce_or", "scatter-add"}
_SIGNS = {"neg": (-1,), "not": (-1,), "sub": (1, -1), "gt": (1, -1), "ge": (1, -1)}
_SIGNS |= {"lt": (-1, 1), "le": (-1, 1)}
# The ops at which two uses of a root can meet.
_COMBINES = {*elementwise.RULES, "scatter-add", "dot_general", "read", "gather", "dynamic_slice"}
# The ops that combine the entries of a looked-up row, which all depend on the same index.
_CONDENSES = {"argmax", "argmin", "reduce_sum", "dot_general", "scan", "search"}
_LOOKUPS = {"gather", "dynamic_slice", "read"}


class Split(NamedTuple):
    """A root, and the method of splitting it."""

    root: int
    in_turn: bool  # Whether the root's entries are split one at a time.


class Meeting(NamedTuple):
    """A split, and the ops to run on its pieces. The uses of the root meet at the last of them."""

    split: Split
    cone: list[tuple[Op, list[int]]]  # Each op, with those of its operands that are in pieces.


class _Link(NamedTuple):
    """How a variable depends on a root."""

    distance: int  # The fewest ops between them.
    sign: int  # 1 if it rises with the root, -1 if it falls, and 0 if it may do either.
    aligned: bool  # Whether some path keeps each entry in its place.
    crossed: bool  # Whether some path does not.
    via: int  # The last root through which every path goes.
    looked_up: bool = False  # Whether it is a block of a table, with the root as its index.


class Plan:
    """Chooses which roots to split at each op of one body, and how finely.

    It makes one pass over the uncertain ops, and keeps a `_Link` from each variable to its nearest
    roots.
    """

    def __init__(self, body: Body, knowledge: Knowledge, uncertain: frozenset[int]) -> None:
        self._knowledge, self._types = knowledge, knowledge.code.types
        self._uncertain, self._makers = uncertain, {x: op for op in body.ops for x in op.outputs}
        self._places = {op.outputs: place for place, op in enumerate(body.ops)}
        self._links: dict[int, dict[int, _Link]] = {}
        self._jumps_far: set[int] = set()  # The roots that need `_WIDE_OFFSETS`.
        self.meetings: dict[tuple[int, ...], list[Meeting]] = {}  # By the outputs of their op.
        ops = [op for op in body.ops if not uncertain.isdisjoint(op.outputs)]
        operands = (x for op in ops for x in (op.needs() if op.bodies else op.inputs))
        uses = collections.Counter(x for x in operands if x in uncertain)
        self._readers = collections.defaultdict(set)  # The names of the ops that read a variable.
        for op in ops:
            for operand in op.inputs:
                self._readers[operand].add(op.name)
        self._roots = {x for x, count in uses.items() if count > 1}
        self._roots.update(
            x for op in ops if op.name in _LOOKUPS for x in op.inputs[1:] if x in uses
        )
        self._roots = {x for x in self._roots if is_ordered(self._types[x].dtype)}
        for op in ops:
            self._follow(op)

    def pieces(self, split: Split, whole: Range) -> Value:
        """The root's value in each piece, along a new first axis.

        If every piece is a point, the result may be an ordinary array.
        """
        facts = self._knowledge.facts[split.root]
        offsets = _WIDE_OFFSETS if split.root in self._jumps_far else _UNIT_OFFSETS
        if is_real(whole.dtype):
            found: Value = _real_pieces(whole)
        elif facts.most - facts.least < self._most_values(split):
            found = _every_value(whole, int(facts.most - facts.least) + 1)
        else:
            found = _whole_pieces(whole, offsets)
        return _in_turn(whole, found) if split.in_turn else found

    def _most_values(self, split: Split) -> int:
        """The most values that a root can have and still get a piece for each value.

        The plain ops run on such pieces, which is exact and quick.
        """
        if self._types[split.root].size > 1 and not split.in_turn:
            return 2 * len(_WIDE_OFFSETS if split.root in self._jumps_far else _UNIT_OFFSETS)
        return _MANY_VALUES if split.root in self._jumps_far and not split.in_turn else _FEW_VALUES

    def _links_of(self, variable: int) -> dict[int, _Link]:
        """The links from a variable to its roots, including itself if it is a root."""
        links = self._links.get(variable, {})
        if variable not in self._roots:
            return links
        through = {
            root: link._replace(via=variable) if link.aligned and not link.crossed else link
            for root, link in links.items()
        }
        return through | {variable: _Link(0, sign=1, aligned=True, crossed=False, via=variable)}

    def _follow(self, op: Op) -> None:
        """Pass the operands' links on to the op's results, and plan the splits that meet here."""
        arriving = collections.defaultdict(list)
        for place, operand in enumerate(op.needs() if op.bodies else op.inputs):
            for root, link in self._links_of(operand).items():
                if link.distance < _MAX_DISTANCE:
                    arriving[root].append(self._passed(op, place, operand, link))
        merged = {root: _merged(root, links) for root, links in arriving.items()}
        nearest = sorted(merged, key=lambda root: merged[root].distance)[:_MAX_LINKS]
        self._links.update(dict.fromkeys(op.outputs, {root: merged[root] for root in nearest}))

        splits = [x for root in nearest if (x := self._split_for(op, root, arriving[root]))]
        least = merged[splits[0].root].distance if splits else 0
        splits = [x for x in splits if merged[x.root].distance <= least + self._leeway(x.root)]
        meetings = [self._meeting(op, x) for x in splits[:_MAX_ROOTS]]
        self.meetings[op.outputs] = [x for x in meetings if self._is_worth_it(op, x)]

    def _leeway(self, root: int) -> int:
        """How many ops further away than the nearest root this one may be, and still be split."""
        return 0 if self._types[root].dtype == bool else 1

    def _passed(self, op: Op, place: int, operand: int, link: _Link) -> _Link:
        """The link to an op's result, given the link to its operand number `place`."""
        in_place = self._keeps_places(op, place, operand)
        is_block = op.name in _LOOKUPS and place > 0 and self._types[op.outputs[0]].size > 1
        return _Link(
            link.distance + 1,
            link.sign * self._sign(op, place),
            link.aligned and in_place,
            link.crossed or not in_place,
            link.via,
            link.looked_up or is_block,
        )

    def _keeps_places(self, op: Op, place: int, operand: int) -> bool:
        """Whether entry k of the result depends only on entry k of this operand."""
        if len(op.outputs) != 1 or self._types[operand].size != self._types[op.outputs[0]].size:
            return False
        if op.name == "gather":
            has_rows = self._types[operand].shape[-1:] == (1,)
            return place == 1 and has_rows and op.inputs[0] != operand
        if op.name == "reshape":
            return op.params["dimensions"] is None
        if op.name in ("scatter-add", "narrowed"):
            return place == 0 and op.inputs.count(operand) == 1
        if op.name == "broadcast_in_dim":
            return list(axes := op.params["broadcast_dimensions"]) == sorted(axes)
        return op.name in elementwise.RULES or op.name == "squeeze"

    def _sign(self, op: Op, place: int) -> int:
        """1 if the op rises with operand number `place`, -1 if it falls, and 0 if unknown."""
        if op.name in MOVES:
            return int(place in range(len(op.inputs))[MOVES[op.name]])
        if op.name == "mul" or (op.name == "div" and place == 0):
            other = self._knowledge.facts[op.inputs[1 - place]]
            if other.least >= 0:
                return 1
            return -1 if other.most <= 0 else 0
        if op.name in ("and", "or"):
            return int(self._types[op.outputs[0]].dtype == bool)
        return _SIGNS[op.name][place] if op.name in _SIGNS else int(op.name in _RISES)

    def _split_for(self, op: Op, root: int, links: list[_Link]) -> Split | None:
        """How to split a root whose `links` arrive at this op, or None if it is unlikely to help.

        It does not help if the result is monotone in the root along every path, in the same
        direction, since the ends of the range are then attained. If all paths go through a later
        root, that one is split.
        """
        is_scalar = self._types[root].size == 1
        if is_scalar and op.name in _CONDENSES and any(x.looked_up for x in links):
            return Split(root, in_turn=False)
        merged = _merged(root, links)
        if len(set(op.inputs)) == 1 and op.name in ("mul", "eq", "ne"):  # Their rules handle this.
            return None
        if len(links) < 2 or op.name not in _COMBINES or merged.sign or merged.via != root:
            return None
        if op.name == "select_n" and op.inputs[0] not in self._uncertain:
            return None
        if op.name in _LOOKUPS and self._uncertain.isdisjoint(op.inputs[1:]):
            return None
        if is_scalar:
            return Split(root, in_turn=False)
        if merged.aligned and merged.crossed and self._types[root].size <= _MAX_ENTRIES:
            return Split(root, in_turn=True)
        return Split(root, in_turn=False) if sum(x.aligned for x in links) > 1 else None

    def _is_worth_it(self, op: Op, meeting: Meeting) -> bool:
        """A float root has many pieces, so it is split only in a short formula for a float."""
        if not is_real(self._types[meeting.split.root].dtype):
            return True
        if not is_real(self._types[op.outputs[0]].dtype) or len(meeting.cone) > _MAX_REAL_OPS:
            return False
        # `shares` and `differences` already narrow these, including the `x - x.max()` of a softmax.
        readers = self._readers[op.outputs[0]]
        is_shift = meeting.split.in_turn and "exp" in readers
        names = {*readers, *(x.name for x, _ in meeting.cone)}
        return not is_shift and names.isdisjoint(("narrowed", "change"))

    def _meeting(self, last: Op, split: Split) -> Meeting:
        """Collect the cone of ops that lead from the root to `last`, in the order of the body."""
        any_path = split.in_turn or self._types[split.root].size == 1
        cone, waiting = {}, [last]
        while waiting:
            op, operands = waiting.pop(), []
            for place, operand in enumerate(op.needs() if op.bodies else op.inputs):
                link = self._links_of(operand).get(split.root)
                if link and (any_path or (link.aligned and self._keeps_places(op, place, operand))):
                    operands.append(operand)
            cone[op.outputs] = op, list(dict.fromkeys(operands))
            makers = (self._makers[x] for x in operands if x != split.root)
            waiting.extend(maker for maker in makers if maker.outputs not in cone)
            if not self._jumps_by_one(op):
                self._jumps_far.add(split.root)
        return Meeting(split, [cone[x] for x in sorted(cone, key=self._places.__getitem__)])

    def _jumps_by_one(self, op: Op) -> bool:
        """Guess whether the op moves an integer by at most 1.

        If every op of a cone does, it is enough to split off two single values at each end of the
        range.
        """
        dtype, facts = self._types[op.outputs[0]].dtype, self._knowledge.facts
        if (
            op.name in _LOOKUPS
            and self._types[op.outputs[0]].size > self._types[op.inputs[-1]].size
        ):
            return False
        if dtype == np.bool_ or is_real(dtype) or op.name in ("select_n", "convert_element_type"):
            return True
        is_small = [max(-facts[x].least, facts[x].most) <= 1 for x in op.inputs]
        if op.name in ("add", "sub"):
            return any(is_small)
        is_lookup = op.name in _LOOKUPS and not self._uncertain.isdisjoint(op.inputs[1:])
        return (op.name in MOVES and not is_lookup) or all(is_small)


def _merged(root: int, links: Sequence[_Link]) -> _Link:
    """Combine the links along several paths from the same root."""
    signs, vias = {x.sign for x in links}, {x.via for x in links}
    return _Link(
        min(x.distance for x in links),
        signs.pop() if len(signs) == 1 else 0,
        any(x.aligned for x in links),
        any(x.crossed for x in links),
        vias.pop() if len(vias) == 1 else root,
        any(x.looked_up for x in links),
    )


def _column(values: np.ndarray, like: Array) -> np.ndarray:
    return values.reshape(-1, *[1] * like.ndim)


def _real_pieces(whole: Range) -> Range:
    """Cut a float range at `_FRACTIONS` of its width. An infinite range is not cut."""
    low, high = (x[None] for x in whole)
    width = high - low
    starts, ends = (
        _column(x, whole.low).astype(whole.dtype)
        for x in (_FRACTIONS[:-1], _FRACTIONS[1:] + _OVERLAP)
    )
    is_last = ends >= 1
    cut = Range(low + width * starts, jnp.where(is_last, high, low + width * ends))
    cut = Range(*(jnp.clip(x, low, high) for x in cut))
    return chosen(jnp.isfinite(width) & (width > 0), cut, Range(low, high))


def _every_value(whole: Range, count: int) -> Array:
    """`count` values that cover an integer range. If it has fewer, its high is repeated."""
    if count <= 2:
        return jnp.stack(whole)
    steps = _column(np.arange(count, dtype=whole.dtype), whole.low)
    return whole.low[None] + jnp.minimum(steps, (whole.high - whole.low)[None])


def _whole_pieces(whole: Range, offsets: Sequence[tuple[int, int | None]]) -> Range:
    """Cut an integer range. Each piece ends just before the next starts, so there is no gap."""
    unsigned = np.dtype(f"uint{8 * whole.dtype.itemsize}")
    width = (whole.high - whole.low).astype(unsigned)
    from_end = [
        unsigned.type(least) if shift is None else jnp.maximum(width >> shift, least)
        for least, shift in offsets
    ]
    starts = [jnp.minimum(x, width) for x in from_end]
    # Mirror the cuts at the high end.
    starts += [width - jnp.minimum(x - 1, width) for x in from_end[:0:-1]]
    following = zip(starts, [*starts[1:], width], strict=True)
    ends = [jnp.where(after > start, after - 1, start) for start, after in following]
    return Range(*(whole.low[None] + jnp.stack(x).astype(whole.dtype) for x in (starts, ends)))


def _in_turn(whole: Range, pieces: Value) -> Range:
    """The array with one entry at a time in each of its pieces, as `[entries * pieces, *shape]`."""
    size, shape = whole.low.size, whole.low.shape
    is_split = np.eye(size, dtype=bool).reshape(size, 1, *shape)
    ends = pieces if isinstance(pieces, Range) else (pieces, pieces)
    both = zip(ends, whole, strict=True)
    return Range(
        *(jnp.where(is_split, x[None], y[None, None]).reshape(-1, *shape) for x, y in both)
    )

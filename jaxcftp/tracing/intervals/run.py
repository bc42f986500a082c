"""The interpreter that runs `Code` on ranges, and the table of all the rules.

An op whose operands are all known runs as usual, and any other op runs by its rule. A loop runs its
body on ranges, which is sound by induction as long as its number of iterations does not depend on
the state. A `cond` that depends on the state never gets here, because `simplify` has replaced it by
a selection among its branches. Where `splitting` has planned it, part of the step is run again on
pieces of a range, to get a narrower result.

An op with no rule is refused with a `TypeError` that names the user's line. It is never guessed at.
"""

import functools
import linecache
import os
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray

from jaxcftp.core.types import PyTree
from jaxcftp.tracing import plain
from jaxcftp.tracing.code import Body, Op, read
from jaxcftp.tracing.fresh import JAX_FOLDER
from jaxcftp.tracing.intervals import arrays, differences, elementwise, functions, indexing, shares
from jaxcftp.tracing.intervals.facts import Knowledge, is_ordered, of_constant
from jaxcftp.tracing.intervals.ranges import (
    NoRule,
    Range,
    Rule,
    Site,
    Value,
    as_range,
    hull_along,
    intersection,
    intersection_along,
)
from jaxcftp.tracing.intervals.simplify import simplified
from jaxcftp.tracing.intervals.splitting import Meeting, Plan, Split

Values = dict[int, Value]
RULES: dict[str, Rule] = {
    **elementwise.RULES,
    **arrays.RULES,
    **indexing.RULES,
    "rising": functions.rising_rule,
    "search": functions.search_rule,
    "narrowed": shares.narrowed_rule,
    "change": differences.change_rule,
}
_PACKAGE = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
_RANDOM_REMEDY = (
    "Draw with parameters that do not depend on the state, and transform the draw. For example, "
    "scale a standard gamma variate, or compare uniform variates with a probability"
)
# The remedy for a refused op, by the start of its name.
_REMEDIES = {
    "random": _RANDOM_REMEDY,
    "while": (
        "Use a loop of fixed length with jnp.where. The loop may be inside a random draw, such as "
        f"jax.random.poisson. {_RANDOM_REMEDY}"
    ),
    "scatter": "Write the update with .set, .add, .min or .max, or with jnp.where",
}
_ANY_REMEDY = "Write it with the operations that the manual lists, or use Monotone or Exhaustive"


class Interpreter:
    """Runs the bodies of one simplified `Code` on ranges.

    Args:
        knowledge: The code, and the facts about its variables.
        uncertain: The variables that depend on the state.
        feeding: The float variables that flow into real entries of the next state.
    """

    def __init__(
        self, knowledge: Knowledge, uncertain: frozenset[int], feeding: frozenset[int] = frozenset()
    ) -> None:
        self._knowledge, self._uncertain, self._feeding = knowledge, uncertain, feeding
        self._plans: dict[int, Plan] = {}  # By the id of each body.

    def run(self, body: Body, around: Values, inputs: Sequence[Value]) -> Values:
        """Run a body, and return the values of all its variables and of those `around` it."""
        if id(body) not in self._plans:
            self._plans[id(body)] = Plan(body, self._knowledge, self._uncertain)
        plan, values = self._plans[id(body)], around | dict(zip(body.inputs, inputs, strict=True))
        in_pieces: dict[Split, Values] = {}
        for op in body.ops:
            found = [
                self._split(meeting, plan, values, in_pieces)
                for meeting in plan.meetings.get(op.outputs, ())
                if isinstance(values[meeting.split.root], Range)
            ]
            results: Sequence[Value] = self._apply(op, values)
            if found:  # Each split gives a sound range, so their intersection is sound too.
                both = functools.partial(intersection, may_be_nan=self._knowledge.is_risky(op))
                results = [functools.reduce(both, each) for each in zip(*found, strict=True)]
            values.update(zip(op.outputs, results, strict=True))
        return values

    def _split(
        self, meeting: Meeting, plan: Plan, values: Values, in_pieces: dict[Split, Values]
    ) -> list[Range]:
        """Run the meeting's ops on each piece of its root, and join the results of the last op.

        `in_pieces` keeps the values computed for each split, with the pieces along a leading axis,
        so that meetings with the same root share their work.
        """
        split, last = meeting.split, meeting.cone[-1][0]
        root = as_range(values[split.root])
        if split not in in_pieces:
            in_pieces[split] = {split.root: plan.pieces(split, root)}
        pieces = in_pieces[split]
        for op, operands in meeting.cone:
            if op.outputs[0] not in pieces:
                # The op's result on the whole range may be narrower, if another root was split.
                others = [x for x in plan.meetings.get(op.outputs, ()) if x.split != split]
                is_flag = self._knowledge.code.types[op.outputs[0]].dtype == bool
                earlier = op is not last and bool(others) and not is_flag
                each = functools.partial(self._in_one_piece, op, values, earlier)
                results = jax.vmap(each)({x: pieces[x] for x in operands})
                pieces.update(zip(op.outputs, results, strict=True))
        may_be_nan = self._knowledge.is_risky(last)
        found = [as_range(pieces[x]) for x in last.outputs]
        if not split.in_turn:
            return [hull_along(x, 0, may_be_nan) for x in found]
        # Splitting any one entry gives a sound range, so the entries' results are intersected.
        by_entry = [x.map(lambda y: y.reshape(root.low.size, -1, *y.shape[1:])) for x in found]
        return [intersection_along(hull_along(x, 1, may_be_nan), 0, may_be_nan) for x in by_entry]

    def _in_one_piece(self, op: Op, values: Values, earlier: bool, piece: Values) -> list[Value]:
        """Run an op on one piece. If `earlier`, intersect with its result on the whole range."""
        results = self._apply(op, values | piece)
        if not earlier:
            return results
        may_be_nan = self._knowledge.is_risky(op)
        return [
            intersection(x, as_range(values[name]), may_be_nan) if isinstance(x, Range) else x
            for name, x in zip(op.outputs, results, strict=True)
        ]

    def _apply(self, op: Op, values: Values) -> list[Value]:
        """The results of one op: by the plain op if its operands are known, or else by its rule."""
        if not any(isinstance(values[x], Range) for x in op.needs()):
            return list(plain.apply(op, values))
        knowledge = self._knowledge
        kinds = [knowledge.code.types[x] for x in op.outputs]
        try:
            if op.name in ("scan", "while") and op.bodies:
                return self._loop(op, values)
            if op.name == "call_hi_primitive":
                return self._expanded(op, values)
            if op.name not in RULES:
                raise NoRule("")
            if not all(is_ordered(x.dtype) for x in kinds):
                raise NoRule(f"with a result of dtype {kinds[0].dtype}")
            operands = [knowledge.facts[x] for x in op.inputs]
            site = Site(op, operands, knowledge.is_risky(op), op.outputs[0] in self._feeding)
            found = RULES[op.name](site, *(_operand(values[x]) for x in op.inputs))
        except NoRule as error:
            raise TypeError(_refusal(op, str(error))) from None
        results = [found] if isinstance(found, Range) else found
        return [_shaped(x, kind) for x, kind in zip(results, kinds, strict=True)]

    def _loop(self, op: Op, values: Values) -> list[Value]:
        body, operands = op.bodies[-1], [values[x] for x in op.inputs]
        carried = op.params.get("carried", len(operands))

        def results(body: Body, inputs: Sequence[Value]) -> list[Value]:
            found = self.run(body, values, inputs)
            return [found[x] for x in body.outputs]

        def as_carry(carry: Sequence[Value]) -> list[Value]:
            """A carry must keep its type, so it starts as a range if it will ever be one."""
            pairs = zip(body.inputs[:carried], carry, strict=True)
            return [as_range(x) if name in self._uncertain else x for name, x in pairs]

        if op.name == "while":
            if op.bodies[0].outputs[0] in self._uncertain:
                raise NoRule("whose number of rounds depends on the state")
            return lax.while_loop(
                lambda carry: results(op.bodies[0], carry)[0],
                lambda carry: as_carry(results(body, carry)),
                as_carry(operands),
            )

        def step(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
            found = results(body, [*carry, *row])
            return as_carry(found[:carried]), found[carried:]

        options = {name: op.params[name] for name in ("length", "reverse", "unroll")}
        carry, rows = lax.scan(step, as_carry(operands[:carried]), operands[carried:], **options)
        return [*carry, *rows]

    def _expanded(self, op: Op, values: Values) -> list[Value]:
        """Run a primitive that stands for a whole function, by tracing its expansion.

        Newer versions of JAX trace some library functions to a single `call_hi_primitive`.
        """
        kinds = [self._knowledge.code.types[x] for x in op.inputs]
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds]
        code, constants = read(jax.make_jaxpr(op.params["_prim"].expand)(*types))
        inputs: list[PyTree] = [*constants, *(values[x] for x in op.inputs)]
        state = [x for x, y in zip(code.main.inputs, inputs, strict=True) if isinstance(y, Range)]
        given = [*map(of_constant, constants), *(self._knowledge.facts[x] for x in op.inputs)]
        knowledge, uncertain = simplified(code, state, given)
        main, literals = knowledge.code.main, knowledge.code.literals
        found = Interpreter(knowledge, uncertain).run(main, dict(literals), inputs)
        return [found[x] for x in main.outputs]


def _operand(value: Value) -> Range:
    """An operand as a range. A literal stays in NumPy, so that a rule can read its value."""
    return Range(value, value) if isinstance(value, np.ndarray) else as_range(value)


def _shaped(x: Range, kind: ShapedArray) -> Range:
    """Give a rule's result the shape and dtype of the op's output."""
    low, high = (jnp.broadcast_to(end, kind.shape).astype(kind.dtype) for end in x)
    return Range(low, high)


def _refusal(op: Op, case: str) -> str:
    """The message for an op with no rule, with the user's line that applied it and a remedy."""
    ours = JAX_FOLDER, _PACKAGE
    frames = [x for x in functions.frames_of(op) if not x.file_name.startswith(ours)]
    where = "The step"
    if frames:
        name, number = frames[0].file_name, frames[0].line_num
        text = linecache.getline(name, number).strip()
        where = f"Line {number} of {name}" + (f", `{text}`," if text else "")
    remedy = next((x for start, x in _REMEDIES.items() if op.name.startswith(start)), _ANY_REMEDY)
    operation = f"{op.name!r} {case}" if case else repr(op.name)
    return (
        f"Bounded has no rule for the operation {operation}. {where} applies it to a value that "
        f"depends on the state. {remedy}."
    )

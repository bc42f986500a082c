"""Run `Code` on ranges."""

import functools
import linecache
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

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
    "Draw with parameters that do not depend on the state, and transform the draw: scale a gamma, "
    "or compare uniforms with a probability"
)
_REMEDIES = {
    "random": _RANDOM_REMEDY,
    "while": f"Use a loop of fixed length and jnp.where. Is it a random draw? {_RANDOM_REMEDY}",
    "scatter": "Write the update with .set, .add, .min or .max, or with jnp.where",
}
_ANY_REMEDY = "Write it with the operations that the manual lists, or use Monotone or Exhaustive"


class Interpreter:
    def __init__(
        self, knowledge: Knowledge, uncertain: frozenset[int], feeding: frozenset[int] = frozenset()
    ) -> None:
        """`uncertain` variables depend on the state, and `feeding` ones go on into real entries."""
        self._knowledge, self._uncertain, self._feeding = knowledge, uncertain, feeding
        self._plans: dict[int, Plan] = {}  # By the id of each body.

    def run(self, body: Body, around: Values, inputs: Sequence[Value]) -> Values:
        """Every variable, after this body has run."""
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
            if found:
                both = functools.partial(intersection, may_be_nan=self._knowledge.is_risky(op))
                results = [functools.reduce(both, each) for each in zip(*found, strict=True)]
            values.update(zip(op.outputs, results, strict=True))
        return values

    def _split(
        self, meeting: Meeting, plan: Plan, values: Values, in_pieces: dict[Split, Values]
    ) -> list[Range]:
        """The results of the meeting's last op, joined over the pieces of its root."""
        split, last = meeting.split, meeting.cone[-1][0]
        root = as_range(values[split.root])
        if split not in in_pieces:
            in_pieces[split] = {split.root: plan.pieces(split, root)}
        pieces = in_pieces[split]
        for op, operands in meeting.cone:
            if op.outputs[0] not in pieces:
                # The earlier result may be narrower still, from splitting another root.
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
        by_entry = [x.map(lambda y: y.reshape(root.low.size, -1, *y.shape[1:])) for x in found]
        return [intersection_along(hull_along(x, 1, may_be_nan), 0, may_be_nan) for x in by_entry]

    def _in_one_piece(self, op: Op, values: Values, earlier: bool, piece: Values) -> list[Value]:
        results = self._apply(op, values | piece)
        if not earlier:
            return results
        may_be_nan = self._knowledge.is_risky(op)
        return [
            intersection(x, as_range(values[name]), may_be_nan) if isinstance(x, Range) else x
            for name, x in zip(op.outputs, results, strict=True)
        ]

    def _apply(self, op: Op, values: Values) -> list[Value]:
        if not any(isinstance(values[x], Range) for x in op.needs()):
            return plain.apply(op, values)
        knowledge = self._knowledge
        kinds = [knowledge.code.types[x] for x in op.outputs]
        try:
            if op.name in ("scan", "while") and op.bodies:
                return self._loop(op, values)
            if op.name == "call_hi_primitive":
                return self._expanded(op, values)
            if op.name not in RULES or not all(is_ordered(x.dtype) for x in kinds):
                raise NoRule("" if op.name not in RULES else f"with a result of {kinds[0].dtype}")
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
            """A carry is a range throughout if it ever comes to depend on the state."""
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
        """Newer versions of JAX keep some functions whole, but can spell them out."""
        kinds = [self._knowledge.code.types[x] for x in op.inputs]
        types = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds]
        code, constants = read(jax.make_jaxpr(op.params["_prim"].expand)(*types))
        inputs = [*constants, *(values[x] for x in op.inputs)]
        state = [x for x, y in zip(code.main.inputs, inputs, strict=True) if isinstance(y, Range)]
        given = [*map(of_constant, constants), *(self._knowledge.facts[x] for x in op.inputs)]
        knowledge, uncertain = simplified(code, state, given)
        main, literals = knowledge.code.main, knowledge.code.literals
        found = Interpreter(knowledge, uncertain).run(main, dict(literals), inputs)
        return [found[x] for x in main.outputs]


def _operand(value: Value) -> Range:
    """A literal stays in NumPy, so that a rule can see its value."""
    return Range(value, value) if isinstance(value, np.ndarray) else as_range(value)


def _shaped(x: Range, kind: Any) -> Range:
    low, high = (jnp.broadcast_to(end, kind.shape).astype(kind.dtype) for end in x)
    return Range(low, high)


def _refusal(op: Op, case: str) -> str:
    ours = JAX_FOLDER, _PACKAGE
    frames = [x for x in functions.frames_of(op) if not x.file_name.startswith(ours)]
    where = "The step"
    if frames:
        name, number = frames[0].file_name, frames[0].line_num
        text = linecache.getline(name, number).strip()
        where = f"Line {number} of {name}" + (f", `{text}`," if text else "")
    remedy = next((x for start, x in _REMEDIES.items() if op.name.startswith(start)), _ANY_REMEDY)
    return (
        f"Bounded has no rule for the operation {op.name!r}{' ' if case else ''}{case}. {where} "
        f"applies it to a value that depends on the state. {remedy}."
    )

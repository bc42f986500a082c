"""Rewrite a step into an equivalent form whose ranges are narrower.

Equal formulas can have very different ranges, mostly because interval arithmetic cannot tell that
two variables have the same value. One pass over the ops makes these changes, none of which alters
the plain result:

- Copies, casts that change nothing, and selections with a fixed outcome are removed, and repeated
  ops are merged (`building`). Equal values are then one variable, which `splitting` can recognise.
- A `cond` that depends on the state runs all its branches, and selects among their results.
- Reads and writes of single entries become operations on scalars (`entries`).
- Some library functions become single ops (`functions`).
- Normalised weights and differences of similar sums get a second, narrower range (`shares` and
  `differences`).
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxcftp.tracing.analysis import depending_on
from jaxcftp.tracing.code import Body, Code, Op
from jaxcftp.tracing.intervals import differences, entries, shares
from jaxcftp.tracing.intervals.building import Builder
from jaxcftp.tracing.intervals.facts import FALSE, TRUE, Facts, Knowledge
from jaxcftp.tracing.intervals.functions import with_functions_whole

_COPIES = {"copy", "copy_p", "stop_gradient"}
_RETYPINGS = {"convert_element_type", "reshape", "broadcast_in_dim"}
# JAX uses these to wrap a negative index round, even a literal one. They are evaluated here, so
# that such an index stays a literal.
_INDEX_ARITHMETIC = {"lt": np.less, "add": np.add}


def simplified(
    code: Code, state: Sequence[int], given: Sequence[Facts]
) -> tuple[Knowledge, frozenset[int]]:
    """Simplify `code`, given its `state` inputs and the facts about all its inputs.

    Returns:
        The new code with the facts about its variables, and those variables that depend on the
        state.
    """
    simplifier = _Simplifier(Knowledge(code, given), depending_on(code, set(state)))
    main, builder = simplifier.body(code.main).pruned(), simplifier.builder
    new = dataclasses.replace(code, main=main, types=builder.types, literals=builder.literals)
    return Knowledge(new, given), depending_on(new, set(state))


class _Simplifier:
    """Copies code into a `Builder` op by op, and maps each old variable to its new one."""

    def __init__(self, knowledge: Knowledge, uncertain: frozenset[int]) -> None:
        self._code = code = knowledge.code
        self.builder, self._facts = Builder(code, uncertain), knowledge.facts
        self._renamed = {old: self.builder.literal(x) for old, x in code.literals.items()}

    def body(self, body: Body) -> Body:
        with self.builder.scope() as ops:
            outputs = self._inlined(body)
        return Body(body.inputs, tuple(ops), outputs)

    def _new_names(self, variables: Sequence[int]) -> tuple[int, ...]:
        return tuple(self._renamed.get(x, x) for x in variables)

    def _inlined(self, body: Body) -> tuple[int, ...]:
        """Add a body's ops to the current scope, and return the new names of its outputs."""
        for op in with_functions_whole(body, self._code, self.builder.uncertain):
            results = self._results(op._replace(inputs=self._new_names(op.inputs)))
            self._renamed.update(zip(op.outputs, results, strict=True))
        return self._new_names(body.outputs)

    def _results(self, op: Op) -> Sequence[int]:
        """Add an op, or something equivalent, and return the variables that hold its results."""
        builder = self.builder
        is_uncertain = not builder.uncertain.isdisjoint(op.outputs)
        if op.name == "cond" and op.bodies and is_uncertain:
            return self._as_choices(op)
        if op.bodies:
            return builder.add(op._replace(bodies=tuple(self.body(x) for x in op.bodies)))
        builder.source = op.source
        if (same := self._equal_variable(op)) is not None:
            return [same]
        if not is_uncertain:
            return builder.add(op)
        if (rewritten := entries.rewritten(builder, op)) is not None:
            return rewritten
        results = builder.add(op)
        if len(results) > 1:
            return results
        return [differences.refined(builder, op, shares.refined(builder, op, results[0]))]

    def _as_choices(self, op: Op) -> list[int]:
        """Replace a `cond` by all its branches and a selection for each result, as `vmap` does."""
        branches = [self._inlined(branch) for branch in op.bodies]
        found: list[int] = []
        self.builder.source = op.source
        for result, cases in zip(op.outputs, zip(*branches, strict=True), strict=True):
            inputs = op.inputs[0], *cases
            choice = Op(entries.SELECT, {}, inputs, (result,), (), True, op.source)
            found.extend(self._results(choice))
        return found

    def _equal_variable(self, op: Op) -> int | None:
        """An existing variable or a literal that equals the op's only result, if there is one."""
        if len(op.outputs) != 1 or not op.inputs:
            return None
        builder, first = self.builder, op.inputs[0]
        before, after = builder.types[first], builder.types[op.outputs[0]]
        if op.name in _COPIES:
            return first
        if op.name in _RETYPINGS and (before.shape, before.dtype) == (after.shape, after.dtype):
            return first
        numbers = [builder.literals[x] for x in op.inputs if x in builder.literals]
        if op.name == "select_n" and (known := self._facts.get(first)) in (FALSE, TRUE):
            return op.inputs[2] if known == TRUE else op.inputs[1]
        if op.name == "select_n" and len(set(op.inputs[1:])) == 1:
            return op.inputs[1]
        if op.name == "select_n" and first in builder.literals and before.dtype == bool:
            return op.inputs[1 + int(numbers[0])]
        if op.name in _INDEX_ARITHMETIC and len(numbers) == 2 and before.dtype.kind == "i":
            with np.errstate(over="ignore"):
                return builder.literal(np.asarray(_INDEX_ARITHMETIC[op.name](*numbers)))
        return None

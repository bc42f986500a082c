"""A jaxpr as a value: two `Code`s are equal if they compute the same from the same constants.

Calls are inlined, and arrays that the function closed over become its first inputs, however deep
they lay. Variables are numbers, and the body of a loop or branch may read any variable around it.
"""

import dataclasses
import hashlib
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
}
# Primitives that only say where a value lies, on the mesh of the trace. It may run on another.
_PLACING = {"pvary", "reshard", "mesh_cast", "sharding_constraint"}


class Op(NamedTuple):
    """One primitive. The operands of a loop are its carry, and then what it scans over."""

    primitive: Any
    params: dict[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["Body", ...]  # of a scan; the test and body of a while; the branches of a cond
    partitionable: bool  # which of its two streams Threefry gave when this was traced
    source: tuple[Any, ...] = ()  # the tracebacks of the calls round it, and then its own

    @property
    def name(self) -> str:
        return self.primitive.name

    def reads(self) -> Iterator[int]:
        yield from self.inputs
        for body in self.bodies:
            yield from body.reads()

    def needs(self) -> list[int]:
        """The variables from outside it that it reads, each once."""
        own = {x for body in self.bodies for x in body.defines()}
        return list(dict.fromkeys(x for x in self.reads() if x not in own))


class Body(NamedTuple):
    inputs: tuple[int, ...]
    ops: tuple[Op, ...]
    outputs: tuple[int, ...]

    def walk(self) -> Iterator[Op]:
        for op in self.ops:
            yield op
            for body in op.bodies:
                yield from body.walk()

    def reads(self) -> Iterator[int]:
        yield from self.outputs
        for op in self.ops:
            yield from op.reads()

    def defines(self) -> Iterator[int]:
        yield from self.inputs
        for op in self.ops:
            yield from op.outputs
            for body in op.bodies:
                yield from body.defines()

    def pruned(self) -> "Body":
        """Without the ops whose results are never used."""
        needed, kept = set(self.outputs), []
        for op in reversed(self.ops):
            if not needed.isdisjoint(op.outputs):
                kept.append(op._replace(bodies=tuple(body.pruned() for body in op.bodies)))
                needed.update(kept[-1].reads())
        return self._replace(ops=tuple(reversed(kept)))


@dataclasses.dataclass(frozen=True)
class Code:
    main: Body = dataclasses.field(compare=False, repr=False)
    types: list[Any] = dataclasses.field(compare=False, repr=False)  # of each variable
    literals: dict[int, Any] = dataclasses.field(compare=False, repr=False)
    has_effects: bool = dataclasses.field(compare=False)
    digest: str  # of all that can be written down
    objects: tuple[Hashable, ...] = dataclasses.field(repr=False)  # the rest, such as callbacks

    def narrows_weak_types(self) -> bool:
        """Whether a Python number took some array's type, as an array in its place would not."""
        casts = (op for op in self.main.walk() if op.name == "convert_element_type")
        pairs = ((self.types[op.inputs[0]], self.types[op.outputs[0]]) for op in casts)
        return any(
            a.weak_type and a.dtype != b.dtype and (a.dtype.kind in "iu") == (b.dtype.kind in "iu")
            for a, b in pairs
        )


def read(closed: Any) -> tuple[Code, list[Any]]:
    """The code of a closed jaxpr, and the constants to pass before its own inputs."""
    reader = _Reader()
    main = reader.body(closed, [])
    main = main._replace(inputs=(*reader.constants, *main.inputs))
    text = repr((reader.text, main.inputs, main.outputs)).encode()
    code = Code(
        main,
        reader.types,
        reader.literals,
        bool(closed.effects),
        hashlib.sha256(text).hexdigest(),
        tuple(reader.objects),
    )
    return code, list(reader.constants.values())


def jaxprs_in(params: dict[str, Any]) -> Iterator[Any]:
    for value in params.values():
        for x in value if isinstance(value, tuple | list) else [value]:
            if isinstance(x, core.Jaxpr | core.ClosedJaxpr):
                yield x


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """An open or closed jaxpr, as an open one and its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


class _Reader:
    def __init__(self) -> None:
        self.types: list[Any] = []
        self.literals: dict[int, Any] = {}
        self.constants: dict[int, Any] = {}
        self.text: list[Any] = []
        self.objects: list[Hashable] = []
        self._source: tuple[Any, ...] = ()

    def body(self, jaxpr: Any, given: Sequence[int]) -> Body:
        """The first inputs are the variables `given`, and the rest are new."""
        fresh = tuple(self._variable(x.aval) for x in opened(jaxpr)[0].invars[len(given) :])
        ops: list[Op] = []
        outputs = self._inline(jaxpr, [*given, *fresh], ops)
        self.text.append((fresh, outputs))
        return Body(fresh, tuple(ops), outputs)

    def _inline(self, closed: Any, inputs: Sequence[int], ops: list[Op]) -> tuple[int, ...]:
        (jaxpr, constants), callers = opened(closed), self._source
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            names[variable] = self._constant(variable.aval, value)

        def name(atom: Any) -> int:
            return self._literal(atom) if isinstance(atom, core.Literal) else names[atom]

        for eqn in jaxpr.eqns:
            operands = [name(x) for x in eqn.invars]
            self._source = *callers, eqn.source_info.traceback
            if (called := eqn.params.get(_CALLS.get(eqn.primitive.name))) is not None:
                outputs = self._inline(called, operands, ops)
            elif eqn.primitive.name in _PLACING:
                outputs = tuple(operands)
            else:
                ops.append(self._op(eqn, operands))
                outputs = ops[-1].outputs
            names.update(zip(eqn.outvars, outputs, strict=True))
        self._source = callers
        return tuple(name(x) for x in jaxpr.outvars)

    def _op(self, eqn: Any, operands: list[int]) -> Op:
        kind, params = eqn.primitive.name, eqn.params
        bodies: list[Body] = []
        if kind == "scan":
            inner = opened(params["jaxpr"])[0]
            carried = unscanned(eqn.outvars, inner.outvars)
            fixed = unscanned(eqn.invars, inner.invars) - carried
            bodies, operands = [self.body(params["jaxpr"], operands[:fixed])], operands[fixed:]
            params = {x: params[x] for x in ("length", "reverse", "unroll")} | {"carried": carried}
        elif kind == "while" and not params["cond_jaxpr"].out_avals[0].shape:  # not under `vmap`
            middle, end = itertools.accumulate([params["cond_nconsts"], params["body_nconsts"]])
            bodies = [
                self.body(params["cond_jaxpr"], operands[:middle]),
                self.body(params["body_jaxpr"], operands[middle:end]),
            ]
            params, operands = {}, operands[end:]
        elif kind == "cond" and not params.get("branches_platforms"):
            bodies = [self.body(x, operands[1:]) for x in params["branches"]]
            params, operands = {}, operands[:1]
        outputs = tuple(self._variable(x.aval) for x in eqn.outvars)
        with eqn.ctx.manager:
            partitionable = jax.threefry_partitionable.value
        self.text.append((kind, self._describe(params), operands, outputs, partitionable))
        self.objects.append(eqn.primitive)
        inputs = tuple(operands)
        return Op(
            eqn.primitive, params, inputs, outputs, tuple(bodies), partitionable, self._source
        )

    def _variable(self, aval: Any) -> int:
        self.types.append(aval)
        self.text.append((str(getattr(aval, "dtype", aval)), getattr(aval, "shape", None)))
        return len(self.types) - 1

    def _constant(self, aval: Any, value: Any) -> int:
        for variable, known in self.constants.items():
            if known is value and self.types[variable] == aval:
                return variable
        self.constants[variable := self._variable(aval)] = value
        return variable

    def _literal(self, atom: Any) -> int:
        """Numbers stay in the code, where the compiler rounds with them as it does under `jit`."""
        if atom.aval.shape or jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.extended):
            return self._constant(atom.aval, atom.val)
        variable = self._variable(atom.aval)
        self.literals[variable] = np.array(atom.val, atom.aval.dtype)
        self.text.append(self.literals[variable].tobytes())
        return variable

    def _describe(self, value: Any) -> Any:
        """A parameter as plain data. What cannot be is compared as an object."""
        if value is None or isinstance(value, bool | int | float | str | np.dtype | np.generic):
            return repr(value)
        if isinstance(value, dict):
            return [(name, self._describe(x)) for name, x in sorted(value.items())]
        if isinstance(value, tuple | list):
            return [self._describe(x) for x in value]
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            jaxpr, constants = opened(value)
            if len(constants) == len(jaxpr.constvars):
                code, constants = read(value)
                self.objects += code.objects
                return code.digest, [digest_of(x) for x in constants]
        try:
            hash(value)
        except TypeError:
            value = _Itself(value)
        self.objects.append(value)
        return type(value).__name__


@dataclasses.dataclass(frozen=True, eq=False)
class _Itself:
    """Equal to nothing else, so code that holds it is never reused."""

    value: Any


def digest_of(array: Any) -> str:
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()


def unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    """How many of a scan's operands or results have no axis for its steps."""
    return sum(x.aval.ndim == y.aval.ndim for x, y in zip(outer, inner, strict=True))

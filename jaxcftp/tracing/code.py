"""`Code`, a simplified jaxpr that can be compared and hashed.

A user's function is traced again on every call, but compiling it again would be slow. JAX compares
jaxprs by identity, so `read` converts each one to a `Code`, which is compared by content. Two equal
`Code` objects compute the same results from the same inputs, and can share a compiled program.

`Code` is also easier to interpret than a jaxpr:

- Calls of `jit`, `custom_jvp` and the like are inlined. Loops and branches keep their bodies.
- A variable is an integer, which indexes `Code.types` and is unique in the whole `Code`.
- The body of a loop or branch may read any variable of the bodies that enclose it.
- The arrays that the function closed over, at any depth, are its *constants*. They become the first
  inputs, so changing their values does not change the `Code`.
- Scalars that JAX wrote into the jaxpr are *literals*, and their values are part of the `Code`.
"""

import dataclasses
import hashlib
import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend import core

from jaxcftp.core.types import Numbers

AnyJaxpr: TypeAlias = core.Jaxpr | core.ClosedJaxpr
Atom: TypeAlias = core.Var | core.Literal  # An operand in a jaxpr.

# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
}
# Primitives that only place a value on the device mesh of the trace. They are dropped, because the
# code may run on another mesh.
_SHARDING_ONLY = {"pvary", "reshard", "mesh_cast", "sharding_constraint"}


class Primitive(Protocol):
    """The part of a JAX primitive that is used here. To *bind* a primitive is to apply it."""

    @property
    def name(self) -> str: ...

    @property
    def multiple_results(self) -> bool: ...

    def get_bind_params(self, params: dict[str, Any], /) -> dict[str, Any]: ...

    def bind(self, *operands: Any, **params: Any) -> Any: ...

    def __hash__(self) -> int: ...


class Op(NamedTuple):
    """One application of a primitive.

    The inputs of a loop are its initial carry, followed by the arrays that it scans over. The only
    input of a `cond` is the index of its branch. A `scan` has the parameter `carried`, which is the
    number of arrays in its carry.
    """

    primitive: Primitive
    params: dict[str, Any]  # Its static arguments, such as axes.
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    bodies: tuple["Body", ...]  # A scan's body, a while's test and body, or a cond's branches.
    partitionable: bool  # The setting `jax_threefry_partitionable`, which changes random bits.
    source: tuple[Any, ...] = ()  # The tracebacks of the calls that enclose it, then its own.

    @property
    def name(self) -> str:
        return self.primitive.name

    def reads(self) -> Iterator[int]:
        """Every variable that the op or its bodies read, with repeats."""
        yield from self.inputs
        for body in self.bodies:
            yield from body.reads()

    def needs(self) -> list[int]:
        """The variables that the op reads and does not itself define, each listed once."""
        own = {x for body in self.bodies for x in body.defines()}
        return list(dict.fromkeys(x for x in self.reads() if x not in own))


class Body(NamedTuple):
    """A sequence of ops: the whole function, or the inside of a loop or branch."""

    inputs: tuple[int, ...]
    ops: tuple[Op, ...]
    outputs: tuple[int, ...]

    def walk(self) -> Iterator[Op]:
        """Every op, including those inside loops and branches."""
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
        """The same body without the ops whose results are never used."""
        needed, kept = set(self.outputs), []
        for op in reversed(self.ops):
            if not needed.isdisjoint(op.outputs):
                kept.append(op._replace(bodies=tuple(body.pruned() for body in op.bodies)))
                needed.update(kept[-1].reads())
        return self._replace(ops=tuple(reversed(kept)))


@dataclasses.dataclass(frozen=True)
class Code:
    """A traced function. Only `digest` and `objects` take part in comparisons."""

    main: Body = dataclasses.field(compare=False, repr=False)
    types: list[ShapedArray] = dataclasses.field(compare=False, repr=False)  # Of each variable.
    literals: dict[int, Any] = dataclasses.field(compare=False, repr=False)  # 0-d NumPy arrays.
    has_effects: bool = dataclasses.field(compare=False)  # Such as printing.
    digest: str  # A hash of the ops, types and literals, and of the parameters that are data.
    objects: tuple[Hashable, ...] = dataclasses.field(repr=False)  # Primitives, callbacks, etc.

    def narrows_weak_types(self) -> bool:
        """Whether a Python number is cast to another dtype of its kind, integer or not.

        A Python number is *weakly typed*: it takes the dtype of the array that it is combined with.
        An array in its place would not, so the function could then compute something else.
        """
        casts = (op for op in self.main.walk() if op.name == "convert_element_type")
        pairs = ((self.types[op.inputs[0]], self.types[op.outputs[0]]) for op in casts)
        return any(
            a.weak_type and a.dtype != b.dtype and (a.dtype.kind in "iu") == (b.dtype.kind in "iu")
            for a, b in pairs
        )


def read(closed: AnyJaxpr) -> tuple[Code, list[Numbers]]:
    """Convert a jaxpr to `Code`, and return it with the constants to pass before its inputs."""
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


def jaxprs_in(params: dict[str, Any]) -> Iterator[AnyJaxpr]:
    """The jaxprs among the parameters of a primitive, such as the body of a loop."""
    for value in params.values():
        for x in value if isinstance(value, tuple | list) else [value]:
            if isinstance(x, core.Jaxpr | core.ClosedJaxpr):
                yield x


def opened(jaxpr: Any) -> tuple[core.Jaxpr, Sequence[Numbers]]:
    """Split a jaxpr from its constants, which only a *closed* jaxpr carries."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


class _Reader:
    """Builds a `Code`, and records everything that decides what it computes."""

    def __init__(self) -> None:
        self.types: list[ShapedArray] = []
        self.literals: dict[int, np.ndarray] = {}
        self.constants: dict[int, Numbers] = {}
        self.text: list[object] = []  # Its `repr` is hashed to make the digest.
        self.objects: list[Hashable] = []
        self._source: tuple[Any, ...] = ()

    def body(self, jaxpr: AnyJaxpr, given: Sequence[int]) -> Body:
        """Read a jaxpr whose first inputs are the variables `given`. Its other inputs are new."""
        fresh = tuple(self._variable(x.aval) for x in opened(jaxpr)[0].invars[len(given) :])
        ops: list[Op] = []
        outputs = self._inline(jaxpr, [*given, *fresh], ops)
        self.text.append((fresh, outputs))
        return Body(fresh, tuple(ops), outputs)

    def _inline(self, closed: AnyJaxpr, inputs: Sequence[int], ops: list[Op]) -> tuple[int, ...]:
        """Append the ops of a jaxpr to `ops`, and return its output variables."""
        (jaxpr, constants), callers = opened(closed), self._source
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            names[variable] = self._constant(variable.aval, value)

        def name(atom: Atom) -> int:
            return self._literal(atom) if isinstance(atom, core.Literal) else names[atom]

        for eqn in jaxpr.eqns:
            operands = [name(x) for x in eqn.invars]
            self._source = *callers, eqn.source_info.traceback
            if (called := eqn.params.get(_CALLS.get(eqn.primitive.name, ""))) is not None:
                outputs = self._inline(called, operands, ops)
            elif eqn.primitive.name in _SHARDING_ONLY:
                outputs = tuple(operands)
            else:
                ops.append(self._op(eqn, operands))
                outputs = ops[-1].outputs
            names.update(zip(eqn.outvars, outputs, strict=True))
        self._source = callers
        return tuple(name(x) for x in jaxpr.outvars)

    def _op(self, eqn: core.JaxprEqn, operands: list[int]) -> Op:
        """Convert one equation of a jaxpr.

        A `while` whose condition has been batched by `vmap`, and a `cond` that chooses by platform,
        get no `bodies`. They are kept whole, like any other primitive.
        """
        kind, params = eqn.primitive.name, eqn.params
        bodies: list[Body] = []
        if kind == "scan":
            inner = opened(params["jaxpr"])[0]
            carried = unscanned(eqn.outvars, inner.outvars)
            fixed = unscanned(eqn.invars, inner.invars) - carried
            bodies, operands = [self.body(params["jaxpr"], operands[:fixed])], operands[fixed:]
            params = {x: params[x] for x in ("length", "reverse", "unroll")} | {"carried": carried}
        elif kind == "while" and not params["cond_jaxpr"].out_avals[0].shape:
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

    def _constant(self, aval: Any, value: Numbers) -> int:
        for variable, known in self.constants.items():
            if known is value and self.types[variable] == aval:
                return variable
        self.constants[variable := self._variable(aval)] = value
        return variable

    def _literal(self, atom: Any) -> int:
        """Keep a scalar in the code, so that the compiler rounds as it would under plain `jit`."""
        if atom.aval.shape or jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.extended):
            return self._constant(atom.aval, atom.val)
        variable = self._variable(atom.aval)
        self.literals[variable] = np.array(atom.val, atom.aval.dtype)
        self.text.append(self.literals[variable].tobytes())
        return variable

    def _describe(self, value: object) -> object:
        """Describe a parameter as plain data, or else add it to the objects that are compared."""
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
            value = _ByIdentity(value)
        self.objects.append(value)
        return type(value).__name__


@dataclasses.dataclass(frozen=True, eq=False)
class _ByIdentity:
    """Wraps an unhashable parameter. It equals only itself, so its code is never reused."""

    value: object


def digest_of(array: Any) -> str:
    """The SHA-256 hash of the bytes of an array, which may be an array of keys."""
    if jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.sha256(np.asarray(array).tobytes()).hexdigest()


def unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    """Count the operands or results of a `scan` that have no leading axis for its iterations.

    `outer` has the variables of the `scan`, and `inner` has the matching variables of its body.
    """
    return sum(x.aval.ndim == y.aval.ndim for x, y in zip(outer, inner, strict=True))

"""Trace a user's function with the values that plain Python would read now.

A step may read a global variable or an attribute that the user changes between two calls of
`sample`. JAX caches traces by the identity of the function, so it would keep the old value, and the
samples would silently come from the old law. This module defeats that cache in two ways.

First, each trace goes through a new wrapper, which makes JAX call the function again. That is not
enough if the function passes others to `jit`, `scan` or `cond`, because JAX caches their traces
too. However, the key of those caches includes the set of named axes, as in `vmap(axis_name=...)`.
So such a function is traced once more under an unused axis with a new name, which misses every
cache and does not change what is computed.

JAX never frees the traces made under a new axis, so one is used only when it is needed, and JAX's
caches are cleared once in every `CLEAR_EVERY` axes. Setting the environment variable
`JAXCFTP_CLEAR_CACHES=0` turns the clearing off.
"""

import collections
import dataclasses
import functools
import gc
import itertools
import os
import sys
from collections.abc import Callable, Hashable, Iterator
from types import CodeType, FrameType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxcftp.core.keys import as_key
from jaxcftp.core.pytree import STATIC, capture, pytree, release
from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.tracing import plain
from jaxcftp.tracing.analysis import Analysis, analyse
from jaxcftp.tracing.code import AnyJaxpr, Code, jaxprs_in, opened, read
from jaxcftp.tracing.libraries import is_users_module
from jaxcftp.tracing.purity import Generators

CLEAR_EVERY = 300  # The traces made under each new axis take about 1 MB.
_REMEMBERED = 1024  # The most answers of `_hides_a_trace` that are kept.
JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_axes = itertools.count(1)
_hides: dict[str, bool] = {}


@pytree
class Traced:
    """A function as it was when it was traced. Calling it runs the trace, and not the user's code.

    It is a pytree whose leaves are the function's constants and whose `Code` is static. So under
    `jit`, a trace that differs only in its constants reuses the compiled program.
    """

    bound: list[Numbers]  # The leaves of the function as a pytree, such as a `Partial`'s arguments.
    closed_over: list[Numbers]  # The other arrays that it read.
    code: Code = dataclasses.field(metadata=STATIC)
    results: PyTreeDef = dataclasses.field(metadata=STATIC)  # The structure of what it returns.

    def __call__(self, *args: PyTree) -> PyTree:
        outputs = plain.run(self.code, [*self.constants, *jax.tree.leaves(args)])
        return jax.tree.unflatten(self.results, map(jnp.asarray, outputs))

    @property
    def constants(self) -> list[Numbers]:
        """The first inputs of `code`, which come before the function's arguments."""
        return [*self.closed_over, *self.bound]

    @property
    def analysis(self) -> Analysis:
        return analyse(self.code, len(self.constants))

    @property
    def working_bytes(self) -> int:
        """The peak memory of one call, in bytes."""
        return self.analysis.lane_bytes

    @property
    def returns(self) -> PyTree:
        """The function's result, with a `jax.ShapeDtypeStruct` in place of each array."""
        types = [self.code.types[x] for x in self.code.main.outputs]
        return jax.tree.unflatten(self.results, types_of(types))


def types_of(tree: PyTree) -> PyTree:
    """The same pytree, with a `jax.ShapeDtypeStruct` in place of each array."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


class Tracing:
    """Traces the functions of one call to the library, such as one call of `sample`.

    Those that need a new named axis share a single one.

    Args:
        key: A key of the type that the functions will be given. The default is a Threefry key.
        fresh: Whether to bypass JAX's caches of inner functions. It may be False for code that
            reads nothing but its arguments.
    """

    def __init__(self, key: Array | jax.ShapeDtypeStruct | None = None, fresh: bool = True) -> None:
        self._key_type = None if key is None else types_of(key)
        self._fresh = fresh

    @property
    def key_type(self) -> jax.ShapeDtypeStruct:
        return _default_key_type() if self._key_type is None else self._key_type

    def __call__(self, function: Callable[..., PyTree], *args: PyTree) -> Traced:
        """Trace `function(*args)`, where `args` hold arrays or their shapes and dtypes.

        If `function` is a pytree, such as a `jax.tree_util.Partial`, its numeric leaves become
        inputs of the trace, so changing them does not change the `Code`.
        """
        bound, structure = jax.tree.flatten(capture(function))

        def trace(axes: list[tuple[Hashable, int]]) -> tuple[ClosedJaxpr, PyTree]:
            def call(bound: list[Numbers], args: tuple[PyTree, ...]) -> PyTree:
                return release(jax.tree.unflatten(structure, bound))(*args)

            return jax.make_jaxpr(call, axis_env=axes, return_shape=True)(bound, args)

        takes_a_key = any(map(_is_key, jax.tree.leaves(args)))
        generators = Generators(function) if takes_a_key and self._fresh else None
        jaxpr, results = trace([])
        if generators is not None:
            generators.require_unused(lambda: _contents(trace([(_new_axis(), 1)])[0]))
        code, constants = read(jaxpr)
        if self._fresh and (_holds_a_trace(jaxpr) or _hides_a_trace(code.digest, trace)):
            jaxpr, results = trace([(self._axis, 1)])
            code, constants = read(jaxpr)
        return _as_traced(code, constants, bound, jax.tree.structure(results))

    @functools.cached_property
    def _axis(self) -> Hashable:
        return _new_axis()


@functools.cache
def _default_key_type() -> jax.ShapeDtypeStruct:
    return types_of(jax.eval_shape(lambda: as_key(0)))


def _is_key(x: object) -> bool:
    return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _contents(jaxpr: ClosedJaxpr) -> Hashable:
    """A value that differs between two traces if their code or their NumPy constants do."""
    code, constants = read(jaxpr)
    return code.digest, *(np.asarray(x).tobytes() for x in constants if not isinstance(x, Array))


def _as_traced(
    code: Code, closed_over: list[Numbers], bound: list[Numbers], results: PyTreeDef
) -> Traced:
    """Drop the unused constants, and copy the NumPy ones, which the user could change in place."""
    used, inputs = set(code.main.reads()), iter(code.main.inputs)
    kept_inputs: list[int] = []

    def keep_used(constants: list[Numbers]) -> list[Numbers]:
        kept = []
        for x in constants:
            if (variable := next(inputs)) in used:
                kept_inputs.append(variable)
                kept.append(x if isinstance(x, Array) else np.array(x, code.types[variable].dtype))
        return kept

    closed_over, bound = keep_used(closed_over), keep_used(bound)  # In the order of the inputs.
    main = code.main._replace(inputs=(*kept_inputs, *inputs))
    return Traced(bound, closed_over, dataclasses.replace(code, main=main), results)


def _inner(jaxpr: AnyJaxpr) -> Iterator[AnyJaxpr]:
    """Every jaxpr that is nested in this one, at any depth."""
    for eqn in opened(jaxpr)[0].eqns:
        for inner in jaxprs_in(eqn.params):
            yield inner
            yield from _inner(inner)


def _holds_a_trace(jaxpr: AnyJaxpr) -> bool:
    """Whether a nested jaxpr, which may be cached, has constants or is not JAX's own code."""
    for inner, constants in map(opened, _inner(jaxpr)):
        if len(constants) or f" at {JAX_FOLDER}" not in inner.debug_info.func_src_info:
            return True
    return False


def _hides_a_trace(digest: str, trace: Callable[..., object]) -> bool:
    """Whether JAX used a cached trace of the user's code that left no nested jaxpr.

    An inlined `jit` does that, and so do JAX functions that take a function, such as
    `jnp.piecewise`. The test traces with and without a new axis, and counts the calls of the user's
    Python functions. If the new axis causes extra calls, a cache was hiding them. The answer is
    remembered by `digest`, so the test runs only for new code, which is about to be compiled
    anyway.
    """
    if digest not in _hides:
        if sys.getprofile() is not None:  # Leave another profiler alone, and assume the worst.
            return True
        if len(_hides) >= _REMEMBERED:
            _hides.clear()
        extra_calls = _calls(lambda: trace([(_new_axis(), 1)])) - _calls(lambda: trace([]))
        _hides[digest] = bool(extra_calls)
    return _hides[digest]


def _calls(action: Callable[[], object]) -> collections.Counter[CodeType]:
    """Count the calls of each Python function during `action`, except those of libraries."""
    counts: collections.Counter[CodeType] = collections.Counter()

    def note(frame: FrameType, event: str, _: object) -> None:
        if event == "call":
            module = str(frame.f_globals.get("__name__"))
            if is_users_module(module) and not module.startswith("namedtuple_"):
                counts[frame.f_code] += 1

    was_collecting = gc.isenabled()
    gc.disable()  # A collection could run unrelated finalisers, which would be counted.
    sys.setprofile(note)
    try:
        action()
    finally:
        sys.setprofile(None)
        if was_collecting:
            gc.enable()
    return counts


def _new_axis() -> Hashable:
    number = next(_axes)
    if number % CLEAR_EVERY == 0 and os.environ.get("JAXCFTP_CLEAR_CACHES") != "0":
        jax.clear_caches()
    return f"jaxcftp {number}"

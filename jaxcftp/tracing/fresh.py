"""Trace a user's function as plain Python would run it now.

A new wrapper makes JAX call the function again. But JAX keeps its own trace of whatever the user
gave to `jit`, `scan` or `cond`, with the values that it read then. It keeps one for each set of
named axes, though, so under an axis with a new name it calls those again too.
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
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.keys import as_key
from jaxcftp.core.pytree import STATIC, capture, pytree, release
from jaxcftp.core.types import PyTree
from jaxcftp.tracing import plain
from jaxcftp.tracing.analysis import Analysis, analyse
from jaxcftp.tracing.code import Code, jaxprs_in, opened, read

CLEAR_EVERY = 300  # new axes; JAX never forgets the traces made under one, which take about 1 MB
_REMEMBERED = 1024  # verdicts of `_hides_a_trace`
JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_axes = itertools.count(1)
_hides: dict[str, bool] = {}
_OURS_AND_JAXS = "jaxcftp", "jax", "jaxlib", "numpy", "scipy", "ml_dtypes", "opt_einsum"
_LIBRARIES = {*sys.stdlib_module_names, *_OURS_AND_JAXS}


@pytree
class Traced:
    """A function as it was when traced. Its leaves are the arrays that it was bound to, or read."""

    bound: list[Any]
    closed_over: list[Any]
    code: Code = dataclasses.field(metadata=STATIC)
    results: Any = dataclasses.field(metadata=STATIC)  # their structure

    def __call__(self, *args: PyTree) -> PyTree:
        outputs = plain.run(self.code, [*self.constants, *jax.tree.leaves(args)])
        return jax.tree.unflatten(self.results, map(jnp.asarray, outputs))

    @property
    def constants(self) -> list[Any]:
        return [*self.closed_over, *self.bound]

    @property
    def analysis(self) -> Analysis:
        return analyse(self.code, len(self.constants))

    @property
    def working_bytes(self) -> int:
        """The most memory that one call needs."""
        return self.analysis.lane_bytes

    @property
    def returns(self) -> PyTree:
        types = [self.code.types[x] for x in self.code.main.outputs]
        return jax.tree.unflatten(self.results, types_of(types))


def types_of(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


class Tracing:
    """The traces of one call, which share a new axis if any of them needs it."""

    def __init__(self, key: Array | jax.ShapeDtypeStruct | None = None, fresh: bool = True) -> None:
        """`key` shows the type of the call's keys, which is Threefry's by default.

        `fresh` may be false for code that reads nothing but its arguments.
        """
        self._key_type = None if key is None else types_of(key)
        self._fresh = fresh

    @property
    def key_type(self) -> jax.ShapeDtypeStruct:
        return _default_key_type() if self._key_type is None else self._key_type

    def __call__(self, function: Callable[..., Any], *args: PyTree) -> Traced:
        """`args` are arrays or their types. Numbers in `function`, as a pytree, become inputs."""
        bound, structure = jax.tree.flatten(capture(function))

        def trace(axes: list[tuple[Hashable, int]]) -> tuple[Any, PyTree]:
            def call(bound: list[Any], args: tuple[PyTree, ...]) -> PyTree:
                return release(jax.tree.unflatten(structure, bound))(*args)

            return jax.make_jaxpr(call, axis_env=axes, return_shape=True)(bound, args)

        jaxpr, results = trace([])
        code, constants = read(jaxpr)
        if self._fresh and (_holds_a_trace(jaxpr) or _hides_a_trace(code.digest, trace)):
            jaxpr, results = trace([(self._axis, 1)])
            code, constants = read(jaxpr)
        return _bind(code, constants, bound, jax.tree.structure(results))

    @functools.cached_property
    def _axis(self) -> Hashable:
        return _new_axis()


@functools.cache
def _default_key_type() -> jax.ShapeDtypeStruct:
    return types_of(jax.eval_shape(lambda: as_key(0)))


def _bind(code: Code, closed_over: list[Any], bound: list[Any], results: Any) -> Traced:
    """Keep the constants that are used, and copy those that could be changed in place."""
    used, inputs = set(code.main.reads()), iter(code.main.inputs)
    groups = [[(next(inputs), x) for x in group] for group in (closed_over, bound)]
    groups = [[(variable, x) for variable, x in group if variable in used] for group in groups]
    main = code.main._replace(inputs=(*(v for group in groups for v, _ in group), *inputs))
    closed_over, bound = (
        [x if isinstance(x, jax.Array) else np.array(x, code.types[v].dtype) for v, x in group]
        for group in groups
    )
    return Traced(bound, closed_over, dataclasses.replace(code, main=main), results)


def _inner(jaxpr: Any) -> Iterator[Any]:
    for eqn in opened(jaxpr)[0].eqns:
        for inner in jaxprs_in(eqn.params):
            yield inner
            yield from _inner(inner)


def _holds_a_trace(jaxpr: Any) -> bool:
    """Whether some part of it may come from JAX's cache, and is more than JAX's own code."""
    for inner, constants in map(opened, _inner(jaxpr)):
        if len(constants) or f" at {JAX_FOLDER}" not in inner.debug_info.func_src_info:
            return True
    return False


def _hides_a_trace(digest: str, trace: Callable[..., Any]) -> bool:
    """Whether JAX has kept a trace of the user's code without leaving a mark in the jaxpr.

    An inlined `jit` does that, and so do functions of JAX's that take a function, such as
    `jnp.piecewise`. Under a new axis, more of the user's functions are then called. This is asked
    once of each new trace, which is about to be compiled anyway.
    """
    if digest not in _hides:
        if sys.getprofile() is not None:  # Another profiler is at work, so take the safe answer.
            return True
        if len(_hides) >= _REMEMBERED:
            _hides.clear()
        _hides[digest] = bool(_calls(lambda: trace([(_new_axis(), 1)])) - _calls(lambda: trace([])))
    return _hides[digest]


def _calls(action: Callable[[], object]) -> collections.Counter[CodeType]:
    """How often each Python function runs, other than ours, JAX's and those they stand on."""
    counts: collections.Counter[CodeType] = collections.Counter()

    def note(frame: FrameType, event: str, _: object) -> None:
        if event == "call":
            package = str(frame.f_globals.get("__name__")).partition(".")[0]
            if package not in _LIBRARIES and not package.startswith("namedtuple_"):
                counts[frame.f_code] += 1

    was_collecting = gc.isenabled()
    gc.disable()  # The garbage collector calls other people's functions at any time.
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

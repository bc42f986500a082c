"""Detect a step that draws from NumPy's or Python's random generators, and not from its key.

Tracing runs the step once, so such a draw would become a constant, and the samples would silently
come from another chain. We therefore watch the generators that the step can reach: the two global
ones, and any among its own variables. A step that seeds a generator afresh in every call is pure,
and is allowed. One that creates a generator with no seed is found by tracing it several times.
"""

import collections
import contextlib
import functools
import pickle
import random
import types
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterator

import numpy as np

from jaxcftp.tracing.libraries import is_users_module

_MOST_OBJECTS = 300  # The search for a step's own generators looks at no more than this many.
_RETRACES = 16  # Two traces can draw the same value by chance, but so many seldom do.
_MOST_ITEMS = 16  # A longer list or dictionary is taken to hold data, and is not searched.
_CONSTRUCTORS = {"default_rng", "RandomState", "Generator", "Random", "SystemRandom", "urandom"}
_known_to_seed = weakref.WeakSet[types.CodeType]()  # Code that creates a generator, repeatably.
_REMEDY = (
    "JAX would record one draw as a constant, so the samples would be wrong. Draw every random "
    "number from the key, with jax.random"
)


class Generators:
    """The random generators that a function can reach, and their states when last examined.

    The search does not follow the global variables of library code.
    """

    def __init__(self, function: object) -> None:
        kinds = np.random.Generator, np.random.RandomState, random.Random
        found = list(_reachable(function))
        # A `SystemRandom` has no state to watch.
        self._own = [
            x for x in found if isinstance(x, kinds) and type(x) is not random.SystemRandom
        ]
        self._states = self._states_now()
        self._creators = [
            x.__code__
            for x in found
            if isinstance(x, types.FunctionType)
            and is_users_module(x.__module__)
            and _CONSTRUCTORS.intersection(x.__code__.co_names)
            and x.__code__ not in _known_to_seed
        ]

    def require_unused(self, retrace: Callable[[], Hashable]) -> None:
        """Raise ValueError if the function, which has just been traced, draws from a generator.

        `retrace` traces it again, and returns a value that differs if the trace does.
        """
        traces, always_advanced = set(), True
        for _ in range(_RETRACES):
            always_advanced &= self._have_advanced()
            if not always_advanced and not self._creators:
                return
            traces.add(retrace())
            if len(traces) > 1:
                raise ValueError(
                    "your function gives different results with the same key, because it draws "
                    f"from NumPy's or Python's random generator. {_REMEDY}"
                )
        if not always_advanced:
            _known_to_seed.update(self._creators)
            return
        # The draws may matter only rarely, or they may have been made by another thread.
        warnings.warn(
            "NumPy's or Python's random generator was used each time that your function ran. If "
            f"the function itself uses it, {_REMEDY}",
            RuntimeWarning,
            stacklevel=2,
        )

    def _have_advanced(self) -> bool:
        before, self._states = self._states, self._states_now()
        return before != self._states

    def _states_now(self) -> bytes:
        return pickle.dumps((np.random.get_state(legacy=False), random.getstate(), self._own))


def _reachable(function: object) -> Iterator[object]:
    """Yield the objects that a function refers to, directly or not, with the nearest first."""
    waiting, seen = collections.deque([function]), set[int]()
    while waiting and len(seen) < _MOST_OBJECTS:
        if id(x := waiting.popleft()) not in seen:
            seen.add(id(x))
            yield x
            waiting.extend(_parts(x))


def _parts(x: object) -> list[object]:
    if isinstance(x, types.FunctionType):
        parts: list[object] = [*(x.__defaults__ or ()), *(x.__kwdefaults__ or {}).values()]
        for cell in x.__closure__ or ():
            with contextlib.suppress(ValueError):  # The variable has not been assigned yet.
                parts.append(cell.cell_contents)
        if is_users_module(x.__module__):
            names = x.__code__.co_names
            parts += [x.__globals__.get(name) for name in names]
            for module in [part for part in parts if isinstance(part, types.ModuleType)]:
                if is_users_module(module.__name__):
                    parts += [vars(module).get(name) for name in names]
        return parts
    if isinstance(x, types.MethodType):
        return [x.__self__, x.__func__]
    if isinstance(x, functools.partial):
        return [x.func, *x.args, *x.keywords.values()]
    if isinstance(x, list | tuple | dict) and len(x) <= _MOST_ITEMS:
        return list(x.values() if isinstance(x, dict) else x)
    if isinstance(x, type | types.ModuleType):
        return []
    return list(getattr(x, "__dict__", {}).values())

"""What a user's function or object would read if it were traced now.

`jax.jit` keeps the values that it first saw, so a loop over a global `beta` would sample the first
law again and again. Compiled code is reused here only while the fingerprint is the same.
"""

import dataclasses
import dis
import functools
import hashlib
import inspect
import sys
from collections.abc import Hashable, Iterator
from types import CodeType
from typing import Any

import jax
import numpy as np

_VALUES = int | float | complex | str | np.generic | np.ndarray
_DEEPEST = 32


@dataclasses.dataclass(frozen=True)
class _Identity:
    thing: Any = dataclasses.field(compare=False)  # held, so that its id is not reused
    number: int


def fingerprint(root: Any) -> Hashable:
    """Numbers, arrays and containers count by value; the rest by identity, and by their parts."""
    seen: dict[int, tuple[int, Any]] = {}

    def of(thing: Any, depth: int) -> Hashable:
        if isinstance(thing, np.ndarray):
            return thing.shape, thing.dtype, hashlib.blake2b(thing.tobytes()).digest()
        if isinstance(thing, _VALUES | range):
            return repr(thing)
        if id(thing) in seen:
            return seen[id(thing)][0]
        seen[id(thing)] = len(seen), thing
        parts = tuple(of(x, depth + 1) for x in _parts(thing)) if depth < _DEEPEST else ()
        by_value = isinstance(thing, tuple | list | dict | set) or inspect.ismethod(thing)
        return None if by_value else _Identity(thing, id(thing)), id(type(thing)), parts

    return of(root, 0)


def is_ours(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).partition(".")[0] == "jaxcftp"


def is_library(thing: Any) -> bool:
    """Whether a function, class or module is installed code, whose caches and counters change."""
    name = thing.__name__ if inspect.ismodule(thing) else str(thing.__module__)
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    package = name.partition(".")[0]
    return package in sys.stdlib_module_names or package == "jaxcftp" or "-packages" in path


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, dict):
        return [*thing, *thing.values()]
    if isinstance(thing, tuple | list | set):
        return [*thing] if is_library(type(thing)) else [*thing, type(thing)]
    if inspect.ismethod(thing):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, jax.Array):
        return []
    members = dict(getattr(thing, "__dict__", {}))
    if is_ours(thing):  # frozen, but for the user's functions in it
        return [x for x in members.values() if callable(x)]
    if inspect.isfunction(thing):
        closure, names = _closure(thing), _names_read(thing.__code__)
        if is_library(thing):
            settings = [x for x in map(thing.__globals__.get, names) if isinstance(x, _VALUES)]
            return settings + _shallow([closure.get(x) for x in names])
        read = [closure.get(x, thing.__globals__.get(x)) for x in names]
        return [*read, thing.__defaults__, thing.__kwdefaults__]
    if inspect.isclass(thing) or inspect.ismodule(thing):
        if is_library(thing):
            return []
        named = [x for name, x in members.items() if name[:2] != "__" or name == "__call__"]
        return [*named, *getattr(thing, "__bases__", ())]
    if is_library(type(thing)):
        return _shallow(list(members.values()))
    slots = [getattr(thing, x, None) for x in getattr(type(thing), "__slots__", ())]
    return [members, *slots, type(thing)]


def _shallow(parts: list[Any]) -> list[Any]:
    return [x for x in parts if isinstance(x, _VALUES | tuple | jax.Array) or callable(x)]


def _closure(function: Any) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return found


@functools.lru_cache(maxsize=256)
def _names_read(code: CodeType) -> tuple[str, ...]:
    """The outer variables that `code` reads and does not change, as it would a log or a counter."""
    steps = list(_instructions(code))

    def begins(step: dis.Instruction) -> Any:
        return step.positions and (step.positions.lineno, step.positions.col_offset)

    # In `calls[0] += 1` and `calls.append(x)`, the change begins where the name does.
    changes = {
        begins(s)
        for s in steps
        if s.opname in ("STORE_SUBSCR", "STORE_ATTR")
        or (s.opname in ("LOAD_ATTR", "LOAD_METHOD") and s.argval == "append")
    }
    loads = [s for s in steps if s.opname == "LOAD_GLOBAL"]
    loads += [s for s in steps if s.opname == "LOAD_DEREF" and s.argval in code.co_freevars]
    changed = {s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    changed |= {s.argval for s in loads if begins(s) in changes}
    return tuple(sorted({s.argval for s in loads} - changed))


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)

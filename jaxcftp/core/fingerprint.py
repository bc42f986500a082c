"""What a user's function or object would read if it were traced now, as far as can be seen.

`jax.jit` keeps the values that it first saw, so a loop over a global `beta` would sample the first
law again and again. Compiled code is reused here only while the fingerprint is the same.
"""

import argparse
import collections
import contextlib
import dataclasses
import dis
import functools
import hashlib
import inspect
import marshal
import os
import sys
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_PLAIN = {int, float, complex, bool, str, bytes, type(None)}
_VALUES = int | float | complex | str | np.generic | np.ndarray
_SEQUENCES = tuple, list, set, frozenset, collections.deque
_RECORDS = types.SimpleNamespace, argparse.Namespace, collections.UserDict, collections.UserList
_DEEPEST = 200


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    digest: bytes
    functions: dict[Any, bytes] = dataclasses.field(compare=False)  # a digest of what each reads
    held: list[Any] = dataclasses.field(compare=False, repr=False)  # so that no id is reused


def fingerprint(root: Any) -> Fingerprint:
    """Numbers, arrays and containers count by value; the rest by identity, and by their parts."""
    held: list[Any] = []
    arrays: dict[int, bytes] = {}
    waiting: list[Any] = []

    def of(thing: Any, seen: dict[int, bytes], depth: int = 0) -> bytes:
        kind, number = type(thing), id(thing)
        if kind in _PLAIN or (kind in (list, tuple) and set(map(type, thing)) <= _PLAIN):
            return _digest(thing)
        held.append(thing)
        if issubclass(kind, np.ndarray | np.generic) and not thing.dtype.hasobject:
            if number not in arrays:
                contents = hashlib.sha256(thing.tobytes()).digest()
                arrays[number] = _digest((thing.dtype.str, thing.shape, contents))
            return arrays[number]
        if depth > _DEEPEST:
            return os.urandom(16)  # unknown, so never reused
        if number not in seen:
            by_value = kind in (*_SEQUENCES, dict, types.MethodType)
            seen[number] = _digest((id(kind), None if by_value else number))
            if kind is types.FunctionType:  # on its own, so that the way to it does not matter
                waiting.append(thing)
            else:
                parts = [of(x, seen, depth + 1) for x in _parts(thing)]
                seen[number] = _digest([seen[number], *parts])
        return seen[number]

    top, functions = of(root, {}), {}
    while waiting:
        if (function := waiting.pop()) not in functions:
            functions[function] = of(_parts(function), {})
    return Fingerprint(_digest([top, *functions.values()]), functions, held)


def _digest(plain: Any) -> bytes:
    return hashlib.sha256(marshal.dumps(plain, 2)).digest()


def is_ours(thing: Any) -> bool:
    owner = thing if inspect.isfunction(thing) or inspect.isclass(thing) else type(thing)
    return str(owner.__module__).partition(".")[0] == "jaxcftp"


def is_library(thing: Any) -> bool:
    """Whether a function, class or module is installed code, whose caches and counters change."""
    if inspect.isfunction(thing):
        name = str(thing.__globals__.get("__name__"))  # `wraps` copies `__module__`
    else:
        name = thing.__name__ if inspect.ismodule(thing) else str(thing.__module__)
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    package = name.partition(".")[0]
    return package in sys.stdlib_module_names or package == "jaxcftp" or "-packages" in path


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, jax.Array):
        return []
    if isinstance(thing, np.ndarray):
        return [*thing.flat]
    if inspect.ismethod(thing):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, staticmethod | classmethod | property):
        return [thing.fget if isinstance(thing, property) else thing.__func__]
    if inspect.isclass(thing) or inspect.ismodule(thing):
        if is_library(thing):
            return []
        named = [x for name, x in vars(thing).items() if name[:2] != "__" or inspect.isfunction(x)]
        return [*named, *(thing.__bases__ if inspect.isclass(thing) else ())]
    members = _members(thing)
    if is_ours(thing):  # frozen, but for the user's functions in it
        return [x for x in members.values() if callable(x)]
    if inspect.isfunction(thing):
        outer, enclosed = _read_by(thing)
        if is_library(thing):
            settings = [x for x in outer if isinstance(x, _VALUES)]
            return settings + _shallow([*enclosed, *members.values()])
        return [*outer, *enclosed, thing.__defaults__, thing.__kwdefaults__, members]
    held = [[*thing], [*thing.values()]] if isinstance(thing, dict) else []
    held += thing if isinstance(thing, _SEQUENCES) else []
    if is_library(type(thing)) and not isinstance(thing, _RECORDS):
        return held + _shallow([*members.values()])
    return [*held, members, type(thing)]


def _members(thing: Any) -> dict[str, Any]:
    """Without calling the object's own `__getattr__`."""
    found = {}
    with contextlib.suppress(AttributeError):
        found.update(object.__getattribute__(thing, "__dict__"))
    for kind in type(thing).__mro__:
        for name, slot in vars(kind).items() if "__slots__" in vars(kind) else ():
            if inspect.ismemberdescriptor(slot):
                with contextlib.suppress(AttributeError):
                    found[name] = slot.__get__(thing)
    return found


def _shallow(parts: list[Any]) -> list[Any]:
    return [x for x in parts if isinstance(x, _VALUES | tuple | jax.Array) or callable(x)]


def _read_by(function: Any) -> tuple[list[Any], list[Any]]:
    """The values of the globals, and of the enclosing functions' variables."""
    code, enclosed = function.__code__, []
    names = _names_read(code)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        if name in names["LOAD_DEREF"]:
            with contextlib.suppress(ValueError):  # not assigned yet
                enclosed.append(cell.cell_contents)
    outer = [function.__globals__.get(x) for x in names["LOAD_GLOBAL"]]
    return [code, *outer, *map(sys.modules.get, names["IMPORT_NAME"])], enclosed


@functools.lru_cache(maxsize=256)
def _names_read(code: types.CodeType) -> dict[str, list[str]]:
    """By instruction, the names that `code` reads and does not change, as it would a counter."""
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
    found = {}
    for load in ("LOAD_GLOBAL", "LOAD_DEREF", "IMPORT_NAME"):
        changed = {s.argval for s in steps if s.opname == "STORE" + load[4:]}
        changed |= {s.argval for s in steps if s.opname == load and begins(s) in changes}
        found[load] = sorted({s.argval for s in steps if s.opname == load} - changed)
    return found


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _instructions(inner)

"""Rewrite reads and writes of single array entries as operations on scalar variables.

`x.at[i].add(-(x[i] > 0))` uses the same entry twice, but the trace shows only a slice and an
unrelated scatter. Here it becomes `old = read(x, i)` and `write(x, old - (old > 0), i)`. The entry
is then one scalar with two uses, which `splitting` can handle.

The new form computes the same values. As in JAX, a `read` clamps an index that is out of range, and
a `write` at such an index does nothing.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.tracing.code import Op
from jaxcftp.tracing.intervals.building import Builder, Composite
from jaxcftp.tracing.intervals.ranges import all_of

Index = tuple[int, ...]  # A scalar variable for each axis.
_MAX_WRITES = 8  # How many writes a read looks back through, if it must compare indices in the run.
_MAX_KNOWN_WRITES = 128  # The same, if all the indices are literals.


def _read(array: Array, *index: Array) -> Array:
    if all(isinstance(x, np.ndarray) for x in index):
        return jnp.asarray(array)[tuple(np.clip(index, 0, np.subtract(array.shape, 1)).tolist())]
    starts = [x.astype(jnp.result_type(*index)) for x in index]
    return lax.dynamic_slice(
        array, starts, (1,) * len(index), allow_negative_indices=False
    ).reshape(())


def _write(array: Array, value: Array, *index: Array) -> Array:
    return jnp.asarray(array).at[index].set(value, mode="drop", wrap_negative_indices=False)


def _reads_what_was_written(*indices: Array, shape: tuple[int, ...]) -> Array:
    read_at, written_at = indices[: len(shape)], indices[len(shape) :]
    axes = zip(read_at, written_at, shape, strict=True)
    return all_of(jnp.clip(i, 0, size - 1) == j for i, j, size in axes)


READ, WRITE = Composite("read", _read), Composite("write", _write)
SELECT = Composite("select_n", lax.select_n)
_SAME_ENTRY = Composite("same_entry", _reads_what_was_written)
# How each kind of scatter combines the old entry with the new value.
_UPDATES = {
    "scatter": None,
    "scatter-add": Composite("add", lax.add),
    "scatter-sub": Composite("sub", lax.sub),
    "scatter-mul": Composite("mul", lax.mul),
    "scatter-min": Composite("min", lax.min),
    "scatter-max": Composite("max", lax.max),
}


def rewritten(builder: Builder, op: Op) -> Sequence[int] | None:
    """The results of an op in terms of `read` and `write`, or None if it has no such form."""
    if op.name == "unstack" and builder.types[op.inputs[0]].ndim == 1:
        return [
            read(builder, op.inputs[0], _literals(builder, [i])) for i in range(len(op.outputs))
        ]
    found = None
    if op.name in ("squeeze", "reshape") and not builder.types[op.outputs[0]].shape:
        found = _as_read(builder, op.inputs[0])
    elif op.name in _UPDATES:
        found = _as_write(builder, op)
    elif op.name == "select_n":
        found = _as_writes_of_choices(builder, op)
    return None if found is None else [found]


def read(builder: Builder, array: int, index: Index, depth: float = 0) -> int:
    """The variable for `array[index]`, looking back through the writes that made `array`.

    Reading an entry that was just written gives the written value, and reading any other gives its
    value before the write. If the indices are not literals, the choice between those is made at run
    time. `depth` is the fraction of the allowed look-back that has been used.
    """
    kind = builder.types[array]
    entry = jax.ShapeDtypeStruct((), kind.dtype)
    earlier = builder.made_by(array, "write")
    if earlier is None or depth >= 1:
        return builder.new(READ, [array, *index], entry)
    before, value, *written_at = earlier.inputs
    numbers = [builder.literals.get(x) for x in (*index, *written_at)]
    if all(x is not None for x in numbers):
        places = np.reshape(np.array(numbers), (2, -1))
        if (np.clip(places[0], 0, np.subtract(kind.shape, 1)) == places[1]).all():
            return value
        return read(builder, before, index, depth + 1 / _MAX_KNOWN_WRITES)
    flag = jax.ShapeDtypeStruct((), bool)
    is_same = builder.new(_SAME_ENTRY, [*index, *written_at], flag, shape=kind.shape)
    otherwise = read(builder, before, index, depth + 1 / _MAX_WRITES)
    return builder.new(SELECT, [is_same, otherwise, value], entry)


def _literals(builder: Builder, numbers: Sequence[int]) -> Index:
    return tuple(builder.literal(np.array(x, np.int32)) for x in numbers)


def _usable(builder: Builder, index: Sequence[int | None]) -> Index | None:
    """The index with equal literals made one variable, or None unless it is all int32 or int64."""
    found = []
    for variable in index:
        if variable is None or builder.types[variable].dtype not in (np.int32, np.int64):
            return None
        number = builder.literals.get(variable)
        if number is not None and abs(int(number)) < 2**31:
            (variable,) = _literals(builder, [int(number)])
        found.append(variable)
    return tuple(found)


def _as_read(builder: Builder, block: int) -> int | None:
    """Turn a slice of one entry into a `read`."""
    op = builder.made_by(block, "slice", "dynamic_slice")
    if op is None or not builder.types[block].shape:
        return None
    if op.name == "slice":
        return read(builder, op.inputs[0], _literals(builder, op.params["start_indices"]))
    index = _usable(builder, op.inputs[1:])
    return None if index is None else read(builder, op.inputs[0], index)


def _as_write(builder: Builder, op: Op) -> int | None:
    """Turn a scatter to one entry, at an index that is independent of the state, into a `write`."""
    array, indices, value = op.inputs
    kind, numbers = builder.types[array], op.params["dimension_numbers"]
    is_one_entry = (
        not builder.types[value].shape
        and numbers.scatter_dims_to_operand_dims == tuple(range(kind.ndim))
        and op.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    )
    applies_a_function = op.name == "scatter" and op.params["update_jaxpr"] is not None
    if not is_one_entry or applies_a_function or indices in builder.uncertain or not kind.shape:
        return None
    joined = builder.made_by(indices, "concatenate")
    index = _usable(
        builder, [builder.scalar_in(x) for x in (joined.inputs if joined else [indices])]
    )
    if index is None or len(index) != kind.ndim:
        return None
    if (update := _UPDATES[op.name]) is not None:
        value = builder.new(update, [read(builder, array, index), value], builder.types[value])
    return builder.new(WRITE, [array, value, *index], kind)


def _history(builder: Builder, array: int) -> list[int]:
    """The array, followed by what it was before each of its last few writes."""
    found = [array]
    while len(found) <= _MAX_WRITES and (op := builder.made_by(found[-1], "write")):
        found.append(op.inputs[0])
    return found


def _as_writes_of_choices(builder: Builder, op: Op) -> int | None:
    """Turn a choice between versions of an array into choices of single entries.

    `where(accept, x.at[i].set(new), x)` becomes `x.at[i].set(where(accept, new, x[i]))`.
    """
    which, cases = builder.scalar_in(op.inputs[0]), op.inputs[1:]
    if which is None or which not in builder.uncertain:
        return None
    histories = [_history(builder, case) for case in cases]
    common = next((x for x in histories[0] if all(x in other for other in histories)), None)
    if common is None:
        return None

    def merged(cases: tuple[int, ...]) -> int:
        changed = next((case for case in cases if case != common), None)
        if changed is None:
            return common
        before, value, *index = builder.makers[changed].inputs
        values = [value if x == changed else read(builder, x, tuple(index)) for x in cases]
        choice = builder.new(SELECT, [which, *values], builder.types[value])
        earlier = merged(tuple(before if x == changed else x for x in cases))
        return builder.new(WRITE, [earlier, choice, *index], builder.types[changed])

    return merged(cases)

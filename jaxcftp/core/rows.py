"""The machinery that lets `sample_each` run many models in one compiled program.

Each model is a *row*. `Stacked` stores the pytrees of all the rows together, and `Rows` is a kernel
in which every lane runs the kernel of its own row.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcftp.core.kernel import Hints, Kernel
from jaxcftp.core.keys import fold
from jaxcftp.core.pytree import STATIC, pytree
from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.core.xla import rows


@pytree
class Stacked:
    """One pytree for each row, all of the same structure.

    Attributes:
        own: The leaves that differ between rows, each with a first axis over the rows.
        shared: The leaves that are the same in every row, stored once.
        varying: For each leaf of the pytree, whether it is in `own`.
        structure: The structure of one row's pytree.
        numbers: uint32[rows]. It gives `vmap` an axis to map over even if no leaf differs.
    """

    own: list[Any]  # NumPy arrays on the host, and JAX arrays inside a kernel.
    shared: list[Numbers]
    varying: tuple[bool, ...] = dataclasses.field(metadata=STATIC)
    structure: jax.tree_util.PyTreeDef = dataclasses.field(metadata=STATIC)
    numbers: Any

    @classmethod
    def split(cls, tree: PyTree, varying: Sequence[bool], numbers: Any) -> Self:
        """Make rows from one pytree, in which the leaves marked as `varying` have a row axis."""
        leaves, structure = jax.tree.flatten(tree)
        own = [x for x, varies in zip(leaves, varying, strict=True) if varies]
        shared = [x for x, varies in zip(leaves, varying, strict=True) if not varies]
        return cls(own, shared, tuple(varying), structure, numbers)

    @classmethod
    def of(cls, trees: list[PyTree]) -> Self:
        """Stack a list of pytrees, treating every leaf as one that differs."""
        tree = jax.tree.map(lambda *xs: np.stack(xs), *trees)
        return cls.split(
            tree, [True] * len(jax.tree.leaves(tree)), np.arange(len(trees), dtype=np.uint32)
        )

    @property
    def count(self) -> int:
        return len(self.numbers)

    def having(self, own: Sequence[object]) -> PyTree:
        """Return the pytree with these values in place of the leaves that differ."""
        own_leaves, shared_leaves = iter(own), iter(self.shared)
        leaves = [next(own_leaves) if varies else next(shared_leaves) for varies in self.varying]
        return jax.tree.unflatten(self.structure, leaves)

    def as_one(self) -> PyTree:
        """Return a single pytree, in which the leaves that differ keep their row axis."""
        return self.having(self.own)

    def varies(self, leaf: object) -> bool:
        """Return whether this leaf of `as_one()` differs between rows."""
        return any(leaf is x for x in self.own)

    def row(self, j: int | np.integer) -> PyTree:
        return self.having([x[j] for x in self.own])

    def take(self, which: np.ndarray) -> Self:
        numbers = np.arange(len(which), dtype=np.uint32)
        return dataclasses.replace(self, own=[x[which] for x in self.own], numbers=numbers)

    def edited(self, edit: Callable[[PyTree], PyTree]) -> Self:
        """Apply to every row an edit that passes the leaves that differ through untouched."""
        tree = edit(self.as_one())
        return self.split(tree, [self.varies(x) for x in jax.tree.leaves(tree)], self.numbers)

    def mapped(self, function: Callable[[PyTree], PyTree]) -> "Stacked":
        """Apply `function` to each row by `vmap`, storing once any result that no row affects."""
        # A custom batching rule is told which values are batched, so this one records that.
        varying: list[bool] = []
        noted = jax.custom_batching.custom_vmap(lambda number, leaves: leaves)

        @noted.def_vmap
        def note(size: int, batched: PyTree, number: Array, leaves: list[Array]) -> PyTree:
            varying[:] = batched[1]
            return leaves, batched[1]

        def one(own: list[Numbers], number: Array) -> tuple[list[Numbers], Stacked]:
            leaves, structure = jax.tree.flatten(function(self.having(own)))
            leaves = noted(number, [jnp.asarray(x) for x in leaves])
            whole = Stacked.split(jax.tree.unflatten(structure, leaves), varying, None)
            return whole.own, dataclasses.replace(whole, own=[])

        own, rest = jax.vmap(one, out_axes=(0, None))(self.own, self.numbers)
        return dataclasses.replace(rest, own=own, numbers=self.numbers)


class _Lanes(NamedTuple):
    """The bounds of `Rows`."""

    slot: Array  # int32[lanes]: the position of each lane's row in `Rows.kernels`.
    tables: list[Array]  # Each lane's values of the leaves that differ between rows.
    bounds: PyTree


@pytree
class Rows(Kernel):
    """A kernel that runs a different model in each lane.

    A *slot* is a position in `kernels`. The job's sample k is sample `k // count` of the row in
    slot `k % count`. The rows' kernel says by its `rows_as` how it takes a model for each lane:

    - "vmap": it is mapped over the lanes, and sees a single lane in each call.
    - "lanes": it is called once, and the leaves that differ have a last axis over the lanes.
    - "slots": it is called once with the tables of all rows, and a field `slot` to index them by.

    Attributes:
        kernels: The kernel of each row, possibly followed by padding.
        count: The number of slots that are not padding.
        streams: uint32[slots], the number that each slot folds into the job's key.
        parameters: Each slot's row of parameters, which `finish` returns with the sample, or None.
    """

    kernels: Stacked
    count: np.uint32 | Array
    streams: Any
    parameters: PyTree

    def begin(self, key: Array, indices: Array) -> tuple[Array, _Lanes]:
        slot = (indices % self.count).astype(np.int32)
        return fold(fold(key, rows(self.streams, slot)), indices // self.count), self._start(slot)

    def start(self, lanes: int) -> _Lanes:
        return self._start(jnp.zeros(lanes, np.int32))

    def step(self, bounds: _Lanes, keys: Array) -> _Lanes:
        return bounds._replace(bounds=self._each(bounds, "step", keys))

    def met(self, bounds: _Lanes) -> Array:
        return self._each(bounds, "met")

    def faulty(self, bounds: _Lanes) -> Array:
        return self._each(bounds, "faulty")

    def finish(self, bounds: _Lanes, keys: Array) -> PyTree:
        samples = self._each(bounds, "finish", keys)
        if self.parameters is None:
            return samples
        return jax.tree.map(lambda x: rows(x, bounds.slot), self.parameters), samples

    @property
    def backward(self) -> bool:  # type: ignore[override]
        return self._template().backward

    @property
    def fault(self) -> str | tuple[str, ...]:  # type: ignore[override]
        return self._template().fault

    def hints(self, lane_bytes: int = 1) -> Hints:
        return self._template().hints(lane_bytes)

    def in_tiles_of(self, lanes: int, platform: str = "cpu", spare_cores: bool = False) -> Self:
        if self._template().rows_as == "vmap":
            return self
        kernels = self.kernels.edited(lambda x: x.in_tiles_of(lanes, platform))
        return dataclasses.replace(self, kernels=kernels)

    def needs_doubling(self) -> bool:
        return self._template().needs_doubling()

    def _template(self) -> Kernel:
        """Return the rows' kernel with abstract shapes in place of the leaves that differ."""
        return self.kernels.having(
            [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in self.kernels.own]
        )

    def _start(self, slot: Array) -> _Lanes:
        mode = self._template().rows_as
        tables = [] if mode == "slots" else [rows(x, slot) for x in self.kernels.own]
        if mode == "vmap":
            bounds = jax.vmap(lambda x, _: self.kernels.having(x).start(1))(tables, slot)
            return _Lanes(slot, tables, bounds)
        lanes = _Lanes(slot, [jnp.moveaxis(x, 0, -1) for x in tables], None)
        return lanes._replace(bounds=self._together(lanes).start(len(slot)))

    def _together(self, lanes: _Lanes) -> Kernel:
        """Return one kernel for the whole tile, if `rows_as` is "lanes" or "slots"."""
        if self._template().rows_as == "lanes":
            return self.kernels.having(lanes.tables)
        return dataclasses.replace(self.kernels.as_one(), slot=lanes.slot, valid=None)

    def _each(self, lanes: _Lanes, method: str, *keys: Array) -> PyTree:
        """Call the named method of each lane's kernel on that lane's bounds."""
        if self._template().rows_as != "vmap":
            return getattr(self._together(lanes), method)(lanes.bounds, *keys)

        def one(tables: list[Array], bounds: PyTree, *keys: Array) -> PyTree:
            result = getattr(self.kernels.having(tables), method)(bounds, *(x[None] for x in keys))
            return result if method == "step" else jax.tree.map(lambda x: x[0], result)

        return jax.vmap(one)(lanes.tables, lanes.bounds, *keys)

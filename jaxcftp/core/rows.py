"""Many models of one structure, as rows, and a kernel whose every lane has a row of its own."""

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
from jaxcftp.core.types import PyTree
from jaxcftp.core.xla import rows


@pytree
class Stacked:
    """A pytree for each row. Leaves that differ have a first axis; the rest are kept once."""

    own: list[Any]
    shared: list[Any]
    varying: tuple[bool, ...] = dataclasses.field(metadata=STATIC)  # for each leaf
    structure: Any = dataclasses.field(metadata=STATIC)
    numbers: Any  # 0, 1, …: one for each row, so that there are rows even if no leaf differs

    @classmethod
    def split(cls, tree: PyTree, varying: Sequence[bool], numbers: Any) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        own, shared = (
            [x for x, v in zip(leaves, varying, strict=True) if v == w] for w in (True, False)
        )
        return cls(own, shared, tuple(varying), structure, numbers)

    @classmethod
    def of(cls, trees: list[PyTree]) -> Self:
        tree = jax.tree.map(lambda *xs: np.stack(xs), *trees)
        return cls.split(
            tree, [True] * len(jax.tree.leaves(tree)), np.arange(len(trees), dtype=np.uint32)
        )

    @property
    def count(self) -> int:
        return len(self.numbers)

    def having(self, own: Sequence[Any]) -> PyTree:
        """The pytree, with these in place of the leaves that differ."""
        sources = iter(self.shared), iter(own)
        return jax.tree.unflatten(self.structure, [next(sources[x]) for x in self.varying])

    def as_one(self) -> PyTree:
        return self.having(self.own)

    def varies(self, leaf: Any) -> bool:
        """For a leaf of `as_one`."""
        return any(leaf is x for x in self.own)

    def row(self, j: Any) -> PyTree:
        return self.having([x[j] for x in self.own])

    def take(self, which: np.ndarray) -> Self:
        numbers = np.arange(len(which), dtype=np.uint32)
        return dataclasses.replace(self, own=[x[which] for x in self.own], numbers=numbers)

    def edited(self, edit: Callable[[PyTree], PyTree]) -> Self:
        """For an edit that leaves alone the leaves that differ."""
        tree = edit(self.as_one())
        return self.split(tree, [self.varies(x) for x in jax.tree.leaves(tree)], self.numbers)

    def mapped(self, function: Callable[[PyTree], PyTree]) -> "Stacked":
        """`vmap`, but a result that is the same for all rows is kept once."""
        varying: list[bool] = []
        noted = jax.custom_batching.custom_vmap(lambda number, leaves: leaves)

        @noted.def_vmap
        def note(size: int, batched: Any, number: Array, leaves: list[Array]) -> Any:
            varying[:] = batched[1]
            return leaves, batched[1]

        def one(own: list[Any], number: Array) -> tuple[list[Any], Stacked]:
            leaves, structure = jax.tree.flatten(function(self.having(own)))
            leaves = noted(number, [jnp.asarray(x) for x in leaves])
            whole = Stacked.split(jax.tree.unflatten(structure, leaves), varying, None)
            return whole.own, dataclasses.replace(whole, own=[])

        own, rest = jax.vmap(one, out_axes=(0, None))(self.own, self.numbers)
        return dataclasses.replace(rest, own=own, numbers=self.numbers)


class _Lanes(NamedTuple):
    slot: Array  # each lane's place among the rows
    tables: list[Array]  # the leaves of its kernel that differ
    bounds: Any


@pytree
class Rows(Kernel):
    """Lane number k is sample k // count of the row in slot k % count.

    A kernel says by its `rows_as` how it takes a model for each lane: by "vmap", with one lane of
    its own; as "lanes", a last axis of the leaves that differ; or as "slots", a field of its own.
    """

    kernels: Stacked
    count: Any  # of the slots that are used
    streams: Any  # for each slot, what is folded into the key
    parameters: PyTree  # for each slot, or None: `finish` gives them with the sample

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
        return self._any().backward

    @property
    def fault(self) -> Any:  # type: ignore[override]
        return self._any().fault

    def hints(self, lane_bytes: int = 1) -> Hints:
        return self._any().hints(lane_bytes)

    def in_tiles_of(self, lanes: int, platform: str = "cpu", spare_cores: bool = False) -> Self:
        if self._any().rows_as == "vmap":
            return self
        kernels = self.kernels.edited(lambda x: x.in_tiles_of(lanes, platform))
        return dataclasses.replace(self, kernels=kernels)

    def needs_doubling(self) -> bool:
        return self._any().needs_doubling()

    def _any(self) -> Kernel:
        """The form of every row's kernel, with types in place of the leaves that differ."""
        return self.kernels.having(
            [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in self.kernels.own]
        )

    def _start(self, slot: Array) -> _Lanes:
        mode = self._any().rows_as
        tables = [] if mode == "slots" else [rows(x, slot) for x in self.kernels.own]
        if mode == "vmap":
            bounds = jax.vmap(lambda x, _: self.kernels.having(x).start(1))(tables, slot)
            return _Lanes(slot, tables, bounds)
        lanes = _Lanes(slot, [jnp.moveaxis(x, 0, -1) for x in tables], None)
        return lanes._replace(bounds=self._together(lanes).start(len(slot)))

    def _together(self, lanes: _Lanes) -> Kernel:
        if self._any().rows_as == "lanes":
            return self.kernels.having(lanes.tables)
        return dataclasses.replace(self.kernels.as_one(), slot=lanes.slot, valid=None)

    def _each(self, lanes: _Lanes, method: str, *keys: Array) -> Any:
        if self._any().rows_as != "vmap":
            return getattr(self._together(lanes), method)(lanes.bounds, *keys)

        def one(tables: list[Array], bounds: Any, *keys: Array) -> Any:
            result = getattr(self.kernels.having(tables), method)(bounds, *(x[None] for x in keys))
            return result if method == "step" else jax.tree.map(lambda x: x[0], result)

        return jax.vmap(one)(lanes.tables, lanes.bounds, *keys)

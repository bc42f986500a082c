"""The kernel of `Bounded`, and a report of which entries of its bounds fail to meet.

The bounds are a box, with a lower and an upper value for each entry of the state. The step that
moves them is derived from the user's step by `tracing.intervals`.
"""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core.kernel import Hints
from jaxcftp.core.keys import fold
from jaxcftp.core.pytree import STATIC, bounded_jit, pytree
from jaxcftp.core.types import Numbers, PyTree
from jaxcftp.custom.copies import agree
from jaxcftp.tracing.intervals.derive import Bounds
from jaxcftp.tracing.stepping import Stepping

_INVALID_ENDS, _LEFT_THE_BOX = 1, 2  # Positions in `Boxes.fault`, counting from 1.
_TRIAL_LANES, _TRIAL_STEPS = 4, 1024
_PATIENCE = 2**14  # A user's step often updates only one entry, so many steps are normal.
_MOST_PARTS = 3  # The most leaves of the state that a report names.


@pytree
class Boxes(Stepping):
    """The kernel that runs a derived bounding chain. `Stepping` holds its `Bounds` as one copy."""

    box: list[Numbers]  # For each leaf of the state, its bottom and top as [2, *shape].
    tolerance: float | Numbers | None  # None if it is known to be 0.
    structure: jax.tree_util.PyTreeDef = dataclasses.field(metadata=STATIC)  # That of a state.
    stays_inside: bool = dataclasses.field(metadata=STATIC)  # Proved never to leave the box.
    doubling: bool = dataclasses.field(metadata=STATIC)
    fault: ClassVar[tuple[str, ...]] = (
        "a traced bottom was not below top",
        "the step left the box between bottom and top, or gave NaN, so the samples would be "
        "biased. Widen the box, or use jnp.clip so that the step stays inside from every state",
    )

    def start(self, lanes: int) -> Bounds:
        left = None if self.stays_inside else jnp.zeros(1, bool)
        low, high = ([jnp.asarray(x)[end][None] for x in self.box] for end in (0, 1))
        return self.started(Bounds(low, high, left), lanes)

    def step(self, bounds: Bounds, keys: Array) -> Bounds:
        return self.moved(bounds, keys)

    def met(self, bounds: Bounds) -> Array:
        together = [x.all(range(1, x.ndim)) for x in self.are_close(bounds)]
        return functools.reduce(jnp.logical_and, together)

    def finish(self, bounds: Bounds, keys: Array) -> PyTree:
        return jax.tree.unflatten(self.structure, [x[:, 0] for x in self.by_lane(bounds.low)])

    def faulty(self, bounds: Bounds) -> Array:
        left = False if bounds.left is None else self.by_lane(bounds.left)[:, 0]
        return jnp.where(super().faulty(bounds), _INVALID_ENDS, _LEFT_THE_BOX * left)

    def copies(self, bounds: Bounds, keys: Array) -> PyTree:
        pairs = zip(self.by_lane(bounds.low), self.by_lane(bounds.high), strict=True)
        return jax.tree.unflatten(self.structure, [jnp.stack(pair)[:, :, 0] for pair in pairs])

    def are_close(self, bounds: Bounds) -> list[Array]:
        """Return, as `[lanes, 1, *shape]` for each leaf, whether each entry's bounds have met."""
        pairs = zip(bounds.low, bounds.high, strict=True)
        return self.by_lane([agree(low, high, self.tolerance) for low, high in pairs])

    def hints(self, lane_bytes: int = 1) -> Hints:
        return super().hints(lane_bytes)._replace(patience=_PATIENCE)

    def working_bytes(self) -> int:
        return self.move.analysis.lane_bytes

    def needs_doubling(self) -> bool:
        return self.doubling


def wide_parts(kernel: Boxes, key: Array) -> str:
    """Return a sentence naming the entries whose bounds were most often apart in a short run."""
    bounds, times_apart = _trial(kernel.in_tiles_of(_TRIAL_LANES), key)
    leaves = jax.tree.unflatten(kernel.structure, range(len(times_apart)))
    most, parts = max(int(np.max(x, initial=0)) for x in times_apart), []
    for path, leaf in jax.tree.leaves_with_path(leaves):
        is_wide = np.asarray(times_apart[leaf]) > most / 2
        if is_wide.any():
            index = tuple(np.argwhere(is_wide)[0].tolist())
            lows, highs = (np.asarray(x[leaf], float)[:, 0] for x in bounds)
            in_each_lane = [(a[index], b[index]) for a, b in zip(lows, highs, strict=True)]
            low, high = max(in_each_lane, key=lambda ends: ends[1] > ends[0])
            name = f"state{jax.tree_util.keystr(path)}{list(index) if index else ''}"
            part = f"{name} (last bounds: {low:.9g} to {high:.9g})"
            if is_wide.sum() > 1:
                part += f" and {is_wide.sum() - 1:,} more in the same array"
            parts.append(part)
    if not parts:
        return ""
    if len(parts) > _MOST_PARTS:
        parts[_MOST_PARTS:] = [f"and {len(parts) - _MOST_PARTS} more of the state's arrays"]
    return f"In a short trial run, the bounds stayed apart in these entries: {'; '.join(parts)}. "


@bounded_jit
def _trial(kernel: Boxes, key: Array) -> tuple[PyTree, list[Array]]:
    """Run a few lanes, and count how often each entry's bounds were apart in the second half.

    Returns:
        The final lower and upper bounds of every lane, and the counts for each leaf.
    """
    keys = fold(key, lax.iota(np.uint32, _TRIAL_LANES))

    def step(time: Array, carry: tuple[Bounds, list[Array]]) -> tuple[Bounds, list[Array]]:
        bounds = kernel.step(carry[0], fold(keys, time))
        apart = [(~x).sum((0, 1), dtype=np.int32) for x in kernel.are_close(bounds)]
        is_late = time >= _TRIAL_STEPS // 2
        return bounds, [total + is_late * x for total, x in zip(carry[1], apart, strict=True)]

    never = [jnp.zeros(x.shape[1:], np.int32) for x in kernel.box]
    bounds, times = lax.fori_loop(0, _TRIAL_STEPS, step, (kernel.start(_TRIAL_LANES), never))
    return kernel.by_lane(bounds[:2]), times

"""Monotone coupling from the past for integer heights whose neighbours' differences are bounded.

**The chain.** A *flip* chooses to move one height up, with probability q / (1 + q), or else down.
It moves the height by 1 if its neighbours allow that. This satisfies detailed balance for the law
in which each unit of height has the weight q. The sites are coloured so that no two neighbours
share a colour, and a *sweep* flips all the sites of each colour in turn.

**Why the samples are exact.** If one surface lies above another and both make the same choices,
then it stays above. So every copy of the chain stays between the two that start from the lowest and
the highest surface. If those two agree at time 0, their common value is an exact sample.

**Layout.** The rectangle is flattened, with its rows padded to a length at which every second site
has the same colour, or every third site if one diagonal also joins neighbours. Each colour has its
own array of *cells*, and the neighbours of those cells are shifts of the other colours' arrays. The
bounds are these arrays, each [2 chains, lanes, cells].

In one step, each index of a cell has one random byte, which the colours share. Each flip uses one
bit of it, so a step is four sweeps with two colours, or two sweeps with three. With weights, the
bits for all of one site's flips in a step are drawn together, as one level of `common.noise`.

References:
    Propp and Wilson (1996), Random Structures and Algorithms 9, 223–252.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcftp.core import control
from jaxcftp.core.kernel import DISPATCH_BYTES, PATIENCE, Hints, Kernel
from jaxcftp.core.keys import random_words
from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import STATIC, is_traced, pytree
from jaxcftp.core.types import Numbers
from jaxcftp.core.xla import settle
from jaxcftp.models.common.noise import Levels, levels

SWEEPS = 4  # The sweeps in one step, if there are two colours.
MOST_SIDE = 4096
STEPS = (1, 0), (0, 1), (1, -1)  # The offsets of a site's neighbours. Their opposites count too.
TINY = 1e-9  # This is added to the lengths in a sparse graph, where 0 could be taken for no edge.
_TILE_BYTES, _MOST_LANES = 2**17, 1024  # The limits of a tile on a CPU.
_TURNS = 8  # The random bits of a cell in one step, each of which serves one flip.


class Surface(NamedTuple):
    """A set of height functions on a rectangle, and the way to turn one into a sample.

    Along each of the first two or three `STEPS`, the height changes by at least `least` and at most
    `least + span`.
    """

    bottom: np.ndarray  # [rows, columns]: the lowest surface, which equals `top` round the edge
    top: np.ndarray  # [rows, columns]: the highest surface
    least: tuple[int | np.ndarray, ...]  # for each step: one number, or an array shaped like `top`
    span: int
    decode: Callable[[Numbers], Array]  # a `Partial` from heights [..., rows, columns] to samples


@pytree
class Heights(Kernel):
    """The lower and upper chains of a `Surface`. The function `flips` builds one."""

    initial: list[Numbers]  # For each colour, [2, cells]: the lowest and the highest surface
    # For each colour and each neighbour, [] or [cells]: how far a height may be above that one.
    allowance: list[list[Numbers]]
    span: Numbers  # []
    rises: Levels | None  # The law of the bits, where 1 is a move up. None if they are fair coins.
    fair: Numbers | None  # bool[]: whether traced weights are all 1. None if they are not traced.
    decode: Callable[[Numbers], Array]
    shape: tuple[int, int] = dataclasses.field(metadata=STATIC)

    def start(self, lanes: int) -> list[Array]:
        return [jnp.tile(x[:, None], (1, lanes, 1)) for x in self.initial]

    def step(self, bounds: list[Array], keys: Array) -> list[Array]:
        colours, sweeps = len(bounds), _TURNS // len(bounds)
        width, halo, cells = _sizes(self.shape, colours)
        noise, inner = self._noise(keys, cells), slice(halo, halo + cells)
        offsets = [sign * (i * width + j) for sign in (1, -1) for i, j in STEPS[:colours]]

        def sweep(i: Array, bounds: list[Array]) -> list[Array]:
            bounds = list(bounds)
            for colour in range(colours):
                limits = []
                for offset, allowance in zip(offsets, self.allowance[colour], strict=True):
                    shift, other = divmod(colour + offset, colours)
                    near = bounds[other][..., halo + shift : halo + shift + cells]
                    limits.append(near + jnp.reshape(allowance, (1, 1, -1)))
                old = bounds[colour][..., inner]
                up = (noise[None] & (np.uint8(1 << (sweeps * colour)) << i)) > 0
                raised = jnp.minimum(old + 1, functools.reduce(jnp.minimum, limits))
                lowered = jnp.maximum(old - 1, functools.reduce(jnp.maximum, limits) - self.span)
                new = jnp.clip(
                    jnp.where(up, raised, lowered), *self.initial[colour][:, None, None, inner]
                )
                bounds[colour] = lax.dynamic_update_slice_in_dim(
                    bounds[colour], settle(new), halo, 2
                )
            return bounds

        return control.fori_loop(jnp.uint8(0), jnp.uint8(sweeps), sweep, bounds)

    def met(self, bounds: list[Array]) -> Array:
        return settle(functools.reduce(jnp.logical_and, [x[0] == x[1] for x in bounds])).all(axis=1)

    def finish(self, bounds: list[Array], keys: Array) -> Array:
        return self.copies([x[:1] for x in bounds], keys)[0]

    def copies(self, bounds: list[Array], keys: Array) -> Array:
        (rows, columns), batch = self.shape, bounds[0].shape[:2]
        width = _sizes(self.shape, len(bounds))[0]
        flat = jnp.stack(bounds, axis=-1).reshape(*batch, -1)[..., : rows * width]
        return self.decode(settle(flat.reshape(*batch, rows, -1)[..., :columns]))

    def hints(self, lane_bytes: int = 1) -> Hints:
        return Hints(
            cpu_lanes=min(_TILE_BYTES // lane_bytes, _MOST_LANES),
            idle_lanes=DISPATCH_BYTES / lane_bytes,
            patience=max(PATIENCE, 4 * max(self.shape) ** 2),
        )

    def _noise(self, keys: Array, cells: int) -> Array:
        """The random bits of one step, as uint8[lanes, cells]."""
        fair = functools.partial(_fair_noise, keys, cells)
        if self.rises is None:
            return fair()
        weighted = functools.partial(self._weighted_noise, keys, cells)
        if self.fair is None:
            return weighted()
        return control.switch(self.fair.astype(np.int32), [weighted, fair])

    def _weighted_noise(self, keys: Array, cells: int) -> Array:
        assert self.rises is not None
        colours, drawn = len(self.initial), jnp.concatenate(self.rises.draw(keys), axis=1)
        each = jnp.split(settle(drawn)[:, : colours * cells], colours, axis=1)
        shifted = [x << (_TURNS // colours * colour) for colour, x in enumerate(each)]
        return settle(functools.reduce(jnp.bitwise_or, shifted))


def _fair_noise(keys: Array, cells: int) -> Array:
    first, second = settle(random_words(keys, lax.iota(np.uint32, -(-cells // 8))))
    byte = lax.iota(np.uint32, 8)[None, :, None]
    words = jnp.where(byte < 4, first[:, None], second[:, None])
    return settle((words >> 8 * (byte & 3)).astype(np.uint8)).reshape(len(keys), -1)[:, :cells]


def _sizes(shape: tuple[int, ...], colours: int) -> tuple[int, int, int]:
    """The padded length of a row, and two sizes within the array of one colour.

    The *halo* is the number of cells before those that are updated, and there are as many after
    them. The last result is the number of cells that are updated, which cover the inner rows.
    """
    width = shape[1] + (-1 - shape[1]) % colours
    return width, (width + 1) // colours, max(1, -(-(shape[0] - 2) * width // colours))


def _rises(odds: Numbers, sites: int, turns: int) -> Levels:
    """The law of a level whose `turns` bits are independent, and are each 1 with these odds."""
    xp, ones = namespace(odds), np.bitwise_count(np.arange(2**turns)).tolist()
    odds = xp.pad(odds, (0, sites % 2)) if odds.ndim else odds[None]
    up, down = odds / (1 + odds), 1 / (1 + odds)
    chances = xp.stack([up**k * down ** (turns - k) for k in ones])
    return levels(chances[:-1].cumsum(0), chances[:0:-1].cumsum(0)[::-1], sites + sites % 2)


def flips(surface: Surface, q: Numbers) -> Heights:
    """Build the kernel of a surface.

    Raising a height by 1 multiplies the weight by `q`, which is one number or one for each site.
    """
    bottom, top, least, span, decode = surface
    colours, reach = len(least), max(top.max(), -bottom.min()) + span + 1
    (width, halo, cells), dtype = _sizes(top.shape, colours), np.min_scalar_type(-reach - 1)

    def by_colour(x: Numbers) -> Numbers:
        xp = namespace(x)
        flat = xp.pad(x, ((0, 0), (0, width - x.shape[1]))).ravel()
        return xp.pad(flat, (0, colours * (cells + 2 * halo) - len(flat))).reshape(-1, colours).T

    def inner(x: int | Numbers, colour: int) -> Numbers:
        if isinstance(x, int) or not x.ndim:
            return np.array(x)
        return by_colour(x)[colour, halo : halo + cells]

    before = [
        np.roll(x, step, (0, 1)) if np.ndim(x) else x for step, x in zip(STEPS, least, strict=False)
    ]
    allowance, rises = [-x for x in least] + [span + x for x in before], None
    if is_traced(q) or np.any(q != 1):
        odds = q
        if q.ndim:
            odds = namespace(q).concatenate([inner(q, colour) for colour in range(colours)])
        rises = _rises(odds, colours * cells, _TURNS // colours)
    return Heights(
        list(np.stack([by_colour(bottom), by_colour(top)], axis=1).astype(dtype)),
        [[inner(x, colour).astype(dtype) for x in allowance] for colour in range(colours)],
        np.array(span, dtype),
        rises,
        (q == 1).all() if is_traced(q) else None,
        decode,
        top.shape,
    )

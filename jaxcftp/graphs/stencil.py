"""Lay out a grid as two flat arrays, so that a kernel can reach neighbours by shifting arrays.

There is one array for each colour of the checkerboard. The last axis is padded to an even length
and halved, so site (…, x) is *cell* (…, x // 2) of the array for its colour. Each neighbour of a
cell then lies at one of a few cyclic offsets, and a mask says which cells have a neighbour there.

A sweep normally has two phases, one for each colour. If a periodic side has an odd length, two
sites of the same colour are neighbours across the *seam* where it wraps round. Each colour is then
updated in two phases, so that neighbours are never updated together.
"""

import math
from typing import NamedTuple

import numpy as np


class Term(NamedTuple):
    """One shifted array in the sum over neighbours: cell i reads cell i + `offset`, cyclically."""

    source: int  # The colour of the array that holds the neighbour.
    offset: int
    mask: np.ndarray | None  # bool[length]: the cells with this neighbour; None if all have it


class Phase(NamedTuple):
    """Sites of one colour that are updated together. No two of them are neighbours."""

    target: int  # Their colour.
    mask: np.ndarray | None  # bool[length]: their cells; None if they are all sites of the colour
    terms: list[Term]


class Stencil(NamedTuple):
    """The layout of a grid, and the phases of one sweep over it."""

    place: np.ndarray  # [*shape]: each site's index in the two arrays laid end to end
    missing: np.ndarray  # [2, length]: how many neighbours each cell lacks at an open boundary
    phases: list[Phase]


def least_length(shape: tuple[int, ...]) -> int:
    """The number of cells that each of the two arrays needs."""
    return math.prod(shape[:-1]) * ((shape[-1] + 1) // 2)


def stencil(shape: tuple[int, ...], periodic: tuple[bool, ...], length: int) -> Stencil:
    """Lay out a grid in two arrays of `length` cells each.

    Every side must be at least 2, and every periodic side at least 3. `length` must be at least
    `least_length(shape)`, and any cells beyond that are padding.
    """
    halved = (*shape[:-1], (shape[-1] + 1) // 2)
    at = np.indices(shape, np.int32, sparse=True)
    cell = np.ravel_multi_index((*at[:-1], at[-1] // 2), halved).astype(np.int32)
    colour, seam = np.zeros(shape, np.int32), np.zeros(shape, bool)
    for x, side, wraps in zip(at, shape, periodic, strict=True):
        colour ^= x % 2
        seam ^= (x == side - 1) & (wraps and side % 2 == 1)
    place = colour * length + cell

    # For each direction, `links` says which sites have a neighbour that way. It also says where
    # that neighbour is, by the code 2 × offset + colour.
    missing, links = np.zeros(2 * length, np.uint8), []
    for axis, (x, side, wraps) in enumerate(zip(at, shape, periodic, strict=True)):
        for shift, edge in ((1, 0), (-1, side - 1)):
            present = np.broadcast_to((x != edge) | wraps, shape)
            missing[place[~present]] += 1
            offset = (np.roll(cell, shift, axis) - cell) % length
            links.append((present, 2 * offset + np.roll(colour, shift, axis)))

    def mask(sites: np.ndarray, among: np.ndarray) -> np.ndarray | None:
        if sites.sum() == among.sum():
            return None
        return np.bincount(cell[sites], minlength=length).astype(bool)

    phases = []
    for target in (0, 1):
        for members in ((colour == target) & ~seam, (colour == target) & seam):
            found: dict[int, np.ndarray] = {}
            for present, codes in links:
                for code in np.flatnonzero(np.bincount(codes[members & present])).tolist():
                    found[code] = found.get(code, False) | members & present & (codes == code)
            terms = [
                Term(code % 2, (code // 2 + length // 2) % length - length // 2, mask(x, members))
                for code, x in found.items()
            ]
            if terms:
                phases.append(Phase(target, mask(members, colour == target), terms))
    return Stencil(place, missing.reshape(2, length), phases)

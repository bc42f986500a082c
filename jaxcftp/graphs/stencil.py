"""A grid as two flat arrays, one per checkerboard colour, in which neighbours are shifts.

The last axis is padded to even length and halved, so site (…, x) is cell (…, x // 2) of the array
for its colour. A neighbour then lies at one of a few cyclic offsets, and a mask says which cells
have it. Across the seam of an odd periodic side two sites of one colour touch, so each colour is
updated in two phases.
"""

import math
from typing import NamedTuple

import numpy as np


class Term(NamedTuple):
    source: int  # the array that holds the neighbour
    offset: int
    mask: np.ndarray | None  # the cells that have this neighbour; None if all in the phase do


class Phase(NamedTuple):
    target: int
    mask: np.ndarray | None  # the cells to update; None if that is every site of this colour
    terms: list[Term]


class Stencil(NamedTuple):
    place: np.ndarray  # each site's index in the two arrays laid end to end
    missing: np.ndarray  # [2, length]: how many neighbours an open boundary takes from each cell
    phases: list[Phase]


def least_length(shape: tuple[int, ...]) -> int:
    return math.prod(shape[:-1]) * ((shape[-1] + 1) // 2)


def stencil(shape: tuple[int, ...], periodic: tuple[bool, ...], length: int) -> Stencil:
    """Every side must be at least 2, and every periodic side at least 3.

    Each array is padded to `length` cells, which must be at least the `least_length`.
    """
    halved = (*shape[:-1], (shape[-1] + 1) // 2)
    at = np.indices(shape, np.int32, sparse=True)
    cell = np.ravel_multi_index((*at[:-1], at[-1] // 2), halved).astype(np.int32)
    colour, seam = np.zeros(shape, np.int32), np.zeros(shape, bool)
    for x, side, wraps in zip(at, shape, periodic, strict=True):
        colour ^= x % 2
        seam ^= (x == side - 1) & (wraps and side % 2 == 1)
    place = colour * length + cell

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

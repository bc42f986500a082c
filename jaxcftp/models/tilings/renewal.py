r"""The probabilities of weighted domino shuffling, computed by urban renewal.

The Aztec diamond of order k is covered by k × k overlapping *blocks*, which are its 2 × 2 squares
of one colour in a chessboard pattern. Every possible domino lies in exactly one block, as its top,
right, left or bottom domino. Block (i, j) has its top left cell in row i + j and column j - i + k -
1.

*Urban renewal* divides the four weights of each block by the block's own partition function,

.. math::

    \Delta = w_\text{top} w_\text{bottom} + w_\text{left} w_\text{right},

and regroups them as the weights of a diamond of order k - 1. Propp showed that one shuffle turns an
exact sample of that smaller diamond into an exact sample of the larger, if it fills each empty
block with two horizontal dominoes with probability :math:`w_\text{top} w_\text{bottom} / \Delta`.
The partition function of the diamond is the product of :math:`\Delta` over all blocks and all
orders.

A weight is stored as mantissa × 2^exponent × ε^power. With a separate exponent nothing overflows,
and each step has a relative error of a few ULP, however extreme the weights are. A weight of 0 is
treated as ε in the limit ε → 0, so nothing is ever divided by 0. The weights allow a tiling if, and
only if, the partition function has the power 0.

References:
    Propp (2003), Theoretical Computer Science 303, 267–301.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcftp.core.numbers import namespace
from jaxcftp.core.types import Numbers

TOP, RIGHT, LEFT, BOTTOM = range(4)  # The dominoes of a block. Number 3 - d is opposite number d.
_NEGLIGIBLE = 100  # A term this many binary orders below another is lost in their sum.


class Weights(NamedTuple):
    """Each array is [4, order, order]: a block's four dominoes, for every block."""

    mantissa: Numbers
    exponent: Numbers
    power: Numbers | None  # None if no weight is 0.


class Renewal(NamedTuple):
    """The results of urban renewal at one order. Each array has an entry for each block."""

    horizontal: Numbers  # The probability of the horizontal pair,
    vertical: Numbers  # and of the vertical pair, each at full relative precision.
    total: Weights  # The block's partition function, without the first axis.
    smaller: Weights  # The weights of the next smaller order.


def renew(weights: Weights) -> Renewal:
    """One step of urban renewal, in NumPy or in JAX."""
    xp = namespace(weights)
    mantissa, exponent, power = weights
    across, down = exponent[TOP] + exponent[BOTTOM], exponent[LEFT] + exponent[RIGHT]
    lead = across - down  # By how many binary orders the horizontal pair outweighs the vertical.
    least_power = None
    if power is not None:
        power_across, power_down = power[TOP] + power[BOTTOM], power[LEFT] + power[RIGHT]
        least_power = xp.minimum(power_across, power_down)
        by_power = xp.sign(power_down - power_across) * _NEGLIGIBLE
        lead = xp.where(by_power == 0, lead, by_power)
    lead = xp.clip(lead, -_NEGLIGIBLE, _NEGLIGIBLE).astype(np.int32)
    horizontal = xp.ldexp(mantissa[TOP] * mantissa[BOTTOM], xp.minimum(lead, 0))
    vertical = xp.ldexp(mantissa[LEFT] * mantissa[RIGHT], xp.minimum(-lead, 0))
    total = Weights(horizontal + vertical, xp.where(lead >= 0, across, down), least_power)

    new_mantissa, carry = xp.frexp(_inner(mantissa / total.mantissa[None]))
    new_exponent = _inner(exponent - total.exponent[None]) + carry
    new_power = None if power is None or least_power is None else _inner(power - least_power[None])
    smaller = Weights(new_mantissa, new_exponent, new_power)
    return Renewal(horizontal / total.mantissa, vertical / total.mantissa, total, smaller)


def renewals(weights: Weights) -> Iterator[Renewal]:
    """Every step, from the diamond's own order down to 1."""
    for _ in range(weights.mantissa.shape[-1]):
        step = renew(weights)
        yield step
        weights = step.smaller


def _inner(blocks: Numbers) -> Numbers:
    """Regroup the dominoes, each swapped with its opposite, into the blocks of the next order."""
    parts = (
        blocks[TOP, :-1, :-1],
        blocks[RIGHT, :-1, 1:],
        blocks[LEFT, 1:, :-1],
        blocks[BOTTOM, 1:, 1:],
    )
    return namespace(blocks).stack(parts)


def fewest_forbidden(forbidden: np.ndarray) -> int:
    """The fewest forbidden dominoes that any tiling uses. This is renewal of the powers alone."""
    power, fewest = forbidden.astype(np.int32), 0
    while power.size:
        least = np.minimum(power[TOP] + power[BOTTOM], power[LEFT] + power[RIGHT])
        fewest += int(least.sum())
        power = np.asarray(_inner(power - least[None]))
    return fewest


def log_partition(weights: Weights) -> float:
    """log Σ over tilings of the product of the weights, which must allow some tiling."""
    log_mantissas, exponents = 0.0, 0
    for step in renewals(weights):
        log_mantissas += float(np.log(step.total.mantissa).sum())
        exponents += int(step.total.exponent.sum())
    return log_mantissas + exponents * np.log(2)


def some_tiling(weights: Weights) -> np.ndarray:
    """Find an allowed tiling, bool[4, order, order], by always choosing the likelier pair."""
    choices = [np.asarray(step.horizontal > step.vertical) for step in renewals(weights)]
    tiling = np.zeros((4, 0, 0), bool)
    for horizontal in reversed(choices):
        moved = np.zeros((4, *horizontal.shape), bool)
        moved[TOP, :-1, :-1] = tiling[TOP]
        moved[RIGHT, :-1, 1:] = tiling[RIGHT]
        moved[LEFT, 1:, :-1] = tiling[LEFT]
        moved[BOTTOM, 1:, 1:] = tiling[BOTTOM]
        created = ~moved.any(0) & np.stack([horizontal, ~horizontal, ~horizontal, horizontal])
        tiling = (moved & ~moved[::-1]) | created
    return tiling

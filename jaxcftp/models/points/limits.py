"""Recognise, before any sampling, a point process that is out of reach.

A process may be too dense for its bounds to coalesce, or its window may be so large, or so far from
the origin, that float32 coordinates cannot resolve the reach of the interaction.
"""

import math
import warnings

import numpy as np

from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.models.points.windows import Box

# The bounds stop coalescing when a proposal has about 3 repelling neighbours on average. The
# warning waits for a clear case, and spares small patterns, which may still coalesce by chance.
_HOPELESS_NEIGHBOURS, _FEW_POINTS = 8, 50
_COARSEST = 1e-3  # The widest spacing of coordinates, as a fraction of the reach and of a side.
_NEGLIGIBLE = 1e-6  # A wider spacing is allowed if it affects at most this fraction of the points.


def ball_volume(dimensions: int, radius: Numbers) -> Numbers:
    return math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1) * radius**dimensions


def warn_if_too_dense(box: Box, intensity: float, reach: float, repulsion: float) -> None:
    """Warn if each proposal is repelled by so many others that the bounds will not coalesce.

    `repulsion` is the mean of 1 - interaction over a ball whose radius is the reach.
    """
    points = intensity * box.volume
    # A thin window cuts off most of the ball round a point.
    within = math.prod(min(side, 2 * reach) for side in box.sides)
    neighbours = intensity * repulsion * min(ball_volume(len(box.sides), np.array(reach)), within)
    if neighbours >= _HOPELESS_NEIGHBOURS and points >= _FEW_POINTS:
        warnings.warn(
            f"this process is far too dense to coalesce: it proposes {points:,.0f} points, and "
            f"each is repelled by about {neighbours:,.0f} others, where the limit is about 3. "
            "The intensity is a rate per unit of volume, not a number of points: for about "
            f"{intensity:g} proposals in this window, use intensity={intensity / box.volume:.3g}",
            RuntimeWarning,
            stacklevel=2,
        )


def resolves_the_reach(box: Box, intensity: Numbers, reach: Numbers, repulsion: float) -> Numbers:
    """Whether float32 coordinates are fine enough for this reach and this box.

    Rounding moves some pairs from one side of the reach to the other, which changes the law of the
    pattern. If the coordinates are too coarse, concrete parameters raise ValueError, and traced
    ones give False.
    """
    spacing, dimensions = float(box.spacings.max()), len(box.sides)
    shell = ball_volume(dimensions, reach + spacing) - ball_volume(dimensions, reach)
    affected = intensity * repulsion * shell * (reach > 0)
    is_fine = (spacing <= _COARSEST * reach) | (affected <= _NEGLIGIBLE)
    is_fine &= bool((box.spacings <= _COARSEST * np.array(box.sides)).all())
    if is_traced(is_fine) or is_fine:
        return namespace(is_fine).asarray(is_fine)
    centred = Box(*(tuple(sign * side / 2 for side in box.sides) for sign in (-1, 1)))
    remedy = "Use a shorter window"
    if centred.spacings.max() <= _COARSEST * (reach or min(box.sides)):
        middle = ", ".join(f"{(low + high) / 2:.10g}" for low, high in zip(*box, strict=True))
        remedy = f"Subtract ({middle}) from the window, and add it to the samples in float64"
    raise ValueError(
        f"coordinates are float32, so they are {spacing:.3g} apart at the far end of this window. "
        f"That is too coarse for this window with a reach of {reach:g}, and it would bias the "
        f"samples. {remedy}"
    )

"""Two ways in which a point process can be out of reach, both known before any sampling."""

import math
import warnings

import numpy as np

from jaxcftp.core.numbers import namespace
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers
from jaxcftp.models.points.windows import Box

# The bounds stop closing when a proposal has a few repelling neighbours on average.
_HOPELESS_NEIGHBOURS, _FEW_POINTS = 8, 50
_COARSEST = 1e-3  # The spacing of coordinates, as a share of the reach and of a side.
_NEGLIGIBLE = 1e-6  # A share of the points that rounding may affect, however coarse it is.


def ball_volume(dimensions: int, radius: Numbers) -> Numbers:
    return math.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1) * radius**dimensions


def warn_if_too_dense(box: Box, intensity: float, reach: float, repulsion: float) -> None:
    """`repulsion` is the mean of 1 - interaction within the reach."""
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
    """Whether float32 coordinates are fine enough. If they are not, concrete values are an error.

    Rounding moves some pairs across the reach, which changes the law of the pattern.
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
        f"points are float32, whose coordinates are {spacing:.3g} apart at the far end of this "
        f"window. That is too coarse for it and for a reach of {reach:g}, and would bias the "
        f"samples. {remedy}"
    )

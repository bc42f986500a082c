"""The forms in which a user may give the window of a point process, and its bounding box."""

import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcftp.core.numbers import real
from jaxcftp.core.pytree import is_traced
from jaxcftp.models.points.polygons import Polygon, from_geo_interface

Sides: TypeAlias = tuple[float, ...]
Limits: TypeAlias = tuple[tuple[float, float], ...]
Window: TypeAlias = Sides | Limits | Polygon | tuple[Polygon, ...]


class Box(NamedTuple):
    """The bounding box of a window. Points are proposed in it, and rejected outside the window."""

    lows: tuple[float, ...]
    highs: tuple[float, ...]

    @property
    def sides(self) -> Sides:
        return tuple(high - low for low, high in zip(self.lows, self.highs, strict=True))

    @property
    def volume(self) -> float:
        return math.prod(self.sides)

    @property
    def spacings(self) -> np.ndarray:
        """Along each axis, the widest gap between two float32 coordinates in the box."""
        farthest = np.maximum(np.abs(self.lows), np.abs(self.highs)).astype(np.float32)
        return (farthest - np.nextafter(farthest, np.float32(0))).astype(float)


def usual_window(given: object) -> Window:
    """Check a window, and convert it to a box's sides, a box's limits, or polygons."""
    shape = getattr(given, "__geo_interface__", given)
    if isinstance(shape, Mapping) and not isinstance(given, Polygon):
        given = from_geo_interface(shape)
    if parts := polygons_of(given):
        return parts[0] if len(parts) == 1 else parts
    if is_traced(given):
        raise TypeError("window cannot be traced; scale the intensity and the reach instead")
    numbers = np.atleast_1d(real("window", given))
    if numbers.size and numbers.ndim == 1 and numbers.min() > 0:
        return tuple(numbers.tolist())
    if numbers.size and numbers.shape[1:] == (2,) and (numbers[:, 0] < numbers[:, 1]).all():
        return tuple((low, high) for low, high in numbers.tolist())
    raise ValueError(
        "window must be the box's sides, all positive, like (2, 1); or its limits, each from low "
        f"to high, like ((1, 3), (0, 1)); or a Polygon. It is {given!r:.80}"
    )


def polygons_of(window: object) -> tuple[Polygon, ...]:
    """The polygons whose union is the window, or none if it is a box."""
    parts = tuple(window) if isinstance(window, list | tuple) else (window,)
    return parts if all(isinstance(part, Polygon) for part in parts) else ()


def boundary_of(window: Window) -> np.ndarray | None:
    """The `edges` of all the window's polygons, or None if the window is a box."""
    parts = polygons_of(window)
    return np.concatenate([part.edges for part in parts], axis=1) if parts else None


def box_of(window: Window) -> Box:
    if parts := polygons_of(window):
        corners = np.concatenate([part.vertices for part in parts])
        return Box(tuple(corners.min(0).tolist()), tuple(corners.max(0).tolist()))
    numbers = np.array(window)
    if numbers.ndim == 1:
        return Box((0.0,) * len(numbers), tuple(numbers.tolist()))
    return Box(tuple(numbers[:, 0].tolist()), tuple(numbers[:, 1].tolist()))


def mistaken_limits(window: Window) -> str:
    """The text of a warning if the sides look like spatstat's (xmin, xmax, ymin, ymax), or ""."""
    if polygons_of(window) or np.array(window).shape != (4,):
        return ""
    x0, x1, y0, y1 = np.array(window)
    if x0 >= x1 or y0 >= y1:
        return ""
    return (
        f"window=({x0:g}, {x1:g}, {y0:g}, {y1:g}) means the sides of a box in four dimensions. "
        f"For a rectangle with these limits, use window=(({x0:g}, {x1:g}), ({y0:g}, {y1:g})), or "
        f"--window {x0:g}:{x1:g}x{y0:g}:{y1:g}. For four dimensions with no warning, give the "
        "limits of each axis in the same way"
    )

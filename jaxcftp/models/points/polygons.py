"""`Polygon`, a window for a point process in the plane, and the geometry that it needs."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxcftp.core.numbers import namespace, real
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.types import Numbers

Ring = tuple[tuple[float, float], ...]  # The corners of a closed boundary, each listed once.


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Polygon:
    """A polygon, perhaps with holes, for use as the `window` of `Strauss` or `PointProcess`.

    It has a `__geo_interface__`, so libraries such as Shapely can read it.

    Args:
        vertices: The corners (x, y), in order round the boundary, in either direction. The first
            may be repeated at the end.
        holes: The corners of each hole, in the same form.

    Attributes:
        vertices: The corners, as a tuple of pairs, with consecutive repeats removed.
        holes: A tuple of such corners for each hole.

    Raises:
        ValueError: If the corners are not pairs of finite numbers, a boundary crosses itself or has
            no area, or a hole lies outside the polygon.
        TypeError: If the corners are traced.

    Example:
        >>> import jaxcftp
        >>> plot = jaxcftp.Polygon([(0, 0), (4, 0), (0, 3)], holes=[[(1, 1), (2, 1), (1, 2)]])
        >>> plot.area
        5.5
    """

    vertices: Ring
    holes: tuple[Ring, ...]

    def __init__(self, vertices: ArrayLike, holes: Iterable[ArrayLike] = ()) -> None:
        outer = _ring("the polygon", vertices)
        inner = tuple(_ring(f"hole {number}", hole) for number, hole in enumerate(holes))
        vars(self).update(vertices=outer, holes=inner)
        outline = _edges(outer, anticlockwise=True)
        for number, hole in enumerate(inner):
            midpoints = _edges(hole, anticlockwise=True).reshape(2, 2, -1).mean(0).T
            if not any(is_inside(outline, point) for point in midpoints):
                raise ValueError(f"hole {number} lies outside the polygon; check its coordinates")

    @property
    def area(self) -> float:
        """The polygon's area minus its holes' areas, assuming they lie inside without overlap."""
        return abs(_signed_area(self.vertices)) - sum(abs(_signed_area(x)) for x in self.holes)

    @functools.cached_property
    def edges(self) -> np.ndarray:
        """The sides of the polygon and of its holes, as an array [4, sides].

        The rows are x and y at the start of each side, and then x and y at its end. Each side is
        directed so that the region lies on its left.
        """
        holes = [_edges(hole, anticlockwise=False) for hole in self.holes]
        return np.concatenate([_edges(self.vertices, anticlockwise=True), *holes], axis=1)

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        rings = [(*ring, ring[0]) for ring in (self.vertices, *self.holes)]
        return {"type": "Polygon", "coordinates": rings}

    def __repr__(self) -> str:
        return f"Polygon({len(self.vertices)} vertices, {len(self.holes)} holes)"


def is_inside(edges: Numbers, point: Numbers) -> Numbers:
    """Whether the boundary has a positive winding number round the point.

    `edges` has the form of `Polygon.edges`. The edges of several polygons give their union.
    """
    (x0, y0, x1, y1), (x, y) = edges, point
    is_left = (x1 - x0) * (y - y0) > (y1 - y0) * (x - x0)
    upward, downward = (y0 <= y) & (y < y1), (y1 <= y) & (y < y0)
    winding = (upward & is_left).astype(np.int32) - (downward & ~is_left).astype(np.int32)
    return namespace(winding).sum(winding, dtype=np.int32) > 0


def from_geo_interface(shape: Mapping[str, Any]) -> list[Polygon]:
    """The polygons in a mapping that has the form of GeoJSON. Altitudes are dropped."""
    kind = shape.get("type") if isinstance(shape, Mapping) else type(shape).__name__
    try:
        if kind == "Feature":
            return from_geo_interface(shape["geometry"])
        if kind in ("FeatureCollection", "GeometryCollection"):
            members = shape["features" if kind == "FeatureCollection" else "geometries"]
            return [polygon for member in members for polygon in from_geo_interface(member)]
        if kind in ("Polygon", "MultiPolygon"):
            parts = [shape["coordinates"]] if kind == "Polygon" else shape["coordinates"]
            return [_from_rings(rings) for rings in parts]
    except (KeyError, IndexError, TypeError):
        raise ValueError(f"the window's {kind} is empty, or is not in GeoJSON's form") from None
    raise ValueError(f"a window must be a Polygon or a MultiPolygon, but this is a {kind!s:.40}")


def _from_rings(rings: Sequence[Sequence[Sequence[float]]]) -> Polygon:
    planar = [[point[:2] for point in ring] for ring in rings]
    return Polygon(planar[0], planar[1:])


def _ring(name: str, given: ArrayLike) -> Ring:
    """Check the corners of one boundary, and drop any that repeats its neighbour."""
    if is_traced(given):
        raise TypeError("a polygon cannot be traced; scale the intensity and the reach instead")
    corners = np.asarray(real(f"the vertices of {name}", given))
    if corners.ndim != 2 or corners.shape[1] != 2:
        raise ValueError(
            f"the vertices of {name} have shape {corners.shape}; give a row (x, y) for each. "
            "Holes are a list of such arrays"
        )
    corners = corners[(corners != np.roll(corners, -1, axis=0)).any(1)]
    ring = tuple((x, y) for x, y in corners.tolist())
    if (crossing := _first_crossing(corners)) is not None:
        raise ValueError(
            f"the boundary of {name} crosses itself, in the sides that begin at "
            f"{ring[crossing[0]]} and {ring[crossing[1]]}; list the vertices in order round it"
        )
    if len(ring) < 3 or not _signed_area(ring):
        raise ValueError(f"{name} has no area; give at least three vertices that are not in line")
    return ring


def _first_crossing(corners: np.ndarray) -> tuple[int, int] | None:
    """The numbers of two sides that cross, or None if no two do.

    Points are held as complex numbers. To save time, each side is compared only with the sides that
    begin within its range of x.
    """
    start, end = corners @ [1, 1j], np.roll(corners, -1, axis=0) @ [1, 1j]
    left, right = np.minimum(start.real, end.real), np.maximum(start.real, end.real)
    order = np.argsort(left, kind="stable")
    stops = np.searchsorted(left[order], right[order], side="right")

    def straddles(line: int | np.ndarray, other: int | np.ndarray) -> np.ndarray:
        """Whether the ends of side `other` are on opposite sides of the line through `line`."""
        direction = end[line] - start[line]
        turns = [
            direction.real * offset.imag - direction.imag * offset.real
            for offset in (start[other] - start[line], end[other] - start[line])
        ]
        return turns[0] * turns[1] < 0

    for place, side in enumerate(order):
        others = order[place + 1 : stops[place]]
        crossed = others[straddles(side, others) & straddles(others, side)]
        if len(crossed):
            return int(side), int(crossed[0])
    return None


def _signed_area(ring: Ring) -> float:
    """The area by the shoelace formula. It is positive if the corners run anticlockwise."""
    x, y = (np.array(ring) - ring[0]).T
    return float(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def _edges(ring: Ring, anticlockwise: bool) -> np.ndarray:
    corners = np.array(ring if (_signed_area(ring) > 0) == anticlockwise else ring[::-1])
    return np.concatenate([corners, np.roll(corners, -1, axis=0)], axis=1).T

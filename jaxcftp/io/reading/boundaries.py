"""Read the window of a point process from GeoJSON, or from tables of a polygon's vertices."""

import json
from collections.abc import Sequence

import numpy as np

from jaxcftp.io.common import PathLike
from jaxcftp.io.reading.grids import grid_of
from jaxcftp.io.reading.tables import Table
from jaxcftp.io.reading.text import decode, naming, read_bytes
from jaxcftp.models.points.polygons import Polygon, from_geo_interface

_NAMES = {"x", "y"}


def read_polygons(path: PathLike, holes: Sequence[PathLike] = ()) -> list[Polygon]:
    """Read the polygons in a GeoJSON file, or one polygon from a table with `holes` from others."""
    rings = []
    for each in (path, *holes):
        with naming(each):
            text = decode(read_bytes(each), None)
            if not text.lstrip().startswith("{"):
                rings.append(_vertices(Table(text)))
            elif holes:
                raise ValueError("GeoJSON has its own holes; give tables, or drop --hole")
            else:
                return from_geo_interface(json.loads(text))
    with naming(path):
        return [Polygon(rings[0], rings[1:])]


def _vertices(table: Table) -> np.ndarray:
    """Return float[vertices, 2] from a table of two columns, or from its columns named x and y."""
    header = [cell.lower() for cell in table.rows[0].cells]
    rows = table.rows
    if _NAMES.issubset(header):
        if short := [row for row in rows if len(row.cells) != len(header)]:
            line, cells = short[0]
            raise ValueError(f"line {line} has {len(cells)} cells, not {len(header)}")
        columns = header.index("x"), header.index("y")
        rows = [row._replace(cells=[row.cells[i] for i in columns]) for row in rows[1:]]
    advice = "a polygon's table has two columns of numbers, or a first line that names x and y"
    if not rows or len(rows[0].cells) != 2:
        raise ValueError(advice)
    try:
        vertices = grid_of(table, rows)
    except ValueError as error:
        raise ValueError(f"{error}; {advice}") from None
    if len(gaps := np.flatnonzero(~np.isfinite(vertices).all(1))):
        raise ValueError(f"line {rows[gaps[0]].line} lacks a finite x or y; {advice}")
    return vertices

"""Read a weighted, undirected graph from a file in any of the supported formats."""

import numpy as np
from scipy import sparse

from jaxcftp.graphs.convert import from_matrix
from jaxcftp.graphs.graph import Graph
from jaxcftp.io.common import PathLike, note
from jaxcftp.io.reading.detect import Options, Purpose, read_entries
from jaxcftp.io.reading.entries import Entries
from jaxcftp.io.reading.text import naming

_SAME_WEIGHT = 1e-6  # Two weights for one edge must agree to this relative tolerance.


def read_graph(
    path: PathLike,
    *,
    format: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
) -> Graph:
    r"""Read a graph from an adjacency matrix, an edge list, or a standard graph format.

    The format is recognised from the file's contents or its suffix, so the keyword arguments are
    needed only if the file is ambiguous. Anything that was assumed, skipped or converted is
    reported as a warning.

    An edge that is listed twice, or in both directions, counts once, and a weight of 0 means no
    edge. (In the "qubo" and "coo" formats, repeated terms are added.) Entries on the diagonal are
    not part of the graph; `read_field` can read them from the same file as a field.

    Args:
        path: The file, which may be gzipped. NumPy's `.npy` and `.npz` files and SciPy's sparse
            `.npz` files are read too.
        format: One of "matrix", "list", "counted" (an edge list under a line that counts the
            vertices and edges), "mtx", "graphml", "gml", "qubo", "dimacs", "pajek", "coo", "prism",
            "gal", "gwt", "metis", "matlab" and "r". By default it is detected.
        delimiter: The character between cells, or "tab" or "space". By default it is detected.
        decimal: The decimal mark, "." or ",". By default it is detected.
        encoding: The text encoding, such as "cp1251". By default it is detected.
        header: Whether the first row of a table is a header. By default it is detected.

    Returns:
        A `Graph` with the file's weights and vertex labels.

    Raises:
        ValueError: If the file is malformed or ambiguous, or gives one edge two different weights.
        OSError: If the file cannot be read.

    Example:
        >>> import pathlib, tempfile
        >>> import jaxcftp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "edges.csv")
        ...     _ = path.write_text("from,to,weight\na,b,0.5\nb,c,-1\n")
        ...     graph = jaxcftp.io.read_graph(path)
        >>> list(graph.labels), graph.weights.tolist()
        (['a', 'b', 'c'], [0.5, -1.0])
    """
    return described_graph(path, Options(format, delimiter, decimal, encoding, header))[0]


def described_graph(
    path: PathLike, options: Options, diagonal_is_used: bool = False
) -> tuple[Graph, str]:
    """Return the graph, and a description of the file's format and size.

    A nonzero diagonal causes a warning, unless `diagonal_is_used` says that the caller reads it as
    a field.
    """
    with naming(path):
        entries = read_weights(path, options)
        entries.report()
        loops = entries.pairs[:, 0] == entries.pairs[:, 1]
        edges = entries._replace(pairs=entries.pairs[~loops], values=entries.values[~loops])
        if edges.listed:
            graph = Graph(edges.pairs, edges.size, weights=edges.values, labels=edges.labels)
        else:
            graph = from_matrix(edges.matrix(), edges.labels)
    sizes = f"{graph.num_vertices:,} vertices, {len(graph.edges):,} edges"
    if count := int(loops.sum()):
        sizes += f", {count:,} terms on the diagonal"
    if count and not diagonal_is_used:
        kind = "self-loop" if entries.listed else "diagonal entry"
        vertex = entries.names[entries.pairs[loops][0, 0]]
        others = f" and {count - 1} more" if count > 1 else ""
        note(
            f"ignoring the {kind} at vertex {vertex!r}{others}: a vertex does not interact with "
            "itself. To use linear terms as the field, give the same file to --field, or to "
            "read_field"
        )
    return graph, f"{entries.title}: {sizes}"


def read_weights(path: PathLike, options: Options) -> Entries:
    """Return the file's nonzero entries without repeats, including those on the diagonal."""
    entries = read_entries(path, Purpose(is_chain=False, plausible=_plausible), options)
    pairs, values, names = entries.pairs, entries.values, entries.names
    # In a list, (i, j) and (j, i) are one edge. A matrix keeps both, and is checked for symmetry.
    keys = np.sort(pairs) @ [entries.size, 1] if entries.listed else entries.keys()
    _, first, same = np.unique(keys, return_index=True, return_inverse=True)
    agrees = np.isclose(values, values[first[same]], rtol=_SAME_WEIGHT, atol=0, equal_nan=True)
    if len(clash := np.flatnonzero(~agrees)):
        later, earlier, lines = clash[0], first[same[clash[0]]], entries.lines
        where = f" on lines {lines[earlier]} and {lines[later]}" if lines else ""
        raise ValueError(
            f"the edge between {names[pairs[later, 0]]!r} and {names[pairs[later, 1]]!r} has "
            f"weights {values[earlier]:g} and {values[later]:g}{where}; give each edge one weight"
        )
    if repeats := entries.repeats():
        entries = entries.noting(f"{repeats} edges repeat earlier ones, and were counted once")
    if entries.directed and (one_way := int(entries.one_way().sum())):
        entries = entries.noting(f"{one_way} edges are directed, but were read as undirected")
    kept = np.sort(first[values[first] != 0])
    return entries._replace(pairs=pairs[kept], values=values[kept], lines=None)


def _plausible(entries: Entries) -> bool:
    """Whether this reading of a small table looks like a graph.

    A matrix should be symmetric or triangular. A list should have no zero weights, and should not
    repeat its edges except in the opposite direction.
    """
    if not entries.listed:
        matrix = entries.matrix()
        upper, lower = sparse.triu(matrix, 1), sparse.triu(matrix.T, 1)
        if entries.labels is not None and matrix.diagonal().any():
            return False  # The rows "0 1", "1 2", "2 3" are a path, not a header and a matrix.
        return not (upper.nnz and lower.nnz and (upper != lower).nnz)
    pairs, distinct = entries.pairs, len(np.unique(np.sort(entries.pairs), axis=0))
    if distinct == len(pairs) > 2 and (pairs[:, 0] <= pairs[:, 1]).all() and entries.values.all():
        return True  # It lists an upper triangle, which may have linear terms on its diagonal.
    once_or_both_ways = distinct == len(pairs) or len(np.unique(pairs, axis=0)) == len(pairs) > 2
    return once_or_both_ways and bool((pairs[:, 0] != pairs[:, 1]).all() and entries.values.all())

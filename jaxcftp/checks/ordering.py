"""Plan the order in which `elimination` removes a chain's states, so that fill-in stays small.

The plan depends only on the matrix's sparsity pattern. The states are put in a minimum-degree
order, and the resulting elimination tree is cut into *fronts*: groups of states that are removed
together in one dense matrix. The plan also predicts the time and memory, so a chain that is too
large is refused before any elimination starts.

References:
    Liu (1992), The multifrontal method for sparse matrix solution, SIAM Review 34, 82–109.
"""

import collections
import dataclasses

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

_GROUP = 24  # At least this many states are eliminated together, to spread Python's overhead.
_DENSE = 0.1  # No order helps a matrix in which more than this share of the entries are nonzero.
_HUB = 10  # A state of degree above this times sqrt(states) is eliminated last, as in AMD.
_EXACT_DEGREES = 50_000  # With more states than this, the better ordering can itself take minutes.
_CLUSTERS = 25_000  # A trial plan has this many vertices, which is enough to exceed the limits.

# The unit of work is the time to build and add up one entry of a front.
_OVERHEAD = 4000  # This is the fixed work of any front.
_PIVOTS_PER_PASS = 500  # Eliminating this many states takes as long as building their front.
_MOST_WORK = 4e9  # This takes a few minutes.
_MOST_ENTRIES = 2**28  # So many entries, of 16 bytes each, may be held at once.


@dataclasses.dataclass(eq=False)
class Front:
    """A group of states that are eliminated together, in one dense matrix.

    Attributes:
        pivots: The states to eliminate, as int[pivots].
        border: The remaining states that are adjacent to them by then, as int[border].
        children: Earlier fronts. Each leaves a matrix on its border, which is added to this one's.
    """

    pivots: np.ndarray
    border: np.ndarray
    children: list["Front"]


def plan(moves: sparse.csr_array) -> list[Front]:
    """The fronts of an irreducible chain, each after its children. The last has no border."""
    count = moves.shape[0]
    if count <= _GROUP or moves.nnz > _DENSE * count**2:
        fronts = [Front(np.arange(count), np.arange(0), [])]
        _require_room(fronts)
        return fronts
    graph = sparse.csr_array(moves + moves.T)
    graph.data[:] = 1
    if count <= _EXACT_DEGREES:
        return _plan(graph, "MMD_AT_PLUS_A")
    # The contracted graph is an easier problem. If even that is too large, we find out much sooner.
    _plan(_contracted(graph), "COLAMD")
    return _plan(graph, "COLAMD")


def _plan(graph: sparse.csr_array, method: str) -> list[Front]:
    order = _least_degree_first(graph, method)
    groups = _groups(_elimination_tree(graph[order][:, order]))
    fronts = _fronts(graph, [order[x] for x in groups])
    _require_room(fronts)
    return fronts


def _contracted(graph: sparse.csr_array) -> sparse.csr_array:
    """The graph that results from merging the states into `_CLUSTERS` connected clusters."""
    count = graph.shape[0]
    seeds = np.linspace(0, count - 1, _CLUSTERS).astype(int)
    nearest = csgraph.dijkstra(graph, indices=seeds, min_only=True, return_predecessors=True)[2]
    member = sparse.csr_array((np.ones(count), (np.arange(count), np.searchsorted(seeds, nearest))))
    return sparse.csr_array(member.T @ graph @ member > 0, dtype=float)


def _least_degree_first(graph: sparse.csr_array, method: str) -> np.ndarray:
    """A fill-reducing order of the states, by SuperLU's ordering `method`, with the hubs last."""
    is_hub = np.diff(graph.indptr) > _HUB * np.sqrt(graph.shape[0])
    rest = np.flatnonzero(~is_hub)
    if len(rest):
        # SciPy exposes SuperLU's ordering only through a factorisation. An incomplete one that
        # drops all its entries is the cheapest.
        pattern = sparse.csc_array(graph[rest][:, rest] + len(rest) * sparse.eye_array(len(rest)))
        pattern.indices, pattern.indptr = sparse.safely_cast_index_arrays(pattern)
        factors = linalg.spilu(pattern, drop_tol=1, fill_factor=1, permc_spec=method)
        rest = rest[np.argsort(factors.perm_c)]
    return np.append(rest, np.flatnonzero(is_hub))


def _elimination_tree(graph: sparse.csr_array) -> list[int]:
    """The parent of each state but the last: its first later neighbour when it is eliminated."""
    edges = sparse.tril(graph, -1, "coo")
    # Only edges that join two components of the graph on states 0 to k matter. They form the
    # minimum spanning tree when each edge is weighted by its later state.
    edges.data = edges.row.astype(float)
    joins = sparse.coo_array(csgraph.minimum_spanning_tree(edges))
    parent, top = [0] * (graph.shape[0] - 1), list(range(graph.shape[0]))
    later, earlier = np.maximum(*joins.coords).tolist(), np.minimum(*joins.coords).tolist()
    for state, below in sorted(zip(later, earlier, strict=True)):
        while top[below] != below:
            top[below], below = state, top[below]
        parent[below] = top[below] = state
    return parent


def _groups(parent: list[int]) -> list[list[int]]:
    """Cut the tree into groups of about `_GROUP` states, each of which hangs from one state."""
    groups = []
    below = collections.defaultdict[int, list[int]](list)
    for state, above in enumerate(parent):
        below[above] += [*below.pop(state, []), state]
        if len(below[above]) >= _GROUP:
            groups.append(below.pop(above))
    return [*groups, [*below[len(parent)], len(parent)]]


def _fronts(graph: sparse.csr_array, groups: list[np.ndarray]) -> list[Front]:
    """Make a front of each group, and merge a child into its parent wherever that saves work."""
    turn = np.empty(graph.shape[0], int)
    turn[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    waiting = collections.defaultdict[int, list[Front]](list)
    fronts: dict[Front, None] = {}  # This dict serves as an ordered set.
    for now, pivots in enumerate(groups):
        children = waiting.pop(now, [])
        near = np.concatenate([graph[pivots].indices, *(x.border for x in children)])
        front = Front(pivots, np.unique(near[turn[near] > now]), [])
        _require_room([front])
        for child in sorted(children, key=lambda x: -len(x.border)):
            joined = Front(np.append(child.pivots, front.pivots), front.border, front.children)
            if _work(joined) <= _work(child) + _work(front):
                front = joined
                front.children += child.children
                del fronts[child]
            else:
                front.children.append(child)
        fronts[front] = None
        if len(front.border):
            waiting[turn[front.border].min()].append(front)
    return list(fronts)


def _work(front: Front) -> float:
    pivots, border = len(front.pivots), len(front.border)
    products = ((pivots + border) ** 3 - border**3) / 3
    return _OVERHEAD + (pivots + border) ** 2 + products / _PIVOTS_PER_PASS


def _require_room(fronts: list[Front]) -> None:
    """Raise ValueError if eliminating these fronts would take too much memory or time."""
    held = most = 0
    for front in fronts:
        pivots, border = len(front.pivots), len(front.border)
        most = max(most, held + (pivots + border) ** 2)
        held += (pivots + border) * border - sum(len(x.border) ** 2 for x in front.children)
    if most > _MOST_ENTRIES or sum(map(_work, fronts)) > _MOST_WORK:
        raise ValueError(
            "this chain is not reversible to 12 digits, so its law must be found by elimination, "
            "but its states are too many and too widely linked for that to fit in a few GB and a "
            "few minutes; merge states that behave alike, or estimate the law from "
            "jaxcftp.sample(jaxcftp.FiniteChain(matrix), key, n)"
        )

"""Read GML and GraphML with NetworkX, after rewriting the parts that it would misread."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from jaxcftp.io.common import DAMAGE
from jaxcftp.io.reading.entries import Entries, require_size
from jaxcftp.io.reading.tables import as_labels

if TYPE_CHECKING:
    import networkx as nx

_NS = "{http://graphml.graphdrawing.org/xmlns}"  # GraphML's XML namespace.
# A number like 1e-05. Strings and comments are matched first, so that they are left alone.
_BARE_EXPONENT = re.compile(r'"[^"]*"|#.*|(?<![\w.])(\d+)([eE][-+]?\d+)')


def gml(text: str) -> Entries:
    import networkx as nx

    # NetworkX would read 1e-05 as 1, and refuse an edge that is listed in both directions.
    text = _BARE_EXPONENT.sub(lambda x: f"{x[1]}.0{x[2]}" if x[1] else x[0], text)
    text = re.sub(r"\bmultigraph\s+\d", "", text)
    text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
    text = text.encode("ascii", "xmlcharrefreplace").decode()
    return _from_networkx(lambda: nx.parse_gml(text, None), "GML")


def graphml(text: str) -> Entries:
    import networkx as nx

    if "<!ENTITY" in text:
        raise ValueError("it defines XML entities, which can expand without limit; remove them")
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)  # The text is already decoded.
    return _from_networkx(lambda: nx.parse_graphml(_flat(text), force_multigraph=True), "GraphML")


def _flat(text: str) -> str:
    """Flatten nested graphs, check the declared counts, and write out the edges' default values.

    NetworkX would drop nested graphs and every graph after the first, and would ignore defaults.
    """
    root = ElementTree.fromstring(text)
    for element in root.iter():
        element.tag = element.tag if "}" in element.tag else _NS + element.tag
    if len(graphs := root.findall(f"{_NS}graph")) != 1:
        raise ValueError(f"it holds {len(graphs)} graphs; keep just one")
    graph = graphs[0]
    for each in graph.iter(f"{_NS}graph"):
        for kind in ("node", "edge"):
            found, promised = len(each.findall(_NS + kind)), each.get(f"parse.{kind}s")
            if promised and int(promised) not in (found, len(each.findall(f".//{_NS}{kind}"))):
                raise ValueError(f"it promises {promised} {kind}s, but has {found}")
    parts = {x: list(graph.iter(_NS + x)) for x in ("node", "edge", "hyperedge")}
    graph[:] = [x for part in parts.values() for x in part]
    for element in graph:
        element[:] = element.findall(f"{_NS}data")
        element.attrib.pop("yfiles.foldertype", None)
    for key in root.findall(f"{_NS}key"):
        name, default = key.get("id", ""), key.findtext(f"{_NS}default", "").strip()
        key.attrib = {"attr.name": name, "attr.type": "string"} | key.attrib
        if not default or key.get("for", "all") not in ("edge", "all"):
            continue
        for edge in parts["edge"]:
            if all(x.get("key") != name for x in edge):
                ElementTree.SubElement(edge, f"{_NS}data", key=name).text = default
    return ElementTree.tostring(root, "unicode")


def _from_networkx(parse: Callable[[], "nx.Graph"], kind: str) -> Entries:
    """Call `parse` and convert its graph to entries. `kind` names the format in errors."""
    import networkx as nx

    faults = nx.NetworkXException, ElementTree.ParseError, ValueError, AttributeError, IndexError
    try:
        graph = parse()
        edges = [
            (a, b, {k.lower(): x for k, x in data.items()}) for a, b, data in graph.edges(data=True)
        ]
        weights = [x.get("weight", x.get("value")) for _, _, x in edges]
        values = np.array([1.0 if x is None else float(x) for x in weights])
    except (*faults, *DAMAGE) as error:
        raise ValueError(f"it is not valid {kind} ({error})") from None
    require_size(len(graph))
    number = {node: i for i, node in enumerate(graph)}
    names = [str(x.get("label", x.get("name", node))) for node, x in graph.nodes(data=True)]
    labels = as_labels(names if len(set(names)) == len(names) else [str(x) for x in graph])
    pairs = np.array([(number[a], number[b]) for a, b, _ in edges], int).reshape(-1, 2)
    entries = Entries(pairs, values, len(graph), labels, True, directed=graph.is_directed())
    others = {k for _, _, data in edges for k, x in data.items() if isinstance(x, int | float)}
    if 0 < (unweighted := weights.count(None)) < len(weights):
        entries = entries.noting(f"{unweighted} edges have no weight, so theirs was taken to be 1")
    elif unweighted and others - {"id"}:
        ignored = min(others - {"id"})
        entries = entries.noting(f"ignored the edges' {ignored!r}; a weight must be named 'weight'")
    return entries if entries.directed else entries.both_ways()

"""Read users' graphs, chains and fields; save samples, and runs that can be resumed."""

from jaxcftp.io.reading.chains import read_chain
from jaxcftp.io.reading.fields import read_field
from jaxcftp.io.reading.graphs import read_graph
from jaxcftp.io.reading.uai import read_uai
from jaxcftp.io.storing.results import save
from jaxcftp.io.storing.runs import load, load_parts, sample_to

__all__ = [
    "load",
    "load_parts",
    "read_chain",
    "read_field",
    "read_graph",
    "read_uai",
    "sample_to",
    "save",
]

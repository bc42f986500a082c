"""Read users' graphs, chains and fields; save samples, and runs that can be resumed."""

from jaxcftp.io.chains import read_chain
from jaxcftp.io.fields import read_field
from jaxcftp.io.graphs import read_graph
from jaxcftp.io.results import save
from jaxcftp.io.runs import load, load_parts, sample_to

__all__ = ["load", "load_parts", "read_chain", "read_field", "read_graph", "sample_to", "save"]

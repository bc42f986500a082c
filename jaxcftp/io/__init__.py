"""Read models from files, and save samples to files.

`read_graph`, `read_chain`, `read_field` and `read_uai` read files as other programs write them.
`save` and `load` store a `Result` in one file. `sample_to` draws a long run into a directory, from
which it can be resumed, and `load` or `load_parts` reads it back.
"""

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

"""Read users' graphs and chains, and save samples."""

from jaxcftp.io.results import save

__all__ = ["save"]

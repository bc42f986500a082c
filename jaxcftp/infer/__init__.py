"""Expectations, their gradients and partition functions, from exact samples."""

from jaxcftp.infer.means import expectation
from jaxcftp.infer.partition import log_partition

__all__ = ["expectation", "log_partition"]

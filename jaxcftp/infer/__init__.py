"""Inference from exact samples: expectations with unbiased gradients, and partition functions."""

from jaxcftp.infer.means import expectation
from jaxcftp.infer.partition import log_partition

__all__ = ["expectation", "log_partition"]

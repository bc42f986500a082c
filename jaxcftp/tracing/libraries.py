"""Tell a user's own code from that of Python and of the libraries that we depend on."""

import sys

_OUR_STACK = "jaxcftp", "jax", "jaxlib", "numpy", "scipy", "ml_dtypes", "opt_einsum"
_LIBRARIES = {*sys.stdlib_module_names, *_OUR_STACK}


def is_users_module(name: str | None) -> bool:
    """Whether the module with this name is outside the standard library and our own stack."""
    return str(name).partition(".")[0] not in _LIBRARIES

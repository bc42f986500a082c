"""Settings of the whole process, which a command may change and a library may not."""

import os
from typing import Any

from jaxcftp.core.kernel import kernel_of
from jaxcftp.models.clusters.bonds import Bonds

_EXTRA = "--xla_backend_extra_options"
_WHOLE_LOOPS = f"{_EXTRA}=xla_cpu_small_while_loop_byte_threshold=100000000"


def configure(model: Any) -> None:
    """Call this before anything runs on a device."""
    flags = os.environ.get("XLA_FLAGS", "")
    # A bond sweep of few lanes is all dispatch. It has no floats, so its bits cannot change.
    if isinstance(kernel_of(model), Bonds) and _EXTRA not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_WHOLE_LOOPS}".strip()

"""The options of one call of the batch driver."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax

from jaxcftp.core.loop import MAX_STEPS
from jaxcftp.core.types import PyTree
from jaxcftp.driver.progress import Bar


class Options(NamedTuple):
    """The keyword arguments of `sample`, which describes them. `Job` checks them."""

    start: int = 0
    max_steps: int = MAX_STEPS
    schedule: Iterable[int] | None = None
    batch_size: int | None = None
    observe: Callable[[PyTree], PyTree] | None = None
    devices: Sequence[jax.Device] | None = None
    progress: bool | Bar | None = None  # Several jobs may share one `Bar`.
    # For a trial run, in place of the kernel's own hint. It is no argument of `sample`.
    patience: int | None = None

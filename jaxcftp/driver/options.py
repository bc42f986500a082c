"""The options of one call of `sample`, `stream` or `sample_each`."""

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
    # This replaces the kernel's `Hints.patience` in trial runs. Users cannot set it.
    patience: int | None = None

"""Tell a person who is waiting how the work is going."""

import sys
import time
import warnings
from collections.abc import Callable

from tqdm import tqdm

_QUIET_SECONDS = 2.0


class Progress:
    """A bar for long work, and one warning if no bounds are closing."""

    def __init__(
        self, total: int, show: bool | None, advice: Callable[[], str], patience: int
    ) -> None:
        interactive = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
        self._bar = None
        if show or (show is None and interactive):
            delay = 0 if show else _QUIET_SECONDS
            self._bar = tqdm(total=total, unit=" samples", delay=delay, leave=False, miniters=0)
        self._advice, self._patience = advice, patience
        self._began, self._warned = time.monotonic(), False

    def report(self, done: int, deepest: int, any_met: bool) -> None:
        """`deepest` is the most steps that any tile has taken."""
        if self._bar is not None:
            self._bar.set_postfix_str(f"{deepest} steps back", refresh=False)
            self._bar.update(done - self._bar.n)
        slow = deepest >= self._patience and time.monotonic() - self._began > 5
        if (slow or deepest >= 64 * self._patience) and not (any_met or self._warned):
            self._warned = True
            warnings.warn(
                f"no sample's bounds have met after {deepest:,} steps; still trying. "
                + self._advice(),
                RuntimeWarning,
                stacklevel=2,
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

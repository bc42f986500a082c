"""The progress bar, and the warning that a job's chains are not coalescing."""

import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Self

from tqdm import tqdm

from jaxcftp.driver.planner import Wave
from jaxcftp.driver.workers import Running

_QUIET_SECONDS = 2.0  # A bar that the user did not ask for appears after this long.

# The warning comes when a tile has taken `patience` steps without coalescing, but that threshold
# is multiplied by `_PATIENCE_FACTOR` in the first `_PATIENT_SECONDS` of a job, and divided by it
# once a pilot has run for `_LONG_PILOT_SECONDS` with no lane meeting.
_PATIENCE_FACTOR = 64
_PATIENT_SECONDS = 5.0
_LONG_PILOT_SECONDS = 10.0
# If most of some tile has coalesced, the threshold is at least this many times the steps it took.
_STRAGGLER_FACTOR = 64

_FORMAT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}{postfix}]"


class Bar:
    """A progress bar that several jobs may share. By default it shows only in interactive use."""

    def __init__(self, total: int, unit: str = "samples", show: bool | None = None) -> None:
        self.total, self.done, self._unit = total, 0, unit
        is_interactive = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
        self._bar = None
        if total and (show or (show is None and is_interactive)):
            style = {"leave": False, "miniters": 0, "smoothing": 0, "bar_format": _FORMAT}
            delay = 0 if show else _QUIET_SECONDS
            self._bar = tqdm(total=total, desc=self._count(), delay=delay, **style)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def expect(self, remaining: int) -> None:
        """Revise the total, now that more is known of the work that is left."""
        self.total = self.done + remaining

    def advance(self, count: int) -> None:
        self.done += count
        self.show()

    def show(self, partly_done: float = 0, status: str = "") -> None:
        if self._bar is not None:
            self._bar.total = self.total
            self._bar.set_description_str(self._count(), refresh=False)
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(min(max(self.done + partly_done, 0), self.total) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _count(self) -> str:
        return f"{self.done}/{self.total} {self._unit}"


class Progress:
    """Report one job's progress to a bar, and warn once if its chains are not coalescing."""

    def __init__(
        self, total: int, show: bool | Bar | None, advice: Callable[[], str], patience: int
    ) -> None:
        self._owns_bar = not isinstance(show, Bar)
        self._bar = show if isinstance(show, Bar) else Bar(total, show=show)
        self._advice, self._patience = advice, patience
        self._began = time.monotonic()
        self._first_step = math.inf  # The time at which compilation ended.
        self._deepest = 0  # The most steps that any tile has taken with a lane still unmet.
        self._usual = math.inf  # The fewest steps in which most of a tile has coalesced.
        self._any_met = self._has_warned = False

    def credit(self, count: int) -> None:
        """Count this many more samples as finished."""
        self._bar.done += count

    def note(self, steps: int, share_met: float) -> None:
        """Record that a tile has taken `steps` steps, and what fraction of its lanes has met."""
        self._first_step = min(self._first_step, time.monotonic())
        self._any_met = self._any_met or share_met > 0
        if share_met > 1 / 2:
            self._usual = min(self._usual, steps)
        if share_met < 1:
            self._deepest = max(self._deepest, steps)

    def report(self, wave: Wave, running: list[Running]) -> None:
        """Update the bar, and warn if the job seems to be stuck.

        A running tile counts in proportion to the steps that it has taken, so that the bar moves
        even for a single slow sample.
        """
        for tile in running:
            self.note(tile.steps, tile.share_met)
        status = f"step {max((x.steps for x in running), default=0):,}"
        partly_done = 0.0
        if wave.quorum is None:
            status += f" of {wave.horizon:,}"
            partly_done = sum(x.lanes * x.steps for x in running) / wave.horizon
        self._bar.show(partly_done, f"trial run, {status}" if wave.pilot else status)
        if not self._has_warned and self._seems_stuck(wave):
            self._has_warned = True
            which = "some samples have not" if self._any_met else "no sample has"
            warnings.warn(
                f"{which} coalesced after {self._deepest:,} steps. The run is continuing, but it "
                f"may not finish. {self._advice()}",
                RuntimeWarning,
                stacklevel=2,
            )

    def close(self) -> None:
        if self._owns_bar:
            self._bar.close()

    def _seems_stuck(self, wave: Wave) -> bool:
        now = time.monotonic()
        threshold: float = self._patience
        if now - self._began < _PATIENT_SECONDS:
            threshold *= _PATIENCE_FACTOR
        elif wave.pilot and not self._any_met and now - self._first_step > _LONG_PILOT_SECONDS:
            threshold /= _PATIENCE_FACTOR
        if self._usual < math.inf:
            threshold = max(threshold, _STRAGGLER_FACTOR * self._usual)
        return self._deepest >= threshold

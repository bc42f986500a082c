"""Tell a person who is waiting how the work is going."""

import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Self

from tqdm import tqdm

from jaxcftp.driver.planner import Wave
from jaxcftp.driver.workers import Running

_QUIET_SECONDS = 2.0
_PATIENT_SECONDS = 5.0  # A warning waits this long,
_MOST_PATIENCE = 64  # unless the steps taken are this many times the kernel's patience.
_LONG_PILOT_SECONDS = 10.0  # After this long, a pilot needs only a small share of that patience.
_STRAGGLING = 64  # Times the steps in which most chains coalesced, the rest are taken to be stuck.
_FORMAT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}{postfix}]"


class Bar:
    """A progress bar, which several jobs may share. By default it shows only in a terminal."""

    def __init__(self, total: int, unit: str = "samples", show: bool | None = None) -> None:
        self.total, self.done, self._unit = total, 0, unit
        attended = "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty())
        self._bar = None
        if total and (show or (show is None and attended)):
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
    """One job's part in a bar, and one warning if its chains are not coalescing."""

    def __init__(
        self, total: int, show: bool | Bar | None, advice: Callable[[], str], patience: int
    ) -> None:
        self._owns_bar = not isinstance(show, Bar)
        self._bar = show if isinstance(show, Bar) else Bar(total, show=show)
        self._advice, self._patience = advice, patience
        self._began = time.monotonic()
        self._first_step = math.inf  # When compiling was over.
        self._deepest = 0  # The most steps that any tile has taken without coalescing wholly.
        self._usual = math.inf  # The fewest in which most of a tile has coalesced.
        self._any_met = self._has_warned = False

    def credit(self, count: int) -> None:
        self._bar.done += count

    def note(self, steps: int, share_met: float) -> None:
        self._first_step = min(self._first_step, time.monotonic())
        self._any_met = self._any_met or share_met > 0
        if share_met > 1 / 2:
            self._usual = min(self._usual, steps)
        if share_met < 1:
            self._deepest = max(self._deepest, steps)

    def report(self, wave: Wave, running: list[Running]) -> None:
        """A tile counts by the share of its steps that it has taken, so one sample shows too."""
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
            which = "some samples' bounds have not" if self._any_met else "no sample's bounds have"
            warnings.warn(
                f"{which} met after {self._deepest:,} steps; still trying. {self._advice()}",
                RuntimeWarning,
                stacklevel=2,
            )

    def close(self) -> None:
        if self._owns_bar:
            self._bar.close()

    def _seems_stuck(self, wave: Wave) -> bool:
        now = time.monotonic()
        enough: float = self._patience
        if now - self._began < _PATIENT_SECONDS:
            enough *= _MOST_PATIENCE
        elif wave.pilot and not self._any_met and now - self._first_step > _LONG_PILOT_SECONDS:
            enough /= _MOST_PATIENCE
        if self._usual < math.inf:
            enough = max(enough, _STRAGGLING * self._usual)
        return self._deepest >= enough

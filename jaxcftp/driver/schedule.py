"""Schedules, which fix the horizons in advance instead of leaving them to the planner."""

import bisect
from collections.abc import Iterable

import numpy as np

from jaxcftp.core.arguments import whole
from jaxcftp.core.keys import WORD


class Schedule:
    """The user's increasing horizons. An iterator is read lazily, so it may be infinite."""

    def __init__(self, horizons: Iterable[int]) -> None:
        if not isinstance(horizons, Iterable):
            raise TypeError(f"schedule must be increasing horizons, like [8, 64], not {horizons!r}")
        self._source = iter(horizons)
        self._read: list[int] = []
        if isinstance(horizons, list | tuple | np.ndarray):
            self.after(WORD)  # Read to the end, so that any mistake is reported now.
        if self.after(0) is None:
            raise ValueError("schedule is empty; give at least one horizon")

    def after(self, failed_at: int) -> int | None:
        """Return the first horizon beyond `failed_at`, or None if there is none."""
        while not self._read or self._read[-1] <= failed_at:
            if (item := next(self._source, None)) is None:
                return None
            horizon = whole("a horizon in schedule", item, 1)
            if self._read and horizon <= self._read[-1]:
                raise ValueError(f"schedule must increase, but {horizon} follows {self._read[-1]}")
            self._read.append(horizon)
        return self._read[bisect.bisect(self._read, failed_at)]


def doubled(limit: Schedule | None, failed_at: int) -> int | None:
    """Return the next of 1, 2, 4, …, or None if it is beyond the end of the user's schedule."""
    horizon = max(1, 2 * failed_at)
    return horizon if limit is None or limit.after(horizon - 1) else None

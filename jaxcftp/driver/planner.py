"""Which samples to run next, from how far back, and in how wide a tile.

Any plan gives the same samples; a good one gives them sooner. This module is pure, with no JAX and
no threads: meeting times and a device's costs go in, and the next `Wave` comes out.

Bounds run forwards meet after a time with the law of the least horizon that suffices. So a pilot,
and every first attempt that is watched, measures that law.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

SCOUTS = 4  # samples that go on alone with a model that could be hopeless
_ENOUGH = 256  # meeting times, after which first attempts are no longer watched
_WATCHED_LANES = 64  # a wider tile seldom ends before its horizon, and looking takes time
_PILOT_SHARE = 1 / 16  # of the samples, at most, if tiles can be so narrow
_PILOT_LANES = 32  # at least, if tiles can be so wide
_PILOT_QUORUM = 7 / 8  # the rest of a pilot's lanes would take long to tell little
_PRIOR_SPREAD = 0.15  # of the median: the tail's scale, before any of it has been seen
_GUESS_SPREAD = 0.2  # the same, for a median that is only a guess
_LEAST_GROWTH = 1.1  # from one of a sample's horizons to the next
_LEAST_SURPRISE = 3  # more stragglers than twice those expected, and this many, discredit the fit
_UNLOOKED_FOR = 1e-3  # so does any straggler, if fewer than this were expected
_SCALES = np.linspace(0, 16, 49)  # the horizons that are weighed, in scales of the tail


class Costs(NamedTuple):
    """A tile takes `launch + steps × lane_step × (lanes + idle_lanes)` seconds."""

    widths: tuple[int, ...]  # that a tile may have, the widest first
    compiled: frozenset[int]
    workers: int  # tiles that run at once
    lane_step: float
    idle_lanes: float
    launch: float
    compiling: float  # seconds, for one more width
    grain: int = 1  # steps are taken this many at a time

    def of_wave(self, count: Any, lanes: int, steps: Any) -> Any:
        rounds = np.ceil(np.ceil(count / lanes) / self.workers)
        steps = self.grain * np.ceil(steps / self.grain)
        tile = self.launch + steps * self.lane_step * (lanes + self.idle_lanes)
        return rounds * tile + self.compiling * (lanes not in self.compiled)

    def best_width(self, count: int, steps: int) -> int:
        return min(self.widths, key=lambda lanes: self.of_wave(count, lanes, steps))

    def starting_with(self, lanes: int, step_seconds: float | None) -> "Costs":
        """For a job that has this width at no cost. Its pace in an earlier job may be known."""
        compiled = self.compiled | {lanes}
        widths = tuple(sorted({*self.widths, *compiled}, reverse=True))
        costs = self._replace(widths=widths, compiled=compiled)
        return costs if step_seconds is None else costs.having_run(lanes, step_seconds)

    def loss(self, count: int, lanes: int, wanted: int, steps: int) -> float:
        """The seconds that a wave would have saved, had the width `wanted` been compiled."""
        if wanted in self.compiled:
            return 0.0
        saved = self.of_wave(count, lanes, steps) - self.of_wave(count, wanted, steps)
        return max(float(saved) + self.compiling, 0.0)

    def having_run(self, lanes: int, step_seconds: float) -> "Costs":
        lane_step = step_seconds / (lanes + self.idle_lanes)
        return self._replace(compiled=self.compiled | {lanes}, lane_step=lane_step)


class Rules(NamedTuple):
    max_steps: int
    patience: int  # steps with no meeting, after which a model is suspected to be hopeless
    guess: int | None = None  # at the median meeting time, in place of a pilot
    backward: bool = False  # whether a tile can stop as soon as its lanes have met
    schedule: Callable[[int], int | None] | None = None  # a horizon that failed to the next


class Wave(NamedTuple):
    """Tiles that start from one horizon. They may stop short, and then give no samples."""

    rows: np.ndarray  # places in the list of waiting samples
    lanes: int
    horizon: int
    watch: bool = False  # note when each lane meets
    quorum: float | None = None  # stop once this share of a tile's lanes has met,
    most_steps: float = math.inf  # or after this many steps,
    most_seconds: float = math.inf  # or after this long
    pilot: bool = False


class Evidence(NamedTuple):
    """For each lane that was watched, when it met, or else when it stopped."""

    steps: np.ndarray = np.zeros(0)
    met: np.ndarray = np.zeros(0, bool)
    any_met: bool = False  # in the last wave
    cut_short: bool = False  # whether these are of a pilot in which most lanes did not meet

    def after(self, wave: Wave, met_after: np.ndarray, steps: np.ndarray) -> "Evidence":
        """`met_after` is 0 for the lanes that did not meet in their `steps`."""
        met = met_after > 0
        times, any_met = np.where(met, met_after, steps), bool(met.any())
        if wave.pilot:
            return Evidence(times, met, any_met, cut_short=met.mean() < 0.5)
        if not wave.watch or len(self.steps) >= _ENOUGH:
            return self._replace(any_met=any_met)
        return Evidence(np.append(self.steps, times), np.append(self.met, met), any_met)


class ScheduleEnded(Exception):
    """Its argument is the place of a sample that has failed at the schedule's last horizon."""


def plan(failed_at: np.ndarray, total: int, seen: Evidence, costs: Costs, rules: Rules) -> Wave:
    """`failed_at` is the last horizon, or 0, of each of `total` samples that is still waiting."""
    unguided = rules.schedule is None and rules.guess is None
    if unguided and (seen.cut_short or not len(seen.steps)):
        return _pilot(len(failed_at), seen, costs, rules)

    def horizon_for(rows: np.ndarray) -> int:
        last = int(failed_at[rows].max())
        if rules.schedule is not None:
            horizon = rules.schedule(last)
        elif len(seen.steps):
            horizon = _cheapest(
                Tail.of(seen, last, len(rows) / total, total), last, len(rows), costs
            )
        else:
            assert rules.guess is not None
            horizon = _cheapest(
                Tail(rules.guess, 0.5, _GUESS_SPREAD * rules.guess), last, len(rows), costs
            )
        if horizon is None:
            raise ScheduleEnded(rows[0])
        return min(horizon, rules.max_steps)

    rows = np.flatnonzero(failed_at == failed_at.min())
    if failed_at.min() and rules.schedule is None:
        rows = np.arange(len(failed_at))
    furthest = rows if seen.any_met else np.flatnonzero(failed_at == failed_at.max())
    if not seen.any_met and len(failed_at) > SCOUTS and horizon_for(furthest) > rules.patience:
        scouts = furthest[:SCOUTS]
        return Wave(scouts, min(SCOUTS, costs.widths[0]), horizon_for(scouts))
    stops_itself = rules.backward and rules.schedule is None
    if stops_itself and costs.widths[0] == 1:  # a lane alone waits for no other
        return Wave(rows, 1, rules.max_steps, watch=True, quorum=1)
    horizon = horizon_for(rows)
    learning = rules.schedule is None and not failed_at.min() and len(seen.steps) < _ENOUGH
    rows = rows[: costs.widths[0] * costs.workers] if learning else rows
    lanes = costs.best_width(len(rows), horizon)
    few = len(rows) <= lanes * costs.workers and lanes == costs.best_width(1, horizon)
    if not stops_itself or (lanes > _WATCHED_LANES and not few):
        return Wave(rows, lanes, horizon, watch=learning)
    # It stops by itself, so a horizon only serves to gather the stragglers of many tiles.
    return Wave(rows, lanes, rules.max_steps if few else horizon, watch=True, quorum=1)


def _pilot(count: int, seen: Evidence, costs: Costs, rules: Rules) -> Wave:
    """Time a few meetings. It starts at `max_steps`, so a pilot that reaches 0 is a verdict."""
    least = min(_PILOT_LANES, count * _PILOT_SHARE * 2) / costs.workers
    useful = [w for w in costs.widths if w >= least] or [costs.widths[0]]
    lanes = next((w for w in useful if w * costs.workers <= count * _PILOT_SHARE), useful[-1])
    seconds = math.inf
    if seen.cut_short and seen.steps.max() >= rules.patience:
        lanes = min(SCOUTS, costs.widths[0])
    elif not seen.cut_short and lanes not in costs.compiled:
        # Another width will do, until it has taken as long as compiling this one would.
        lanes = min((w for w in costs.compiled if w > lanes), default=max(costs.compiled))
        seconds = costs.compiling
    rows = np.arange(min(count, lanes * costs.workers if lanes > SCOUTS else max(SCOUTS, lanes)))
    quorum = 1 if rules.backward else _PILOT_QUORUM
    steps = rules.patience if lanes > SCOUTS else math.inf
    return Wave(rows, lanes, rules.max_steps, True, quorum, steps, seconds, pilot=True)


class Tail(NamedTuple):
    """P(T > t) = share × exp(-(t - median) / scale), from the median on."""

    median: float
    share: float
    scale: float

    @classmethod
    def of(cls, seen: Evidence, failed_at: int, failed_share: float, total: int) -> "Tail":
        """The likeliest, unless the share of `total` samples that `failed_at` says otherwise."""
        median = float(np.median(seen.steps))
        beyond = (seen.steps > median) | ~seen.met
        excess = np.maximum(seen.steps - median, 0).sum() + _PRIOR_SPREAD * median + 0.5
        scale = excess / (np.sum(beyond & seen.met) + 1)
        if seen.met.mean() < 0.5:  # the median itself is only a bound
            scale = max(scale, median / 2)
        tail = cls(median, (beyond.sum() + 0.5) / (len(beyond) + 1), scale)
        expected = tail.beyond(failed_at)
        if (
            failed_share > 2 * expected + _LEAST_SURPRISE / total
            or expected * total < _UNLOOKED_FOR
        ):
            return cls(failed_at, failed_share, max(scale, failed_at / 2))
        return tail

    def beyond(self, steps: Any) -> Any:
        late = np.maximum(steps - self.median, 0) / self.scale
        return np.where(steps < self.median, 1, self.share * np.exp(-late))


def _cheapest(tail: Tail, failed_at: int, count: int, costs: Costs) -> int:
    """The first of the run of horizons that finishes `count` samples at the least expected cost."""
    first = max(tail.median, _LEAST_GROWTH * failed_at + 1)
    horizons = costs.grain * np.unique(np.ceil((first + tail.scale * _SCALES) / costs.grain))
    left = np.append(count, count * tail.beyond(horizons) / tail.beyond(failed_at))[:, None]
    # Entry [i, j] is a wave from horizon j, of those that are left after horizon i - 1.
    counts = np.maximum(np.minimum(left + np.sqrt(left), count), 1)
    waves = np.min([costs.of_wave(counts, w, horizons[None]) for w in costs.widths], axis=0)
    waves[1:] *= -np.expm1(-left[1:])  # the chance that there are any
    rest = np.zeros(len(horizons))  # the cost of those left after each horizon
    rest[-1] = 2 * waves[-1, -1]
    for i in range(len(horizons) - 2, -1, -1):
        rest[i] = (waves[i + 1, i + 1 :] + rest[i + 1 :]).min()
    return int(horizons[np.argmin(waves[0] + rest)])

"""Decide which samples to run next, from what horizon, and in tiles of what width.

Every plan gives the same samples, and a good one gives them sooner. A short horizon wastes the runs
that fail, while a long one wastes steps on all the others. The planner fits an exponential tail to
the coalescence times seen so far, and picks the horizon of least expected total cost.

It can measure those times because the time for bounds to meet when run forwards has the same law as
the least horizon that suffices (Propp and Wilson, 1996). They come from a *pilot*, which is a small
run that stops once most of its lanes have met, and from first attempts that are *watched*, or
tested for coalescence along the way. If nothing coalesces for a long time, only a few samples, the
*scouts*, go on to `max_steps`, so that a hopeless model fails quickly.

This module is pure, with no JAX and no threads. Coalescence times and a device's costs go in, and
the next `Wave` comes out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Counts = int | np.ndarray  # One count, or an array of alternatives to evaluate together.

SCOUTS = 4  # The number of samples that go on alone when a model may be hopeless.
_ENOUGH_TIMES = 256  # With this many coalescence times, first attempts are no longer watched.
_WATCHED_LANES = 64  # A wider tile seldom coalesces early enough to repay the cost of watching.
_PILOT_SHARE = 1 / 16  # The most of the samples that a pilot takes, if tiles can be that narrow.
_PILOT_LANES = 32  # The fewest lanes in a pilot, if tiles can be that wide.
_PILOT_QUORUM = 7 / 8  # A pilot stops when this fraction has met. The rest would add little.
_PRIOR_SPREAD = 0.15  # The prior scale of the tail, as a fraction of the median.
_GUESS_SPREAD = 0.2  # The scale that is assumed when the median is only the kernel's guess.
_LEAST_GROWTH = 1.1  # The least ratio between successive horizons of one sample.
# The fitted tail is rejected if the failures exceed twice the expected number by `_SURPRISE`, or
# if there are any when the expected number is below `_NEGLIGIBLE`.
_SURPRISE, _NEGLIGIBLE = 3, 1e-3
_SCALES = np.linspace(0, 16, 49)  # The candidate horizons, as offsets in units of the tail's scale.


class Costs(NamedTuple):
    """A model of running time on one kind of device.

    A tile takes `launch + steps × lane_step × (lanes + idle_lanes)` seconds.

    Attributes:
        widths: The numbers of lanes that a tile may have, in decreasing order.
        compiled: The widths that are already compiled.
        workers: The number of tiles that run at once.
        lane_step: The seconds for one step of one lane.
        idle_lanes: The fixed cost of a step, expressed as a number of extra lanes.
        launch: The seconds to start and finish a tile.
        compiling: The seconds to compile one more width.
        grain: Steps are taken in multiples of this number.
    """

    widths: tuple[int, ...]
    compiled: frozenset[int]
    workers: int
    lane_step: float
    idle_lanes: float
    launch: float
    compiling: float
    grain: int = 1

    def of_wave(self, count: Counts, lanes: int, steps: Counts) -> np.ndarray:
        """Return the seconds to run `count` samples for `steps` steps, in tiles of `lanes`."""
        rounds = np.ceil(np.ceil(count / lanes) / self.workers)
        steps = self.grain * np.ceil(steps / self.grain)
        tile = self.launch + steps * self.lane_step * (lanes + self.idle_lanes)
        return rounds * tile + self.compiling * (lanes not in self.compiled)

    def best_width(self, count: int, steps: int) -> int:
        return min(self.widths, key=lambda lanes: float(self.of_wave(count, lanes, steps)))

    def starting_with(self, lanes: int, step_seconds: float | None) -> "Costs":
        """Treat this width as compiled, and use its time per step from an earlier job if known."""
        compiled = self.compiled | {lanes}
        widths = tuple(sorted({*self.widths, *compiled}, reverse=True))
        costs = self._replace(widths=widths, compiled=compiled)
        return costs if step_seconds is None else costs.having_run(lanes, step_seconds)

    def loss(self, count: int, lanes: int, wanted: int, steps: int) -> float:
        """Return the seconds that a wave would have saved if the width `wanted` were compiled."""
        if wanted in self.compiled:
            return 0.0
        saved = self.of_wave(count, lanes, steps) - self.of_wave(count, wanted, steps)
        return max(float(saved) + self.compiling, 0.0)

    def having_run(self, lanes: int, step_seconds: float) -> "Costs":
        """Update the costs from the measured time of one step of a tile of this width."""
        lane_step = step_seconds / (lanes + self.idle_lanes)
        return self._replace(compiled=self.compiled | {lanes}, lane_step=lane_step)


class Rules(NamedTuple):
    """The limits and hints that stay fixed throughout a job."""

    max_steps: int
    patience: int  # After this many steps with no coalescence, only the scouts go on.
    guess: int | None = None  # A guess at the median coalescence time, which replaces a pilot.
    backward: bool = False  # Whether a tile has its samples as soon as its lanes have met.
    schedule: Callable[[int], int | None] | None = None  # Maps a horizon that failed to the next.


class Wave(NamedTuple):
    """A set of tiles that start from one horizon.

    `quorum`, `most_steps` and `most_seconds` can each stop a tile before time 0. It then gives no
    samples, unless its kernel runs backwards and all of its lanes have met.
    """

    rows: np.ndarray  # Positions in the list of waiting samples.
    lanes: int
    horizon: int
    watch: bool = False  # Whether to record when each lane meets.
    quorum: float | None = None  # Stop a tile once this fraction of its lanes has met.
    most_steps: float = math.inf
    most_seconds: float = math.inf
    pilot: bool = False


class Evidence(NamedTuple):
    """The coalescence times seen so far, censored for the lanes that stopped before they met."""

    steps: np.ndarray = np.zeros(0)  # For each watched lane, when it met or else when it stopped.
    met: np.ndarray = np.zeros(0, bool)  # For each watched lane, whether it met.
    any_met: bool = False  # Whether any lane met in the last wave.
    cut_short: bool = False  # Whether the times come from a pilot in which most lanes did not meet.

    def after(self, wave: Wave, met_after: np.ndarray, steps: np.ndarray) -> "Evidence":
        """Add a wave's outcome. `met_after` is 0 for a lane that did not meet in its `steps`."""
        met = met_after > 0
        times, any_met = np.where(met, met_after, steps), bool(met.any())
        if wave.pilot:
            return Evidence(times, met, any_met, cut_short=bool(met.mean() < 0.5))
        if not wave.watch or len(self.steps) >= _ENOUGH_TIMES:
            return self._replace(any_met=any_met)
        return Evidence(np.append(self.steps, times), np.append(self.met, met), any_met)


class ScheduleEnded(Exception):
    """A sample failed at the schedule's last horizon. The argument is its position in the list."""


def plan(failed_at: np.ndarray, total: int, seen: Evidence, costs: Costs, rules: Rules) -> Wave:
    """Choose the next wave.

    Args:
        failed_at: For each sample that is still waiting, the last horizon from which it failed, or
            0 if it has not been run.
        total: The number of samples in the block, including those that have finished.
        seen: The coalescence times so far.
        costs: The running times on this device.
        rules: The job's limits and hints.

    Raises:
        ScheduleEnded: If the schedule has no horizon left for some waiting sample.
    """
    unguided = rules.schedule is None and rules.guess is None
    if unguided and (seen.cut_short or not len(seen.steps)):
        return _pilot(len(failed_at), seen, costs, rules)

    def horizon_for(rows: np.ndarray) -> int:
        last = int(failed_at[rows].max())
        if rules.schedule is not None:
            horizon = rules.schedule(last)
        elif len(seen.steps):
            tail = Tail.of(seen, last, len(rows) / total, total)
            horizon = _cheapest(tail, last, len(rows), costs)
        else:
            assert rules.guess is not None
            tail = Tail(rules.guess, 0.5, _GUESS_SPREAD * rules.guess)
            horizon = _cheapest(tail, last, len(rows), costs)
        if horizon is None:
            raise ScheduleEnded(rows[0])
        return min(horizon, rules.max_steps)

    # The samples that are furthest behind go first. Once all have had a first attempt, they retry
    # together, unless each must follow the user's schedule.
    rows = np.flatnonzero(failed_at == failed_at.min())
    if failed_at.min() and rules.schedule is None:
        rows = np.arange(len(failed_at))
    furthest = rows if seen.any_met else np.flatnonzero(failed_at == failed_at.max())
    if not seen.any_met and len(failed_at) > SCOUTS and horizon_for(furthest) > rules.patience:
        scouts = furthest[:SCOUTS]
        return Wave(scouts, min(SCOUTS, costs.widths[0]), horizon_for(scouts))
    stops_itself = rules.backward and rules.schedule is None
    if stops_itself and costs.widths[0] == 1:  # A single lane has no other to wait for.
        return Wave(rows, 1, rules.max_steps, watch=True, quorum=1)
    horizon = horizon_for(rows)
    learning = rules.schedule is None and not failed_at.min() and len(seen.steps) < _ENOUGH_TIMES
    rows = rows[: costs.widths[0] * costs.workers] if learning else rows
    lanes = costs.best_width(len(rows), horizon)
    few = len(rows) <= lanes * costs.workers and lanes == costs.best_width(1, horizon)
    if not stops_itself or (lanes > _WATCHED_LANES and not few):
        return Wave(rows, lanes, horizon, watch=learning)
    # These tiles stop as soon as they have met. A horizon below `max_steps` is useful only for
    # gathering the slow samples of many tiles into a few.
    return Wave(rows, lanes, rules.max_steps if few else horizon, watch=True, quorum=1)


def _pilot(count: int, seen: Evidence, costs: Costs, rules: Rules) -> Wave:
    """Plan a run that measures a few coalescence times.

    Its horizon is `max_steps`, so a pilot that has not coalesced by time 0 has used up `max_steps`,
    and need not be repeated.
    """
    least = min(_PILOT_LANES, count * _PILOT_SHARE * 2) / costs.workers
    useful = [w for w in costs.widths if w >= least] or [costs.widths[0]]
    lanes = next((w for w in useful if w * costs.workers <= count * _PILOT_SHARE), useful[-1])
    seconds = math.inf
    if seen.cut_short and seen.steps.max() >= rules.patience:
        lanes = min(SCOUTS, costs.widths[0])
    elif not seen.cut_short and lanes not in costs.compiled:
        # Use a compiled width instead, for no longer than compiling the ideal one would take.
        lanes = min((w for w in costs.compiled if w > lanes), default=max(costs.compiled))
        seconds = costs.compiling
    rows = np.arange(min(count, lanes * costs.workers if lanes > SCOUTS else max(SCOUTS, lanes)))
    quorum = 1 if rules.backward else _PILOT_QUORUM
    steps = rules.patience if lanes > SCOUTS else math.inf
    return Wave(rows, lanes, rules.max_steps, True, quorum, steps, seconds, pilot=True)


class Tail(NamedTuple):
    """An exponential model of the upper tail of the coalescence time T.

    For t from the median on, P(T > t) = share × exp(-(t - median) / scale).
    """

    median: float
    share: float
    scale: float

    @classmethod
    def of(cls, seen: Evidence, failed_at: int, failed_share: float, total: int) -> "Tail":
        """Fit the tail to the censored times, by maximum likelihood with a weak prior.

        A fraction `failed_share` of `total` samples failed from the horizon `failed_at`. If that
        contradicts the fit, return a heavier tail that starts from that observation instead.
        """
        median = float(np.median(seen.steps))
        beyond = (seen.steps > median) | ~seen.met
        excess = np.maximum(seen.steps - median, 0).sum() + _PRIOR_SPREAD * median + 0.5
        scale = excess / (np.sum(beyond & seen.met) + 1)
        if seen.met.mean() < 0.5:  # The median is then censored, and so is only a lower bound.
            scale = max(scale, median / 2)
        tail = cls(median, (beyond.sum() + 0.5) / (len(beyond) + 1), scale)
        expected = tail.beyond(failed_at)
        if failed_share > 2 * expected + _SURPRISE / total or expected * total < _NEGLIGIBLE:
            return cls(failed_at, failed_share, max(scale, failed_at / 2))
        return tail

    def beyond(self, steps: Counts) -> np.ndarray:
        """Return P(T > steps), taking it to be 1 below the median."""
        late = np.maximum(steps - self.median, 0) / self.scale
        return np.where(steps < self.median, 1, self.share * np.exp(-late))


def _cheapest(tail: Tail, failed_at: int, count: int, costs: Costs) -> int:
    """Return the first of the sequence of horizons that finishes `count` samples most cheaply.

    The expected cost is minimised by dynamic programming over a grid of candidate horizons.
    """
    first = max(tail.median, _LEAST_GROWTH * failed_at + 1)
    horizons = costs.grain * np.unique(np.ceil((first + tail.scale * _SCALES) / costs.grain))
    left = np.append(count, count * tail.beyond(horizons) / tail.beyond(failed_at))[:, None]
    # Allow for one standard deviation more failures than expected.
    counts = np.maximum(np.minimum(left + np.sqrt(left), count), 1)
    # Entry [i, j] is the cost of running, from horizon j, the samples left after horizon i - 1.
    waves = np.min([costs.of_wave(counts, w, horizons[None]) for w in costs.widths], axis=0)
    waves[1:] *= -np.expm1(-left[1:])  # The Poisson probability that any sample is left.
    rest = np.zeros(len(horizons))  # The cost of finishing the samples left after each horizon.
    rest[-1] = 2 * waves[-1, -1]
    for i in range(len(horizons) - 2, -1, -1):
        rest[i] = (waves[i + 1, i + 1 :] + rest[i + 1 :]).min()
    return int(horizons[np.argmin(waves[0] + rest)])

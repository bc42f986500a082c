"""One call of the batch driver: it asks the planner for a wave, runs it, and keeps the samples."""

import functools
import math
from collections.abc import Callable
from types import TracebackType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcftp.core.arguments import as_function, whole
from jaxcftp.core.kernel import reason
from jaxcftp.core.keys import WORD, as_key
from jaxcftp.core.model import advice_for
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.result import CoalescenceError, Result
from jaxcftp.core.types import KeyLike
from jaxcftp.driver import devices as hardware
from jaxcftp.driver.one import furthest
from jaxcftp.driver.options import Options
from jaxcftp.driver.planner import Evidence, Rules, ScheduleEnded, Wave, plan
from jaxcftp.driver.program import lane_types, size_in_bytes
from jaxcftp.driver.progress import Progress
from jaxcftp.driver.schedule import Schedule, doubled
from jaxcftp.driver.spot_checks import spot_check_for
from jaxcftp.driver.workers import Outcome, Workers
from jaxcftp.tracing.fresh import Traced, Tracing
from jaxcftp.tracing.kernels import kernel_of

_FEW_STEPS = 64  # failing within these says nothing of the model
_BLOCK_BYTES, _BLOCK_WAVES = 2**25, 128  # the most samples that are finished together
_FLAG_BYTES = 5  # of `coalesced` and `horizon`


class Subject(NamedTuple):
    """What a message says of a sample, by its number: which it is, and what to try."""

    name: Callable[[int], str]
    advice: Callable[[int], str]


class Job:
    """Checks its arguments and traces at once; compiles and runs in `fill`."""

    def __init__(
        self, model: object, key: KeyLike, n: int, options: Options, subject: Subject | None = None
    ) -> None:
        self.n = whole("n", n, 0, WORD)
        self.start = whole("start", options.start)
        if self.start + self.n > WORD:
            raise ValueError(
                f"start + n is {self.start + self.n:,}, but sample indices must fit 32 bits; "
                "use another key for further samples"
            )
        max_steps = whole("max_steps", options.max_steps, 1)
        self.batch_size = None
        if options.batch_size is not None:
            self.batch_size = whole("batch_size", options.batch_size, 1)
        given = None if options.schedule is None else Schedule(options.schedule)
        key = as_key(key)
        trace = Tracing(key)
        devices = hardware.local_devices(options.devices)
        kernel = kernel_of(model, trace)
        lane_bytes, self.state_type = lane_types(kernel, key)
        observe = None
        if options.observe is not None:
            observe = trace(as_function("observe", options.observe), self.state_type)
        if is_traced(kernel, observe, key):
            raise TypeError("sample and stream run on the host; under jit or vmap use sample_one")
        self.traces = [x for x in (*vars(kernel).values(), observe) if isinstance(x, Traced)]
        self._spot_check = spot_check_for(model, kernel, trace) if self.n else None

        most = min(hardware.widest(kernel, lane_bytes, devices[0]), self.batch_size or WORD)
        share = math.ceil(self.n / (workers := hardware.worker_count(devices)))
        lanes = min(most, 2 ** math.ceil(math.log2(max(share, 1))))
        kernel = hardware.in_tiles(
            kernel, lanes, devices[0], has_spare_workers=2 * self.n <= workers
        )
        self._workers = Workers((kernel, observe, key), devices)
        compiled = {w for w in self._workers.compiled_widths() if w <= most}
        self._costs = hardware.first_costs(kernel, lane_bytes, lanes, compiled, devices)
        self._wanted, lanes = (
            lanes,
            self._workers.first_width(lanes, compiled, self._costs.compiling),
        )
        program = self._workers.programs(lanes)[0]
        self._costs = self._costs.starting_with(lanes, program.step_seconds)
        self._values = program.finish.returns[0]
        self.sample_bytes = size_in_bytes(self._values) // lanes + _FLAG_BYTES
        self._lanes, self.width = lanes, self._wanted * self._costs.workers

        after: Any = given and given.after
        if kernel.needs_doubling():
            after = functools.partial(doubled, given)
        hints = kernel.hints(lane_bytes)
        self._rules = Rules(
            furthest(kernel, max_steps),
            options.patience or hints.patience,
            None if hints.likely_horizon is None else int(hints.likely_horizon),
            kernel.backward,
            after,
        )
        self._seen, self._fault, self._show = Evidence(), kernel.fault, options.progress
        # Samples of one model fail alike, but those of several go on while any of them still end.
        self._persistent = subject is not None
        self._subject = subject or Subject("sample {}".format, lambda _: advice_for(model))

    def __enter__(self) -> "Job":
        if self._spot_check is not None:
            with self._workers.settings.applied():
                self._spot_check(self._workers.job_steps(self._lanes))
        advice = functools.partial(self._subject.advice, self.start)
        self.progress = Progress(self.n, self._show, advice, self._rules.patience)
        return self

    def __exit__(self, kind: Any, error: BaseException | None, _: TracebackType | None) -> None:
        self._workers.close(wait=not isinstance(error, KeyboardInterrupt))
        self.progress.close()

    @property
    def block(self) -> int:
        """How many samples to finish together, so that their stragglers fill tiles."""
        waves = _BLOCK_BYTES // (self.width * self.sample_bytes)
        return self.width * int(np.clip(waves, 1, _BLOCK_WAVES))

    def empty(self, count: int) -> Result:
        samples = jax.tree.map(lambda x: np.zeros((count, *x.shape[1:]), x.dtype), self._values)
        return Result(samples, np.zeros(count, bool), np.zeros(count, np.uint32))

    def fill(self, out: Result, first: int) -> None:
        """Write samples `first`, `first + 1`, … into `out`."""
        block = max(len(out), 1) if self._persistent else self.block
        for low in range(0, len(out), block):
            waiting = rows = np.arange(low, min(low + block, len(out)))
            while len(waiting):
                try:
                    wave = plan(
                        out.horizon[waiting], len(rows), self._seen, self._costs, self._rules
                    )
                except ScheduleEnded as ended:
                    raise self._failure(out, first, waiting[ended.args[0]]) from None
                self._run(wave, waiting[wave.rows], out, first)
                waiting = waiting[~out.coalesced[waiting]]
                lost = out.horizon[waiting] == self._rules.max_steps
                if lost.any() and not self._seen.any_met:
                    raise self._failure(out, first, waiting[lost][0])
                waiting = waiting[~lost]
            if not out.coalesced[rows].all():
                raise self._failure(out, first, rows[~out.coalesced[rows]][0])

    def _run(self, wave: Wave, rows: np.ndarray, out: Result, first: int) -> None:
        tiles = [rows[i : i + wave.lanes] for i in range(0, len(rows), wave.lanes)]
        outcomes = []
        for outcome in self._workers.run([x + first for x in tiles], wave):
            if outcome is not None:
                self.progress.note(outcome.steps, float(np.mean(outcome.met_after > 0)))
            self.progress.report(wave, self._workers.running())
            if outcome is not None:  # after the report, as it may raise
                self._keep(outcome, tiles[outcome.tile], out, first)
                outcomes.append(outcome._replace(values=None))
        steps = np.concatenate([np.full(len(x.met_after), x.steps) for x in outcomes])
        self._seen = self._seen.after(wave, np.concatenate([x.met_after for x in outcomes]), steps)
        pace = sum(x.seconds for x in outcomes) / sum(x.steps for x in outcomes)
        pace /= self._workers.crowding(len(tiles))
        self._costs = self._costs.having_run(wave.lanes, pace)
        program = self._workers.programs(wave.lanes)[0]
        program.step_seconds = pace
        program.seconds_lost += self._costs.loss(len(rows), wave.lanes, self._wanted, steps.max())

    def _keep(self, outcome: Outcome, rows: np.ndarray, out: Result, first: int) -> None:
        if outcome.faulty.any():
            lane = np.flatnonzero(outcome.faulty)[0]
            index, why = first + rows[lane], reason(self._fault, outcome.faulty[lane])
            raise ValueError(f"in the run for {self._subject.name(index)}, {why}")
        if (met := outcome.met) is None:
            return
        for kept, values in zip(*map(jax.tree.leaves, (out.samples, outcome.values)), strict=True):
            kept[rows] = values
            kept[rows[~met]] = 0
        out.coalesced[rows], out.horizon[rows] = met, outcome.steps
        self.progress.credit(int(met.sum()))
        if outcome.steps == self._rules.max_steps and not (met.all() or self._persistent):
            raise self._failure(out, first, rows[~met][0])

    def _failure(self, out: Result, first: int, row: int) -> CoalescenceError:
        horizon = int(out.horizon[row])
        remedy = "raise max_steps" if horizon == self._rules.max_steps else "extend the schedule"
        advice = "That is few steps, so the model itself may be fine."
        if horizon >= _FEW_STEPS:
            advice = self._subject.advice(first + row)
        return CoalescenceError(
            f"the bounds of {self._subject.name(first + row)} had not met when run from "
            f"{horizon:,} steps back. {advice} To look further back, {remedy} and keep the same "
            "key: trying other keys until one finishes biases the samples.",
            out,
        )

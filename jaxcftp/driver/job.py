"""`Job`, which carries out one call of `sample` or `stream`.

A job asks the planner for a wave of tiles, runs it, and stores the samples that coalesced. It
repeats this for the rest, from longer horizons, until none is left. No sample is ever dropped or
drawn again with another key, because that would favour the states that coalesce quickly.
"""

import functools
import math
from collections.abc import Callable
from types import TracebackType
from typing import NamedTuple

import jax
import numpy as np

from jaxcftp.core.arguments import as_function, whole
from jaxcftp.core.kernel import reason
from jaxcftp.core.keys import WORD, as_key
from jaxcftp.core.model import advice_for
from jaxcftp.core.pytree import is_traced
from jaxcftp.core.result import CoalescenceError, Result
from jaxcftp.core.types import KeyLike, PyTree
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

_FEW_STEPS = 64  # A failure from a shorter horizon says nothing about the model.
_BLOCK_BYTES, _BLOCK_WAVES = 2**25, 128  # Limits on the size of `Job.block`.
_FLAG_BYTES = 5  # The size of one sample's `coalesced` and `horizon`.


class Subject(NamedTuple):
    """How messages refer to a sample, and what they advise, as functions of the sample's index."""

    name: Callable[[int], str]
    advice: Callable[[int], str]


class Job:
    """The state of one call: its kernel, its workers, and what it has learnt about the model.

    The constructor validates the arguments and traces the model. Entering the job as a context
    manager runs the model's spot check, and `fill` draws the samples. `sample_each` passes a
    `subject`, because its lanes hold different models.

    Attributes:
        n: The number of samples.
        start: The index of the first sample.
        state_type: The shapes and dtypes of one state.
        sample_bytes: The memory that one sample takes in a `Result`.
        traces: The traces of the user's functions.
        width: The number of samples that run at once, over all the workers.
    """

    def __init__(
        self, model: object, key: KeyLike, n: int, options: Options, subject: Subject | None = None
    ) -> None:
        self.n = whole("n", n, 0, WORD)
        self.start = whole("start", options.start)
        if self.start + self.n > WORD:
            raise ValueError(
                f"start + n is {self.start + self.n:,}, but sample indices must fit in 32 bits; "
                "use another key for further samples"
            )
        max_steps = whole("max_steps", options.max_steps, 1)
        self.batch_size = None
        if options.batch_size is not None:
            self.batch_size = whole("batch_size", options.batch_size, 1)
        schedule = None if options.schedule is None else Schedule(options.schedule)
        key = as_key(key)
        trace = Tracing(key)
        devices = hardware.local_devices(options.devices)
        kernel = kernel_of(model, trace)
        lane_bytes, self.state_type = lane_types(kernel, key)
        observe = None
        if options.observe is not None:
            observe = _traced_observer(options.observe, self.state_type, trace)
        if is_traced(kernel, observe, key):
            raise TypeError(
                "sample and stream cannot take traced arguments; inside jit or vmap, use sample_one"
            )
        self.traces = [x for x in (*vars(kernel).values(), observe) if isinstance(x, Traced)]
        self._spot_check = spot_check_for(model, kernel, trace) if self.n else None

        most = min(hardware.widest(kernel, lane_bytes, devices[0]), self.batch_size or WORD)
        workers = hardware.worker_count(devices)
        per_worker = math.ceil(self.n / workers)
        lanes = min(most, 2 ** math.ceil(math.log2(max(per_worker, 1))))
        kernel = hardware.in_tiles(
            kernel, lanes, devices[0], has_spare_workers=2 * self.n <= workers
        )
        self._workers = Workers((kernel, observe, key), devices)
        compiled = {w for w in self._workers.compiled_widths() if w <= most}
        self._costs = hardware.first_costs(kernel, lane_bytes, lanes, compiled, devices)
        # A width that is already compiled may be quicker overall than the ideal one.
        self._ideal_lanes = lanes
        lanes = self._workers.first_width(lanes, compiled, self._costs.compiling)
        program = self._workers.programs(lanes)[0]
        self._costs = self._costs.starting_with(lanes, program.step_seconds)
        self._values = program.finish.returns[0]
        self.sample_bytes = size_in_bytes(self._values) // lanes + _FLAG_BYTES
        self._lanes, self.width = lanes, self._ideal_lanes * self._costs.workers

        next_horizon: Callable[[int], int | None] | None = None
        if kernel.needs_doubling():
            next_horizon = functools.partial(doubled, schedule)
        elif schedule is not None:
            next_horizon = schedule.after
        hints = kernel.hints(lane_bytes)
        self._rules = Rules(
            furthest(kernel, max_steps),
            options.patience or hints.patience,
            None if hints.likely_horizon is None else int(hints.likely_horizon),
            kernel.backward,
            next_horizon,
        )
        self._seen, self._fault, self._show = Evidence(), kernel.fault, options.progress
        # With one model, the first sample to use up `max_steps` ends the job. With several, the
        # job continues for as long as some samples are still coalescing.
        self._has_many_models = subject is not None
        self._subject = subject or Subject("sample {}".format, lambda _: advice_for(model))

    def __enter__(self) -> "Job":
        if self._spot_check is not None:
            with self._workers.settings.applied():
                self._spot_check(self._workers.job_steps(self._lanes))
        advice = functools.partial(self._subject.advice, self.start)
        self.progress = Progress(self.n, self._show, advice, self._rules.patience)
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        self._workers.close(wait=not isinstance(error, KeyboardInterrupt))
        self.progress.close()

    @property
    def block(self) -> int:
        """The number of samples to finish before starting more.

        A large block lets the samples that need a longer horizon fill whole tiles together.
        """
        waves = _BLOCK_BYTES // (self.width * self.sample_bytes)
        return self.width * int(np.clip(waves, 1, _BLOCK_WAVES))

    def empty(self, count: int) -> Result:
        """Allocate a `Result` for `count` samples, none of which has been run."""
        samples = jax.tree.map(lambda x: np.zeros((count, *x.shape[1:]), x.dtype), self._values)
        return Result(samples, np.zeros(count, bool), np.zeros(count, np.uint32))

    def fill(self, out: Result, first: int) -> None:
        """Write samples `first`, `first + 1`, … into `out`, or raise `CoalescenceError`."""
        block = max(len(out), 1) if self._has_many_models else self.block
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
                exhausted = out.horizon[waiting] == self._rules.max_steps
                if exhausted.any() and not self._seen.any_met:
                    raise self._failure(out, first, waiting[exhausted][0])
                waiting = waiting[~exhausted]
            if not out.coalesced[rows].all():
                raise self._failure(out, first, rows[~out.coalesced[rows]][0])

    def _run(self, wave: Wave, rows: np.ndarray, out: Result, first: int) -> None:
        """Run one wave for these rows of `out`, and update the evidence and the costs from it."""
        tiles = [rows[i : i + wave.lanes] for i in range(0, len(rows), wave.lanes)]
        outcomes = []
        for outcome in self._workers.run([x + first for x in tiles], wave):
            if outcome is not None:
                self.progress.note(outcome.steps, float(np.mean(outcome.met_after > 0)))
            self.progress.report(wave, self._workers.running())
            if outcome is not None:  # This may raise, so any warning must come first.
                self._keep(outcome, tiles[outcome.tile], out, first)
                outcomes.append(outcome._replace(values=None))
        steps = np.concatenate([np.full(len(x.met_after), x.steps) for x in outcomes])
        self._seen = self._seen.after(wave, np.concatenate([x.met_after for x in outcomes]), steps)
        step_seconds = sum(x.seconds for x in outcomes) / sum(x.steps for x in outcomes)
        step_seconds /= self._workers.crowding(len(tiles))
        self._costs = self._costs.having_run(wave.lanes, step_seconds)
        program = self._workers.programs(wave.lanes)[0]
        program.step_seconds = step_seconds
        program.seconds_lost += self._costs.loss(
            len(rows), wave.lanes, self._ideal_lanes, steps.max()
        )

    def _keep(self, outcome: Outcome, rows: np.ndarray, out: Result, first: int) -> None:
        """Store a tile's samples in these rows of `out`, or raise if the job cannot succeed."""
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
        if outcome.steps == self._rules.max_steps and not (met.all() or self._has_many_models):
            raise self._failure(out, first, rows[~met][0])

    def _failure(self, out: Result, first: int, row: int) -> CoalescenceError:
        horizon = int(out.horizon[row])
        remedy = "raise max_steps" if horizon == self._rules.max_steps else "extend the schedule"
        advice = "That is very few steps, so there may be nothing wrong with the model."
        if horizon >= _FEW_STEPS:
            advice = self._subject.advice(first + row)
        return CoalescenceError(
            f"the coupled chains for {self._subject.name(first + row)} did not coalesce when "
            f"started {horizon:,} steps back. {advice} To start further back, {remedy} and keep "
            "the same key. Trying other keys until one finishes would bias the samples.",
            out,
        )


def _traced_observer(observe: object, state_type: PyTree, trace: Tracing) -> Traced:
    function = as_function("observe", observe)
    try:
        return trace(function, state_type)
    except TypeError as error:
        error.add_note(
            "sample calls observe(state), as in observe=model.energy, and sample_each calls "
            "observe(model, state). The state is traced, so use jax.numpy in place of NumPy."
        )
        raise

"""Divide a command's wall time between its phases, such as importing, compiling and sampling.

Every instant is charged to exactly one phase, so the parts add up to the whole. The command itself
says which phase it is in. Compiling is the exception, because JAX does it on demand, on several
threads, and sometimes while other threads are sampling. An instant counts as compiling if at least
one thread is compiling then, whatever the others are doing.
"""

import contextlib
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

# In the order of the report. A run's directory is written inside the library call that samples, so
# such a run has one phase for both.
PHASES = (
    "importing",
    "setting_up",
    "compiling",
    "sampling",
    "sampling_and_saving",
    "summarising",
    "saving",
    "plotting",
)

# JAX's events for tracing, for lowering, and for compiling or loading from the persistent cache.
_COMPILE_EVENTS = "/jax/core/compile/"


class Stopwatch:
    """Adds up the wall time of each phase. Time outside every `phase` counts as setting up."""

    def __init__(self) -> None:
        self._seconds: dict[str, float] = {}
        self._phase = "setting_up"
        self._compilations = 0  # How many are under way, on all threads.
        self._charged_until = time.perf_counter()
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Charge the body to the phase `name`, except for any phases nested inside it."""
        outer = self._phase
        self._switch_to(name)
        try:
            yield
        finally:
            self._switch_to(outer)

    def timed(self, name: str, items: Iterable[T]) -> Iterator[T]:
        """Yield `items`, and charge the wait for each one to the phase `name`."""
        iterator = iter(items)
        while True:
            with self.phase(name):
                try:
                    item = next(iterator)
                except StopIteration:
                    return
            yield item

    @contextlib.contextmanager
    def watching_compiler(self) -> Iterator[None]:
        """Listen to JAX, which reports a scalar when compiling starts and a duration at its end."""
        from jax import monitoring  # Not at the top, because the import of JAX is itself timed.

        def started(event: str, value: float, **_: str | int) -> None:
            self._count_compilations(event, +1)

        def ended(event: str, duration_secs: float, **_: str | int) -> None:
            self._count_compilations(event, -1)

        monitoring.register_scalar_listener(started)
        monitoring.register_event_duration_secs_listener(ended)
        try:
            yield
        finally:
            monitoring.unregister_scalar_listener(started)
            monitoring.unregister_event_duration_listener(ended)

    def seconds(self) -> dict[str, float]:
        """The wall time so far of each phase that has occurred."""
        with self._lock:
            self._charge()
            return {name: self._seconds[name] for name in sorted(self._seconds, key=PHASES.index)}

    def _switch_to(self, name: str) -> None:
        with self._lock:
            self._charge()
            self._phase = name

    def _count_compilations(self, event: str, change: int) -> None:
        if event.startswith(_COMPILE_EVENTS):
            with self._lock:
                self._charge()
                # One that started before we were listening has an end but no start.
                self._compilations = max(self._compilations + change, 0)

    def _charge(self) -> None:
        now = time.perf_counter()
        name = "compiling" if self._compilations else self._phase
        self._seconds[name] = self._seconds.get(name, 0.0) + now - self._charged_until
        self._charged_until = now

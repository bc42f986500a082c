"""Divide a run among processes, and let the processes of a JAX cluster finish together.

A *shard* is the range of samples that one process draws. In a cluster, each process also keeps a
marker file in the run's directory, which tells the others whether it is running or has failed.
"""

import atexit
import contextlib
import faulthandler
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax

from jaxcftp.core.arguments import whole
from jaxcftp.io.common import note

_POLL_SECONDS = 0.5
_UNSEEN_SECONDS = 600  # A process with no marker after this long is not waited for.
_RUNNING, _ENDED = "running", "ended"


class Shard(NamedTuple):
    """One of several nearly equal ranges of a run's samples."""

    number: int  # Counted from 0.
    among: int  # The number of shards.

    @classmethod
    def of(cls, given: tuple[int, ...] | str | None) -> "Shard":
        """Parse (K, N) or "K/N". None gives this process's place in its JAX cluster."""
        if given is None:
            return cls(jax.process_index(), jax.process_count())
        if isinstance(given, str) and (found := re.fullmatch(r"(\d+)/(\d+)", given)):
            given = tuple(map(int, found.groups()))
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise ValueError(f"shard must be (K, N) or 'K/N', for the K-th of N, not {given!r}")
        among = whole("the number of shards", given[1], 1)
        # Schedulers number jobs from 0 or from 1. Taking K modulo N covers each shard either way.
        return cls(whole("the shard's number", given[0], 0, among) % among, among)

    def samples(self, n: int) -> range:
        """Return the indices of this shard's samples, in a run of `n`."""
        return range(n * self.number // self.among, n * (self.number + 1) // self.among)

    def __str__(self) -> str:
        also = f" (or {self.among}/{self.among})" if self.number == 0 else ""
        return f"{self.number}/{self.among}{also}"


@contextlib.contextmanager
def in_cluster(directory: Path, me: Shard, is_done: Callable[[Shard], bool]) -> Iterator[None]:
    """Run the block, and then wait until the other processes have finished or failed.

    JAX aborts a whole cluster a few minutes after its first process exits, so none may exit early.
    """
    marker = _marker(directory, me)
    marker.write_text(_RUNNING)
    with _stopped_by_sigterm():
        try:
            yield
        except Exception:
            with contextlib.suppress(OSError):
                marker.write_text(_ENDED)
            # Wait at exit and not here, so that the user sees the error at once.
            atexit.register(_wait, directory, me, is_done)
            raise
        marker.unlink(missing_ok=True)
        _wait(directory, me, is_done)


def _marker(directory: Path, shard: Shard) -> Path:
    return directory / f".process-{shard.number}"


def _wait(directory: Path, me: Shard, is_done: Callable[[Shard], bool]) -> None:
    """Wait until each other process has finished, has failed, or seems never to have started."""
    deadline = time.monotonic() + _UNSEEN_SECONDS
    for other in (Shard(i, me.among) for i in range(me.among) if i != me.number):
        while directory.is_dir() and not is_done(other):
            try:
                if _marker(directory, other).read_text() == _ENDED:
                    break
            except FileNotFoundError:
                if time.monotonic() > deadline and not is_done(other):
                    note(f"process {other.number} has not begun its part of {directory}")
                    break
            time.sleep(_POLL_SECONDS)


@contextlib.contextmanager
def _stopped_by_sigterm() -> Iterator[None]:
    """Give SIGTERM its usual effect within the block.

    In a cluster, JAX installs a handler in C that only records the signal. Python does not know of
    that handler, so `signal.getsignal` still returns the one that it replaced.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    can_replace = in_main_thread and hasattr(faulthandler, "register")
    if not can_replace or (handler := signal.getsignal(signal.SIGTERM)) is None:
        yield
        return
    # `faulthandler` is used because it can save and restore a handler that was set in C.
    faulthandler.register(signal.SIGTERM, file=2)
    signal.signal(signal.SIGTERM, handler)
    try:
        yield
    finally:
        faulthandler.unregister(signal.SIGTERM)

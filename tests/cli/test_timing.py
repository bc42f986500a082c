"""The report divides a command's wall time into parts that add up."""

import re
import threading
import time
from types import SimpleNamespace

import jax
import pytest

from jaxcftp.cli import main, timing

COMPILE = "/jax/core/compile/backend_compile_duration"
LINE = "ising --grid 8x8 --periodic -n 500 --seed 3"


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now)
    monkeypatch.setattr(timing, "time", clock)
    return clock


def test_compilations_that_overlap_are_counted_once(clock):
    def on_another_thread(record):
        thread = threading.Thread(target=record, args=(COMPILE, 0.0))
        thread.start()
        thread.join()

    start, end = jax.monitoring.record_scalar, jax.monitoring.record_event_duration_secs
    stopwatch = timing.Stopwatch()
    with stopwatch.watching_compiler(), stopwatch.phase("sampling"):
        for clock.now, record in [(1, start), (2, start), (4, end), (7, end), (8, start), (9, end)]:
            on_another_thread(record)
        clock.now = 10
    start(COMPILE, 0.0)  # The stopwatch is no longer listening.
    clock.now = 11
    assert stopwatch.seconds() == {"setting_up": 1, "compiling": 7, "sampling": 3}


def test_a_writer_is_not_charged_for_the_samples_that_it_waits_for(clock):
    def parts():
        for part in range(2):
            clock.now += 10
            yield part

    stopwatch = timing.Stopwatch()
    with stopwatch.phase("saving"):
        for _ in stopwatch.timed("sampling", parts()):
            clock.now += 1
    assert stopwatch.seconds() == {"setting_up": 0, "sampling": 20, "saving": 2}


def test_it_notices_a_real_compilation():
    stopwatch = timing.Stopwatch()
    with stopwatch.watching_compiler():
        jax.jit(lambda x: x + 1)(0)
    compiling = stopwatch.seconds()["compiling"]
    assert compiling > 0 and stopwatch.seconds()["compiling"] == compiling


@pytest.mark.parametrize(
    "flags, phases",
    [
        ("--beta 0.3", {"sampling"}),
        ("--beta 0.3 -o a.npz --plot a.png", {"sampling", "saving", "plotting"}),
        ("--beta 0.3 -o run/", {"sampling_and_saving"}),
        ("--beta 0.2,0.3 -o a.csv", {"sampling", "saving"}),
    ],
    ids=["summary", "files", "directory", "betas"],
)
@pytest.mark.slow_except("summary", "files", "directory")
def test_a_command_reports_its_phases(cli, flags, phases):
    began = time.perf_counter()
    facts = cli(f"{LINE} {flags}")
    elapsed = time.perf_counter() - began
    always = {"importing", "setting_up", "summarising"}
    assert set(facts["timing"]) - {"compiling"} == always | phases
    assert facts["seconds"] <= sum(facts["timing"].values()) <= elapsed


def test_the_printed_parts_add_up_to_the_printed_total(capsys):
    assert main(f"{LINE} --beta 0.3".split()) == 0
    first, *_, last = capsys.readouterr().out.splitlines()
    assert last.startswith("seconds spent: importing ") and ", sampling " in last
    total = float(re.search(r" in (\S+) s ", first)[1])
    assert sum(map(float, re.findall(r"\d+\.\d+", last))) == pytest.approx(total)

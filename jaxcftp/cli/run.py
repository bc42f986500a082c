"""Carry out a sampling command: check where the output goes, sample, save, plot and report."""

import functools
import importlib
import os
import secrets
import time
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import jaxcftp
from jaxcftp.cli import process, sweep
from jaxcftp.cli.commands import TASKS, Task
from jaxcftp.cli.summary import Facts, Statistics, Summary, report, rows_at_once
from jaxcftp.cli.timing import Stopwatch
from jaxcftp.core.loop import MAX_STEPS
from jaxcftp.core.model import choice_left_to
from jaxcftp.core.result import Result
from jaxcftp.io.common import note
from jaxcftp.io.storing import identity, manifest, results, runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These flags do not affect the samples, so they are not saved or reported as settings.
_OUTPUT_FLAGS = {"output", "plot", "force", "json", "max_steps"}
_CLUSTER_FLAGS = {"shard", "distributed", "coordinator", "processes", "process_id"}

_SEED_BITS = 32
_FIGURE_INCHES, _FIGURE_DPI = (6, 6), 150


class _Outcome(NamedTuple):
    """What this process has sampled."""

    numbers: range  # The numbers of its samples: all `n`, unless it is one of several processes.
    statistics: Statistics | list[Statistics]  # A list has an entry for each value of β.
    draw: Callable[["Axes"], object] | None  # None if the plot is left to another process.


def run(args: Namespace, owns_process: bool, stopwatch: Stopwatch) -> None:
    """Run a sampling command and print its report.

    Args:
        args: The parsed flags. The seed and the shard are filled in once they are known.
        owns_process: Whether the command may change settings that affect the whole process.
        stopwatch: It has been running since the command started.
    """
    began = time.perf_counter()
    directory = _check_destinations(args)
    if args.plot:
        with stopwatch.phase("importing"):  # If Matplotlib is missing, fail before sampling.
            importlib.import_module("jaxcftp.plot")
    args.seed = _seed(args, directory)
    has_several_betas = isinstance(getattr(args, "beta", None), list)
    if has_several_betas and directory:
        raise ValueError(
            "a run's directory can hold only one --beta; write to an .npz or .csv file, or run "
            "the command once for each value, with its own directory"
        )
    task = TASKS[args.command](_with_hottest_beta(args) if has_several_betas else args)
    if owns_process:
        process.configure()
    if args.distributed or args.coordinator:
        args.shard = process.join(args)
    if directory:
        task = _with_saved_method(task, directory)

    settings = {k: x for k, x in vars(args).items() if k not in _OUTPUT_FLAGS | _CLUSTER_FLAGS}
    settings |= task.facts | {"versions": identity.versions()}
    if has_several_betas:
        settings["method"] = getattr(args, "method", "auto")  # Each β makes its own choice.
        statistics = sweep.sample(args, task, settings, stopwatch)
        draw = functools.partial(sweep.draw, args.beta, statistics)
        outcome = _Outcome(range(args.n), statistics, draw)
    else:
        outcome = _sample_one_model(args, task, directory, settings, stopwatch)
    seconds = time.perf_counter() - began

    plot = None
    if args.plot and outcome.draw:
        plot = args.plot
        with stopwatch.phase("plotting"):
            _save_plot(plot, outcome.draw, args.force)
    facts = settings | {
        "start": outcome.numbers.start,
        "n": len(outcome.numbers),
        "statistics": outcome.statistics,
        "seconds": seconds,
        "timing": stopwatch.seconds(),
        "output": args.output,
        "plot": plot,
    }
    print(report(facts, args.json))


def _with_hottest_beta(args: Namespace) -> Namespace:
    """Flags for the model that is the template for every β. The hottest is quickest to build."""
    return Namespace(**vars(args) | {"beta": min(args.beta, key=abs), "betas": args.beta})


def _with_saved_method(task: Task, directory: Path) -> Task:
    """If the method was left to "auto", use the one that the run in `directory` began with."""
    model = runs.as_begun(directory, task.model)
    if model is task.model:
        return task
    name = str(choice_left_to(task.model))
    return task._replace(model=model, facts=task.facts | {name: getattr(model, name)})


def _sample_one_model(
    args: Namespace, task: Task, directory: Path | None, settings: Facts, stopwatch: Stopwatch
) -> _Outcome:
    """Sample, summarise and save one part at a time, so that memory does not grow with `n`."""
    summary = Summary()
    plotted: list[np.ndarray] = []  # The first samples, which are kept for the plot.

    def summarised(parts: Iterable[Result]) -> Iterator[Result]:
        for part in parts:
            with stopwatch.phase("summarising"):
                summary.measure(task.measure, part.samples)
                rows = rows_at_once(part.samples)
                if sum(map(len, plotted)) < rows:
                    plotted.append(part.samples[:rows].copy())
            yield part

    job, max_steps = (task.model, args.seed, args.n), args.max_steps or MAX_STEPS
    if directory:
        with stopwatch.phase("sampling_and_saving"):
            numbers = jaxcftp.io.sample_to(
                directory, *job, max_steps=max_steps, settings=settings, shard=args.shard
            )
        # The summary is read from the disk, so it includes the samples of earlier commands.
        saved = jaxcftp.io.load_parts(directory, start=numbers.start, stop=numbers.stop)
        parts = stopwatch.timed("summarising", saved)
    else:
        numbers = range(args.n)
        parts = stopwatch.timed("sampling", jaxcftp.stream(*job, max_steps=max_steps))

    if args.output and not directory:
        with stopwatch.phase("saving"):
            _save_samples(args.output, summarised(parts), task, settings, args.force)
    else:
        for _ in summarised(parts):
            pass

    draw = None
    if numbers.start == 0 and plotted:
        draw = functools.partial(task.draw, np.concatenate(plotted))
    return _Outcome(numbers, summary.statistics(), draw)


def _check_destinations(args: Namespace) -> Path | None:
    """Refuse unusable paths before any sampling, and return `-o` if it names a directory."""
    if "" in (args.output, args.plot):
        raise ValueError("the name after -o or --plot is empty; give a path, or drop the flag")
    output = args.output or ""
    directory = Path(output) if output.endswith(("/", os.sep)) or os.path.isdir(output) else None
    if directory is None and _is_one_of_several_processes(args):
        raise ValueError("several processes must write to one shared directory; add -o DIR/")
    if directory and directory.is_file():
        raise NotADirectoryError(f"{directory} is a file; choose another name for the directory")
    if output and not directory:
        results.check_destination(output, (".npz", ".csv", "/"), args.force)
    if args.plot:
        plot = Path(args.plot)
        if directory == plot.parent:
            plot.parent.mkdir(parents=True, exist_ok=True)
        # Repeating a command must resume its run, so the plot that it left is not an error.
        is_resuming = directory and (directory / manifest.NAME).exists()
        if is_resuming and plot.exists() and not args.force:
            note(f"{args.plot} exists, so it was kept; redraw it with --force")
            args.plot = None
        else:
            results.check_destination(args.plot, (".png", ".pdf", ".svg"), args.force)
    return directory


def _is_one_of_several_processes(args: Namespace) -> bool:
    return bool(args.shard or args.distributed or args.coordinator)


def _seed(args: Namespace, directory: Path | None) -> int:
    """The seed that was given, or else that of the run being resumed, or else a random one."""
    if args.seed is not None:
        return args.seed
    saved = manifest.read(directory) if directory and (directory / manifest.NAME).exists() else {}
    if saved.get("seed") is not None:
        return saved["seed"]
    if _is_one_of_several_processes(args):
        raise ValueError("the processes of one run need the same seed; give each the same --seed")
    return secrets.randbits(_SEED_BITS)


def _save_samples(
    path: str, parts: Iterator[Result], task: Task, settings: Facts, force: bool
) -> None:
    if Path(path).suffix.lower() == ".npz":
        results.write_npz(path, parts, settings["n"], task.labels, settings, force)
    elif task.write_csv is not None:
        task.write_csv(path, (x.samples for x in parts), force)
    else:
        results.write_csv(path, (x.samples for x in parts), task.labels, force)


def _save_plot(path: str, draw: Callable[["Axes"], object], force: bool) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=_FIGURE_INCHES, dpi=_FIGURE_DPI, layout="constrained")
    draw(figure.subplots())
    with results.atomically(path, force) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())

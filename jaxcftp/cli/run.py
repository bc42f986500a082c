"""Carry out a command: check the destinations, sample, write, report."""

import functools
import importlib
import os
import secrets
import time
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jaxcftp
from jaxcftp.cli import process, sweep
from jaxcftp.cli.commands import TASKS, Task
from jaxcftp.cli.summary import Summary, report, rows_at_once
from jaxcftp.core.loop import MAX_STEPS
from jaxcftp.core.model import choice_left_to
from jaxcftp.core.result import Result
from jaxcftp.io.common import note
from jaxcftp.io.storing import identity, manifest, results, runs

_NOT_SETTINGS = {"output", "plot", "force", "json", "max_steps"}
_CLUSTER = {"shard", "distributed", "coordinator", "processes", "process_id"}


def run(args: Namespace, owner: bool) -> None:
    """`owner` is whether this process is ours to configure."""
    began = time.perf_counter()
    directory = _check_destinations(args)
    args.seed = _seed(args, directory)
    several = isinstance(getattr(args, "beta", None), list)
    if several and directory:
        raise ValueError("a run's directory holds one --beta; use a file, or a directory for each")
    # For several, this model is a template, and the hottest is the quickest to build.
    first = args
    if several:
        first = Namespace(**vars(args) | {"beta": min(args.beta, key=abs), "betas": args.beta})
    task = TASKS[args.command](first)
    if owner:
        process.configure()
    if args.distributed or args.coordinator:
        args.shard = process.join(args)
    if directory and (begun := runs.as_begun(directory, task.model)) is not task.model:
        choice = str(choice_left_to(task.model))
        chosen = {choice: getattr(begun, choice)}
        task = task._replace(model=begun, facts=task.facts | chosen)
    settings = {k: x for k, x in vars(args).items() if k not in _NOT_SETTINGS | _CLUSTER}
    settings |= task.facts | {"versions": identity.versions()}
    if several:
        settings["method"] = getattr(args, "method", "auto")
    found, draw = (_several if several else _one)(args, task, directory, settings)
    found["seconds"], plot = time.perf_counter() - began, draw and args.plot
    if plot:
        _draw(plot, draw, args.force)
    print(report(settings | found | {"output": args.output, "plot": plot}, args.json))


def _several(args: Namespace, task: Task, _: Any, settings: dict[str, Any]) -> tuple[Any, Any]:
    statistics = sweep.sample(args, task, settings)
    draw = functools.partial(sweep.draw, args.beta, statistics)
    return {"start": 0, "n": args.n, "statistics": statistics}, draw


def _one(args: Namespace, task: Task, directory: Any, settings: dict[str, Any]) -> tuple[Any, Any]:
    """What to report, and what draws its picture on some axes, if this process has one."""
    summary, own = Summary(), range(args.n)
    shown: list[np.ndarray] = []

    def measured(parts: Iterable[Result]) -> Iterator[Result]:
        for part in parts:
            summary.measure(task.measure, part.samples)
            if sum(map(len, shown)) < (rows := rows_at_once(part.samples)):
                shown.append(part.samples[:rows].copy())
            yield part

    job, limit = (task.model, args.seed, args.n), args.max_steps or MAX_STEPS
    if directory:
        own = jaxcftp.io.sample_to(
            directory, *job, max_steps=limit, settings=settings, shard=args.shard
        )
        parts = jaxcftp.io.load_parts(directory, start=own.start, stop=own.stop)
    else:
        parts = jaxcftp.stream(*job, max_steps=limit)
    _write(None if directory else args.output, measured(parts), task, settings, args.force)
    draw = functools.partial(task.draw, np.concatenate(shown)) if own.start == 0 and shown else None
    return {"start": own.start, "n": len(own), "statistics": summary.statistics()}, draw


def _check_destinations(args: Namespace) -> Path | None:
    """Returns the directory, if the output is one."""
    if "" in (args.output, args.plot):
        raise ValueError("the name after -o or --plot is empty; give a path, or drop the flag")
    output = args.output or ""
    directory = Path(output) if output.endswith(("/", os.sep)) or os.path.isdir(output) else None
    if directory is None and _is_one_of_several(args):
        raise ValueError("several processes must share a directory; add -o DIR/")
    if directory and directory.is_file():
        raise NotADirectoryError(f"{directory} is a file; choose another name for the directory")
    if output and not directory:
        results.check_destination(output, (".npz", ".csv", "/"), args.force)
    if args.plot:
        if directory == Path(args.plot).parent:
            Path(args.plot).parent.mkdir(parents=True, exist_ok=True)
        # The same command must be able to carry a run on.
        again = directory and (directory / manifest.NAME).exists() and Path(args.plot).exists()
        if again and not args.force:
            note(f"{args.plot} exists, so it was kept; redraw it with --force")
            args.plot = None
        else:
            results.check_destination(args.plot, (".png", ".pdf", ".svg"), args.force)
            importlib.import_module("jaxcftp.plot")
    return directory


def _is_one_of_several(args: Namespace) -> bool:
    return bool(args.shard or args.distributed or args.coordinator)


def _seed(args: Namespace, directory: Path | None) -> int:
    if args.seed is not None:
        return args.seed
    saved = manifest.read(directory) if directory and (directory / manifest.NAME).exists() else {}
    if saved.get("seed") is not None:
        return saved["seed"]
    if _is_one_of_several(args):
        raise ValueError("several processes must agree on the samples; give them all one --seed")
    return secrets.randbits(32)


def _write(
    path: str | None, parts: Iterator[Result], task: Task, settings: dict[str, Any], force: bool
) -> None:
    if not path:
        for _ in parts:
            pass
    elif Path(path).suffix.lower() == ".npz":
        results.write_npz(path, parts, settings["n"], task.labels, settings, force)
    elif task.write_csv is not None:
        task.write_csv(path, (x.samples for x in parts), force)
    else:
        results.write_csv(path, (x.samples for x in parts), task.labels, force)


def _draw(path: str, draw: Any, force: bool) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6, 6), 150, layout="constrained")
    draw(figure.subplots())
    with results.atomically(path, force) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())

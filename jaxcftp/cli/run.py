"""Carry out a command: check the destinations, sample, write, report."""

import importlib
import secrets
import time
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcftp
from jaxcftp.cli.commands import TASKS, Task
from jaxcftp.cli.process import configure
from jaxcftp.cli.summary import Summary, report
from jaxcftp.core.loop import MAX_STEPS
from jaxcftp.core.result import Result
from jaxcftp.io import results

_NOT_SETTINGS = ("output", "plot", "force", "json", "max_steps")
_MEASURED = 2**20  # entries of samples at a time


def run(args: Namespace, owner: bool) -> None:
    began = time.perf_counter()
    if args.output:
        results.check_destination(args.output, (".npz", ".csv"), args.force)
    if args.plot:
        results.check_destination(args.plot, (".png", ".pdf", ".svg"), args.force)
        importlib.import_module("jaxcftp.plot")
    task = TASKS[args.command](args)
    if owner:
        configure(task.model)
    if args.seed is None:
        args.seed = secrets.randbits(32)
    settings = {name: x for name, x in vars(args).items() if name not in _NOT_SETTINGS}
    settings["method"] = getattr(task.model, "method", None)
    settings["versions"] = {"jaxcftp": jaxcftp.__version__, "jax": jax.__version__}

    summary = Summary()
    first: list[np.ndarray] = []

    def measured(parts: Iterable[Result]) -> Iterator[Result]:
        for part in parts:
            rows = max(1, _MEASURED // max(1, part.samples[0].size))
            for i in range(0, len(part.samples), rows):
                summary.add(task.measure(part.samples[i : i + rows]))
            if not first:
                first.append(part.samples[:rows].copy())
            yield part

    limit = args.max_steps or MAX_STEPS
    _write(
        args,
        task,
        measured(jaxcftp.stream(task.model, args.seed, args.n, max_steps=limit)),
        settings,
    )
    facts = {"seconds": time.perf_counter() - began, "statistics": summary.statistics()}
    if args.plot:
        _draw(args.plot, task, first[0])
    print(report(settings | facts | {"output": args.output, "plot": args.plot}, args.json))


def _write(args: Namespace, task: Task, parts: Iterator[Result], settings: dict[str, Any]) -> None:
    if not args.output:
        for _ in parts:
            pass
    elif Path(args.output).suffix.lower() == ".npz":
        results.write_npz(args.output, parts, args.n, task.labels, settings)
    else:
        results.write_csv(args.output, (x.samples for x in parts), task.labels)


def _draw(path: str, task: Task, samples: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure = Figure((6, 6), 150, layout="constrained")
    task.draw(samples, figure.subplots())
    with results.atomically(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower())

"""A command with several values of --beta: samples of all in blocks, and a summary for each."""

import contextlib
import dataclasses
import itertools
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import numpy as np

from jaxcftp.cli.commands import Task
from jaxcftp.cli.summary import Summary
from jaxcftp.core.loop import MAX_STEPS
from jaxcftp.core.result import Result
from jaxcftp.driver.each import sample_rows
from jaxcftp.driver.options import Options
from jaxcftp.driver.progress import Bar
from jaxcftp.io.storing import results

Statistics = list[dict[str, dict[str, Any]]]
_BLOCK_BYTES = 2**25
_FLAG_BYTES = 5  # Of a sample's `coalesced` and `horizon`.


def sample(args: Namespace, task: Task, settings: dict[str, Any]) -> Statistics:
    """A file has each β's samples together, so the blocks wait in a scratch file beside it."""
    summaries = [Summary() for _ in args.beta]
    places: list[list[int]] = [[] for _ in args.beta]  # Of each β's parts in the scratch file.
    with contextlib.ExitStack() as stack:
        scratch = args.output and stack.enter_context(TemporaryFile(dir=Path(args.output).parent))
        for block in _blocks(args, task):
            for row, part in enumerate(zip(*block, strict=True)):
                summaries[row].measure(task.measure, part[0])
                if scratch:
                    places[row].append(scratch.tell())
                    for array in part:
                        np.save(scratch, array)
        if scratch:
            _write(args, task, settings, scratch, places)
    return [x.statistics() for x in summaries]


def _blocks(args: Namespace, task: Task) -> Iterator[Result]:
    def build(beta: Any) -> Any:
        return dataclasses.replace(task.model, beta=beta)

    size = max(1, _BLOCK_BYTES // (len(args.beta) * (task.model.graph.num_vertices + _FLAG_BYTES)))
    with Bar(len(args.beta) * args.n) as bar:
        for start in range(0, args.n, size):
            options = Options(start, args.max_steps or MAX_STEPS, progress=bar)
            yield sample_rows(build, args.beta, args.seed, min(size, args.n - start), options)


def _write(
    args: Namespace,
    task: Task,
    settings: dict[str, Any],
    scratch: IO[bytes],
    places: list[list[int]],
) -> None:
    def parts() -> Iterator[Result]:
        for place in itertools.chain(*places):
            scratch.seek(place)
            yield Result(*(np.load(scratch) for _ in Result._fields))

    if Path(args.output).suffix.lower() == ".npz":
        rows = len(args.beta) * args.n
        results.write_npz(
            args.output, parts(), rows, task.labels, settings, args.force, len(args.beta)
        )
    else:
        column = "beta", np.repeat(args.beta, len(places[0])).tolist()
        results.write_csv(
            args.output, (x.samples for x in parts()), task.labels, args.force, column
        )


def draw(betas: list[float], statistics: Statistics, ax: Any) -> None:
    order = np.argsort(betas)
    for name in statistics[0]:
        means = [statistics[i][name]["mean"] for i in order]
        errors = [2 * (statistics[i][name]["standard_error"] or 0) for i in order]
        ax.errorbar(np.take(betas, order), means, errors, fmt=".-", capsize=2, label=name)
    ax.set(xlabel="β", ylabel="mean ± 2 s.e.")
    ax.legend()

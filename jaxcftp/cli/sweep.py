"""Run a command that was given several values of `--beta`, with a summary for each value.

The samples are drawn in blocks, each of which has some samples for every β. A saved file lists all
the samples of one β together, so the blocks wait in a scratch file and are reordered at the end.
"""

import contextlib
import dataclasses
import itertools
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, TYPE_CHECKING

import numpy as np

from jaxcftp.cli.commands import Task
from jaxcftp.cli.summary import Facts, Statistics, Summary
from jaxcftp.cli.timing import Stopwatch
from jaxcftp.core.kernel import Coupling
from jaxcftp.core.loop import MAX_STEPS
from jaxcftp.core.result import Result
from jaxcftp.core.types import Numbers
from jaxcftp.driver.each import sample_rows
from jaxcftp.driver.options import Options
from jaxcftp.driver.progress import Bar
from jaxcftp.io.storing import results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLOCK_BYTES = 2**25
_FLAG_BYTES = 5  # The size of one sample's `coalesced` and `horizon`.


def sample(args: Namespace, task: Task, settings: Facts, stopwatch: Stopwatch) -> list[Statistics]:
    """Draw `-n` samples at each β, save them if asked to, and return each β's statistics."""
    summaries = [Summary() for _ in args.beta]
    offsets: list[list[int]] = [[] for _ in args.beta]  # Of each β's parts in the scratch file.
    with contextlib.ExitStack() as stack:
        scratch = None
        if args.output:
            scratch = stack.enter_context(TemporaryFile(dir=Path(args.output).parent))
        for block in stopwatch.timed("sampling", _blocks(args, task)):
            for row, arrays in enumerate(zip(*block, strict=True)):
                with stopwatch.phase("summarising"):
                    summaries[row].measure(task.measure, Result(*arrays).samples)
                if scratch:
                    with stopwatch.phase("saving"):
                        offsets[row].append(scratch.tell())
                        for array in arrays:
                            np.save(scratch, array)
        if scratch:
            with stopwatch.phase("saving"):
                _save(args, task, settings, scratch, offsets)
    return [x.statistics() for x in summaries]


def _blocks(args: Namespace, task: Task) -> Iterator[Result]:
    """Results whose first axis is for β, and whose second is for the samples of this block."""

    def build(beta: Numbers) -> Coupling:
        return dataclasses.replace(task.model, beta=beta)

    sample_bytes = task.model.graph.num_vertices + _FLAG_BYTES
    size = max(1, _BLOCK_BYTES // (len(args.beta) * sample_bytes))
    with Bar(len(args.beta) * args.n) as bar:
        for start in range(0, args.n, size):
            options = Options(start, args.max_steps or MAX_STEPS, progress=bar)
            yield sample_rows(build, args.beta, args.seed, min(size, args.n - start), options)


def _save(
    args: Namespace, task: Task, settings: Facts, scratch: IO[bytes], offsets: list[list[int]]
) -> None:
    def parts() -> Iterator[Result]:
        for offset in itertools.chain(*offsets):
            scratch.seek(offset)
            yield Result(*(np.load(scratch) for _ in Result._fields))

    if Path(args.output).suffix.lower() == ".npz":
        rows = len(args.beta) * args.n
        results.write_npz(
            args.output, parts(), rows, task.labels, settings, args.force, len(args.beta)
        )
    else:
        column = "beta", np.repeat(args.beta, len(offsets[0])).tolist()
        results.write_csv(
            args.output, (x.samples for x in parts()), task.labels, args.force, column
        )


def draw(betas: list[float], statistics: list[Statistics], ax: "Axes") -> None:
    """Plot the mean of each statistic against β, with bars of two standard errors."""
    order = np.argsort(betas)
    for name in statistics[0]:
        means = [statistics[i][name]["mean"] for i in order]
        errors = [2 * (statistics[i][name]["standard_error"] or 0) for i in order]
        ax.errorbar(np.take(betas, order), means, errors, fmt=".-", capsize=2, label=name)
    ax.set(xlabel="β", ylabel="mean ± 2 s.e.")
    ax.legend()

"""Accumulate means and standard errors over parts of a run, and format the command's report."""

import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypedDict

import numpy as np
from jax.typing import ArrayLike

from jaxcftp.cli.arguments import printable

_MOST_LINES = 40  # The plain report lists at most this many statistics.
_ENTRIES_AT_ONCE = 2**20  # Measuring makes float copies of the samples, so it takes few at a time.


class Moments(NamedTuple):
    """What is needed of a set of numbers to give their mean and its standard error."""

    n: int = 0
    mean: float = 0.0
    squares: float = 0.0  # The sum of squared differences from the mean.


class Estimate(TypedDict):
    mean: float
    standard_error: float | None  # None if there is only one sample.


# For each named statistic, an array with its value in each sample, or the `Moments` of that array.
Measurements: TypeAlias = Mapping[str, ArrayLike | Moments]
Measure: TypeAlias = Callable[[np.ndarray], Measurements]
Statistics: TypeAlias = dict[str, Estimate]

# Settings and results by name. The values are anything that JSON can hold.
Facts: TypeAlias = dict[str, Any]


def rows_at_once(samples: np.ndarray) -> int:
    """How many samples of this size to measure at a time."""
    return max(1, _ENTRIES_AT_ONCE // max(1, samples[0].size))


class Summary:
    """Running means and standard errors of named statistics of independent samples."""

    def __init__(self) -> None:
        self._moments: dict[str, Moments] = {}

    def measure(self, measure: Measure, samples: np.ndarray) -> None:
        """Apply `measure` to the samples, a few at a time, and add what it returns."""
        rows = rows_at_once(samples)
        for i in range(0, len(samples), rows):
            self.add(measure(samples[i : i + rows]))

    def add(self, measured: Measurements) -> None:
        """Include more samples. Pooling centred moments avoids cancellation in the variance."""
        for name, new in measured.items():
            if not isinstance(new, Moments):
                x = np.asarray(new, float)
                new = Moments(len(x), float(x.mean()), len(x) * float(x.var()))
            old = self._moments.get(name, Moments())
            n, shift = old.n + new.n, new.mean - old.mean
            squares = old.squares + new.squares + shift**2 * old.n * new.n / n
            self._moments[name] = Moments(n, old.mean + shift * new.n / n, squares)

    def statistics(self) -> Statistics:
        """The mean and standard error of each statistic, over all the samples so far."""
        return {
            name: Estimate(
                mean=mean, standard_error=math.sqrt(squares / n / (n - 1)) if n > 1 else None
            )
            for name, (n, mean, squares) in self._moments.items()
        }


def report(facts: Facts, as_json: bool) -> str:
    """The text that a sampling command prints on standard output."""
    if as_json:
        return json.dumps(facts)
    # The total is the sum of the rounded parts, so that the printed figures add up too.
    timing = {name: round(seconds, 2) for name, seconds in facts["timing"].items()}
    lines = [_headline(facts, sum(timing.values()))]
    if isinstance(facts["statistics"], list):
        for beta, statistics in zip(facts["beta"], facts["statistics"], strict=True):
            lines += [f"beta {beta:g}", *_table(statistics)]
    else:
        lines += _table(facts["statistics"])
    lines += [f"wrote {facts[x]}" for x in ("output", "plot") if facts[x]]
    parts = [f"{name.replace('_', ' ')} {seconds:.2f}" for name, seconds in timing.items()]
    lines.append(f"seconds spent: {', '.join(parts)}")
    return "\n".join(lines)


def _headline(facts: Facts, seconds: float) -> str:
    samples = "1 exact sample" if facts["n"] == 1 else f"{facts['n']:,} exact samples"
    if facts["start"]:
        samples += f" from number {facts['start']:,}"
    if isinstance(facts["statistics"], list):
        samples += f" for each of {len(facts['statistics'])} values of beta"
    details = [f"{name} {facts[name]}" for name in ("seed", "method", "update") if name in facts]
    details += [f"{facts[x]:,} {x}" for x in ("vertices", "edges", "states") if x in facts]
    return f"{samples} in {seconds:.2f} s ({', '.join(details)})"


def _table(statistics: Statistics) -> list[str]:
    lines = []
    if len(statistics) > _MOST_LINES:
        lines.append(f"  the {_MOST_LINES} largest of {len(statistics):,}; --json lists them all")
        statistics = dict(sorted(statistics.items(), key=lambda x: -x[1]["mean"])[:_MOST_LINES])
    width = max(map(len, statistics), default=0)
    for name, x in statistics.items():
        error = "" if x["standard_error"] is None else f" +/- {x['standard_error']:.6f}"
        lines.append(f"  {printable(name):<{width}}  {x['mean']: .6f}{error}")
    return lines

"""Means and standard errors, gathered a part at a time, and their report."""

import json
import math
from typing import Any

import numpy as np


class Summary:
    def __init__(self) -> None:
        self._moments: dict[str, tuple[int, float, float]] = {}  # count, mean, sum of squares

    def add(self, measured: dict[str, Any]) -> None:
        for name, values in measured.items():
            x = np.asarray(values, float)
            before, mean, squares = self._moments.get(name, (0, 0.0, 0.0))
            count, shift = before + len(x), float(x.mean()) - mean
            squares += len(x) * (float(x.var()) + shift**2 * before / count)
            self._moments[name] = count, mean + shift * len(x) / count, squares

    def statistics(self) -> dict[str, dict[str, float | None]]:
        return {
            name: {"mean": mean, "standard_error": math.sqrt(ss / n / (n - 1)) if n > 1 else None}
            for name, (n, mean, ss) in self._moments.items()
        }


def report(facts: dict[str, Any], as_json: bool) -> str:
    if as_json:
        return json.dumps(facts)
    method = f", method {facts['method']}" if facts["method"] else ""
    samples = f"{facts['n']:,} exact sample{'s' * (facts['n'] != 1)}"
    lines = [f"{samples} in {facts['seconds']:.2f} s (seed {facts['seed']}{method})"]
    width = max(map(len, facts["statistics"]), default=0)
    for name, x in facts["statistics"].items():
        error = "" if x["standard_error"] is None else f" +/- {x['standard_error']:.6f}"
        shown = "".join(c if c.isprintable() else " " for c in name)
        lines.append(f"  {shown:<{width}}  {x['mean']: .6f}{error}")
    return "\n".join(lines + [f"wrote {facts[x]}" for x in ("output", "plot") if facts[x]])

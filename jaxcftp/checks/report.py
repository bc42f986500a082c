"""`Comparison`, the result of testing a sampler, and the table that it prints."""

import dataclasses
import math

import numpy as np

from jaxcftp.checks.contrasts import Statistic

# Below these p-values, the verdict says that the law "may differ" and that it "differs".
_MAY_DIFFER, _DIFFERS = 1e-2, 1e-4


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare` or `check_invariance`.

    It prints as a table of the statistics, followed by the verdict. `plot.comparison` draws it.

    Attributes:
        p_value: One p-value for all the statistics together. For a correct sampler, it is below α
            with probability at most α. It is 0 if any state is impossible. It is NaN if the chains
            are too short to judge, so that `p_value > 0.01` is then false.
        statistics: A named tuple for each statistic, by name. Its fields are the statistic's own
            `p_value`; its `mean` over the samples and `reference_mean` over the exact samples; the
            `shift` between those, in standard deviations; `differs_in`, which is "mean", "spread"
            or "distribution"; the `entry` that differs most, if the statistic is an array; and its
            `effective_size`.
        effective_size: The smallest effective sample size among the statistics.
        too_short: Whether the chains are too short to judge.
        impossible: The number of states that have probability 0.
        values: For each scalar statistic, by name, a pair of arrays: its values over the samples
            and over the exact samples.

    Example:
        >>> import numpy as np
        >>> from jaxcftp import checks
        >>> x, exact = np.random.default_rng(0).normal(size=(2, 1000))
        >>> comparison = checks.compare(2 * x, exact)
        >>> comparison.p_value < 1e-6, comparison.statistics[comparison.worst].differs_in
        (True, 'spread')
    """

    p_value: float
    statistics: dict[str, Statistic]
    effective_size: float
    too_short: bool
    impossible: int
    values: dict[str, tuple[np.ndarray, np.ndarray]]

    @property
    def worst(self) -> str:
        """The name of the statistic with the smallest p-value, which is a key of `statistics`."""
        return min(self.statistics, key=lambda name: self.statistics[name].p_value)

    @property
    def verdict(self) -> str:
        """The conclusion in words, with the p-value and any statistic that differs."""
        if self.impossible:
            return f"The law differs: {self.impossible:,} of the states have probability 0."
        if self.too_short:
            return (
                "The chains are too short to judge: their effective sample size is about "
                f"{self.effective_size:.0f}. Run them for longer, or run more of them."
            )
        if self.p_value >= _MAY_DIFFER:
            return (
                f"No difference was found (p = {self.p_value:.2g}), with an effective sample size "
                f"of {self.effective_size:,.0f}."
            )
        figures = self.statistics[self.worst]
        differs = "differs" if self.p_value < _DIFFERS else "may differ"
        return (
            f"The law {differs} (p = {self.p_value:.2g}), most clearly in "
            f"{_named(self.worst, figures)}, by its {figures.differs_in}. Its mean is "
            f"{figures.mean:.6g}, against {figures.reference_mean:.6g} for the exact samples."
        )

    def __repr__(self) -> str:
        rows = [("statistic", "mean", "exact mean", "shift / sd", "effective size", "p-value")]
        for name, x in self.statistics.items():
            means = f"{x.mean:.6g}", f"{x.reference_mean:.6g}"
            shift = "" if math.isnan(x.shift) else f"{x.shift:+.3f}"
            rows.append(
                (_named(name, x), *means, shift, f"{x.effective_size:,.0f}", f"{x.p_value:.2g}")
            )
        name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = []
        for name, *cells in rows:
            numbers = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
            lines.append("  ".join([name.ljust(name_width), *numbers]))
        return "\n".join([*lines, self.verdict])


def _named(name: str, figures: Statistic) -> str:
    return f"{name} at {list(figures.entry)}" if figures.entry else name

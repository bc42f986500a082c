"""`Comparison`: the verdict on a sampler, and its table."""

import dataclasses
import math

import numpy as np

from jaxcftp.checks.contrasts import Statistic

_DOUBTFUL, _CLEAR = 1e-2, 1e-4  # p-values below which the verdict's words change.


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """How samples compare with exact ones. It prints as a table, and `plot.comparison` draws it.

    Attributes:
        p_value: One figure for all the statistics together. For a correct sampler, the chance that
            it is below α is at most α. It is 0 if a state is impossible. It is NaN if the chains
            are too short to judge, so that `p_value > 0.01` is then false.
        statistics: For each name, that statistic's own `p_value`, `mean`, `reference_mean`,
            `shift` in standard deviations, `differs_in`, worst `entry` and `effective_size`.
        effective_size: The least of the statistics' effective sample sizes.
        too_short: Whether the chains are too short to judge.
        impossible: How many of the states have probability 0.
        values: For each statistic that is a number, its values over the samples and over the exact
            samples.
    """

    p_value: float
    statistics: dict[str, Statistic]
    effective_size: float
    too_short: bool
    impossible: int
    values: dict[str, tuple[np.ndarray, np.ndarray]]

    @property
    def worst(self) -> str:
        """The name of the statistic with the least p-value."""
        return min(self.statistics, key=lambda name: self.statistics[name].p_value)

    @property
    def verdict(self) -> str:
        """The conclusion, as a sentence."""
        if self.impossible:
            return f"The law differs: {self.impossible:,} of the states have probability 0."
        if self.too_short:
            return (
                "The chains are too short to judge: their effective sample size is about "
                f"{self.effective_size:.0f}. Run them for longer, or run more of them."
            )
        if self.p_value >= _DOUBTFUL:
            return (
                f"No difference was found (p = {self.p_value:.2g}), with an effective sample size "
                f"of {self.effective_size:,.0f}."
            )
        figures = self.statistics[self.worst]
        differs = "differs" if self.p_value < _CLEAR else "may differ"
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
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [
            "  ".join(
                [name.ljust(first), *(x.rjust(n) for x, n in zip(cells, widths, strict=True))]
            )
            for name, *cells in rows
        ]
        return "\n".join([*lines, self.verdict])


def _named(name: str, figures: Statistic) -> str:
    return f"{name} at {list(figures.entry)}" if figures.entry else name

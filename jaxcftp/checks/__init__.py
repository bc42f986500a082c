"""Test a sampler, and examine a Markov chain or its coupling.

- `compare` and `check_invariance` test any sampler or MCMC step against exact samples.
- `exact_law`, `goodness_of_fit` and `two_sample` test samples state by state, which suits models
  with few states.
- `stationary_law`, `is_irreducible`, `period`, `is_reversible` and `can_coalesce` answer questions
  about a transition matrix.
- `check_monotone`, `coalescence_times` and `mixing_bound` examine a model's coupling.
"""

from jaxcftp.checks.coupling import check_monotone, coalescence_times, mixing_bound
from jaxcftp.checks.fit import Fit, goodness_of_fit, two_sample
from jaxcftp.checks.laws import Law, exact_law
from jaxcftp.checks.matrices import (
    can_coalesce,
    is_irreducible,
    is_reversible,
    period,
    stationary_law,
)
from jaxcftp.checks.report import Comparison
from jaxcftp.checks.verdict import check_invariance, compare
from jaxcftp.core.protocols import Witness

__all__ = [
    "Comparison",
    "Fit",
    "Law",
    "Witness",
    "can_coalesce",
    "check_invariance",
    "check_monotone",
    "coalescence_times",
    "compare",
    "exact_law",
    "goodness_of_fit",
    "is_irreducible",
    "is_reversible",
    "mixing_bound",
    "period",
    "stationary_law",
    "two_sample",
]

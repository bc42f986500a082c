"""The methods that can sample a `MarkovField`."""

from jaxcftp.core.kernel import Kernel
from jaxcftp.models.spins import prices, trial
from jaxcftp.models.spins.exact import ELIMINATION
from jaxcftp.models.spins.methods import Method, Rivals
from jaxcftp.models.spins.potts_methods import against_flips
from jaxcftp.models.spins.table_sets import table_sets
from jaxcftp.models.spins.tables import TableTerms


def _flips(terms: TableTerms) -> Kernel:
    if obstacle := against_flips(terms):
        raise ValueError(f"{obstacle}, not {len(terms.values)}")
    return table_sets(terms)


def _sweep_price(terms: TableTerms) -> float:
    """Return the estimated nanoseconds of one sweep, which grow as the square of the values."""
    return len(terms.values) ** 2 * prices.spin_price(terms.graph, on_lattice=False)


def _flips_win_trial(terms: TableTerms, rivals: Rivals) -> bool:
    gaps = trial.gaps_of_tables(terms)
    return prices.flips_win_trial(gaps, terms.graph, _sweep_price(terms), rivals)


METHODS: tuple[Method[TableTerms], ...] = (
    Method(
        "heat_bath",
        _flips,
        obstacle=against_flips,
        wins_trial=_flips_win_trial,
        row_price=_sweep_price,
    ),
    ELIMINATION,
)

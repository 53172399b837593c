"""Rebuild the table of estimates from the public downloads.

    python scripts/public_estimates.py FOLDER

FOLDER holds NOAA's list of billion-dollar disasters for 1980-2024 (doi 10.25921/stkw-7w73),
three monthly BLS series from FRED, and the event loss table UShurricane of the R package tailloss,
under the names in FILES. The estimates are in millions of dollars.
The indices are cut at November 2024, so that later downloads give the same table, up to revisions.
"""

import argparse
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import catlib

FILES = {
    "noaa": "noaa-disasters-2024.csv",
    "lumber": "ppi-lumber.csv",  # WPU081
    "construction materials": "ppi-construction-materials.csv",  # WPUSI012011
    "cpi": "cpi.csv",  # CPIAUCNS
    "hurricanes": "us-hurricane-events.csv",
}
TABLE = Path(__file__).parents[1] / "chapters" / "results" / "public_estimates.csv"
COLUMNS = ["series", "first_year", "last_year", "n", "quantity", "estimate", "low", "high"]
NO_INTERVAL = (math.nan, math.nan)


def loss_rows(folder: Path) -> Iterator[tuple]:
    """The tail above $2 billion, and the number of listed events in each decade."""
    losses = catlib.read_losses(folder / FILES["noaa"], "CPI-Adjusted Cost").loc["1980":"2024"]
    fit = catlib.fit_severity(losses, 2000, years=45)
    source = ("NOAA disasters", 1980, 2024, fit.exceedances)
    yield *source, "threshold", fit.threshold, *NO_INTERVAL
    yield *source, "alpha", fit.alpha, *fit.alpha_interval
    yield *source, "tau_j", fit.tau_j, *fit.tau_j_interval
    yield *source, "hill", fit.hill, *NO_INTERVAL
    yield *source, "rate", fit.rate, *fit.rate_interval
    for first in range(1980, 2025, 10):
        last = min(first + 9, 2024)
        count = losses.loc[str(first) : str(last)].size
        yield "NOAA disasters", first, last, count, "events", count, *NO_INTERVAL


def index_rows(folder: Path) -> Iterator[tuple]:
    """The reversion of each index relative to consumer prices."""
    cpi = catlib.read_index(folder / FILES["cpi"])
    for name, first in [("lumber", 1980), ("lumber", 2015), ("construction materials", 1980)]:
        index = catlib.read_index(folder / FILES[name]).loc[str(first) : "2024-11"]
        with warnings.catch_warnings():  # the table shows it, as an interval that reaches 0
            warnings.filterwarnings("ignore", "The index does not revert")
            fit = catlib.fit_ou(index, cpi)
        source = (name, first, 2024, fit.observations)
        yield *source, "kappa", fit.kappa, *fit.kappa_interval
        yield *source, "kappa_corrected", fit.kappa_corrected, *fit.kappa_interval
        yield *source, "sigma_i", fit.sigma_i, *fit.sigma_i_interval


def event_rows(folder: Path) -> Iterator[tuple]:
    """The hedge of an insurer with $20 million that bears the hurricanes, without surge costs."""
    events, capital = catlib.read_events(folder / FILES["hurricanes"]), 20e6
    model = catlib.model_from_events(events, capital=capital, zeta=0, terminal_zeta=0)
    hedge, yearly_loss = catlib.solve(model, tol=1e-3).hedge(1, 0), events.rate @ events.loss
    for quantity, estimate in {
        "capital": capital / 1e6,
        "rate": events.rate.sum(),
        "yearly_loss": yearly_loss / 1e6,
        "largest_loss": events.loss.max() / 1e6,
        "hedge": hedge,
        "spend": float(model.hedging_cost(hedge)) * capital / 1e6,
        "removed": float(1 - model.retention(hedge)) * yearly_loss / 1e6,
    }.items():
        yield "US hurricanes", None, None, len(events), quantity, estimate, *NO_INTERVAL


def main() -> None:
    """Fit the files in the folder and write the table, with 95% intervals."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help=f"holds {', '.join(FILES.values())}")
    parser.add_argument("--output", type=Path, default=TABLE, help="the table to write")
    arguments = parser.parse_args()
    try:
        rows = [
            row for part in (loss_rows, index_rows, event_rows) for row in part(arguments.folder)
        ]
        table = pd.DataFrame(rows, columns=COLUMNS).convert_dtypes()
        table.to_csv(arguments.output, index=False, float_format="%.4g", lineterminator="\n")
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(f"Wrote {len(rows)} estimates to {arguments.output}")


if __name__ == "__main__":
    main()

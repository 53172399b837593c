"""The stored run on the paper's grid is the one that `test_the_papers_grid` repeats."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import PAPER_SCHEME

TABLE = Path(__file__).parents[2] / "chapters" / "results" / "slow_runs.csv"


@pytest.mark.parametrize("quantity", ["value", "hedge"])
def test_the_stored_run_agrees_with_a_literal_transcription_of_the_scheme(quantity):
    runs = pd.read_csv(TABLE)
    rows = runs[(runs.run == "paper's grid") & (runs.quantity == quantity)]
    stored = rows.pivot(index="x", columns="y", values="result")
    np.testing.assert_allclose(stored, PAPER_SCHEME[quantity], rtol=1e-5)

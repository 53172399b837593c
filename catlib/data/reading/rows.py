"""Which rows count, when a table gives one event several.

Rows of one event may be *versions* of its loss, such as ground-up and gross, of which one must be
chosen. They may be *parts* of it, which add up, or *occurrences* in different simulated years.
The numbers look alike in all three cases, so only a known heading or the user decides.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .amounts import is_missing
from .headings import EVENT_NAME, EVENT_NUMBER, NOT_LOSS, RATE, SUMMARY, WHEN, words
from .sheet import SAMPLE, Places
from .table import Table, some_of

#: Two means of one loss that are further apart than this are worth the user's attention.
_NOTABLE_GAP = 0.05


def select(table: Table, where: Any) -> Table:
    """The records that have, in each column of ``where``, its value or one of its values."""
    if not isinstance(where, Mapping | None):
        raise ValueError(f"where must be a dict such as {{'PERSPCODE': 'GR'}}, not {where!r}")
    for name, wanted in (where or {}).items():
        labels = table.labels(table.find("where", name))
        values = pd.Series(wanted).astype(str).str.strip().str.casefold()
        found = labels.str.casefold().isin(values)
        found |= pd.to_numeric(labels, "coerce").isin(pd.to_numeric(values, "coerce").dropna())
        if not found.any():
            raise table.error(f"no row has {wanted!r} in {name!r}, only {some_of(labels)}")
        table.leave_out((labels == "") & ~found, f"row(s) with an empty {name!r}")
        table = table.only(found)
    return table


def choice(table: Table, j: int) -> str:
    """How to choose among the values of a column, for a message."""
    labels = table.labels(j)[table.kept]
    name = table.listed([j])
    return (
        f"the rows have {some_of(labels)} in {name}; "
        f"choose one, as in where={{{name}: {labels.iloc[0]!r}}}"
    )


def keep_one_version(table: Table, amounts: Any, sample_type: int | None, *, means: bool) -> None:
    """Leave one version of each loss, by Oasis's conventions, or raise if the user must choose.

    ``means`` says that an event's mean loss is wanted, so that its samples are versions too.
    """
    # Oasis numbers its samples from 1. Negative numbers mark statistics, and -1 is the mean.
    samples = table.matching("sampleid|sidx")
    # Its older tables call the sample type just "type".
    types = table.matching("sampletype|type" if table.matching(SUMMARY) else "sampletype")
    if sample_type is not None and not types:
        raise table.error("there is no column SampleType; leave out sample_type=")
    for j in samples + types + table.matching("persp(ective)?(code)?|quantile"):
        labels = table.labels(j)
        name = table.names[j]
        asked_for = j in types and sample_type is not None
        if labels[table.kept].nunique() == 1 and not asked_for:
            continue
        blank = labels.isin(filter(is_missing, labels.unique()))
        table.reject(blank, f"the row has no {name}; fill it in")
        if j in types:
            _keep_sample_type(table, labels, amounts, sample_type)
        elif j in samples and means and "-1" in labels[table.kept].to_numpy():
            table.leave_out(labels != "-1", f"row(s) beside the mean loss, whose {name} is -1")
        elif j in samples:
            table.leave_out(labels.str.startswith("-"), f"statistic(s) with a negative {name}")
        versions = set(map(words, labels[table.kept].unique()))
        if len(versions) > 1 and (means or j not in samples):
            raise table.error(choice(table, j))


def _keep_sample_type(table: Table, labels: pd.Series, amounts: Any, wanted: Any) -> None:
    """Type 1 applies the policy terms to the mean loss, and type 2 to each sample."""
    totals = pd.Series(amounts)[table.kept].groupby(labels).sum()
    kind = totals.index[0] if wanted is None else str(wanted)
    what = f"row(s) of a sample_type other than {kind}"
    if totals.get(kind):
        gap = totals.drop(kind).mean() / totals[kind] - 1
        if abs(gap) > _NOTABLE_GAP:
            what += f", whose losses are {abs(gap):.0%} {'higher' if gap > 0 else 'lower'}"
    table.leave_out(labels != kind, what)


def telling_column(table: Table, keys: Places, events: pd.Series) -> int | None:
    """Of the columns that differ between rows with equal ``keys``, the one with the fewest values.

    A sample of the ``events`` that repeat is enough to find it. A measurement does not count, nor
    does a row number, which differs in every row.
    """
    events = events.where(table.kept)
    repeating = events[table.kept & events.duplicated()]
    few = table.only(events.isin(repeating[:SAMPLE]))

    def different_rows(columns: Places) -> int:
        return len(set(zip(*map(few.labels, columns), strict=True)))

    measures = table.matching(NOT_LOSS, RATE, ".*(loss|value)|mean")
    found = []
    for j in table.all:
        count = len(set(table.known[j]))
        numbers_rows = count == len(table.known[j]) > 2  # two rows are too few to show that
        if j in measures or numbers_rows:
            continue
        if different_rows([j, *keys]) > different_rows(keys):
            found.append((count, j))
    return min(found)[1] if found else None


def report_repeats(table: Table) -> None:
    """Warn of rows that share an event but are kept: they may be claims, or share only a name."""
    names = table.matching(EVENT_NUMBER) or table.matching(EVENT_NAME)
    if not names:
        return
    j = telling_column(table, names[:1] + table.matching(WHEN), table.labels(names[0]))
    if j is not None:
        table.note(f"counted an event once for each row, but {choice(table, j)}")

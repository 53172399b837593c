"""Which rows count, when a table gives one event several.

Rows of one event may be *versions* of its loss, such as ground-up and gross, of which one must be
chosen. They may be *parts* of it, which add up, or *occurrences* in different simulated years.
The numbers look alike in all three cases, so only a known heading or the user decides.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .amounts import is_missing
from .columns import NOT_LOSS, Columns, words
from .sheet import SAMPLE, Records

EVENT = "event(id|no|num|number)"
NAME = "(event|storm)(name|id)?"
#: Headings of the yearly rate in an event loss table.
RATE = r"(event|ann|annual|yearly|occurrence)?(rate|freq|frequency)(peryear|pa)?|lambda"
#: Headings of an exceedance curve.
CURVE = ".*(returnperiod|exceed[ae]nce).*|rp(years)?|[ao]?ep(prob.*|rate|type)?"
PERIOD = "(sim|simulation|simulated)?(period|year|yr|trial)(id|no|number)?"
#: Headings that say when an event occurs.
WHEN = f"{PERIOD}|(event|occ)?(year|month|day(ofyear)?|hour|minute|time)|.*date(id)?|seq(uence)?"
#: Oasis numbers its samples from 1. Negative numbers mark statistics, and -1 is the mean.
_SAMPLE = "sampleid|sidx"
_VERSION = "persp(ective)?(code)?|quantile"
#: Two means of one loss that are further apart than this are worth the user's attention.
_NOTABLE_GAP = 0.05
_MOST_LISTED = 6


def listed(labels: pd.Series) -> str:
    """The first few of the different labels."""
    values = labels.unique()
    return ", ".join(map(repr, values[:_MOST_LISTED])) + ", ..." * (len(values) > _MOST_LISTED)


def select(records: Records, columns: Columns, where: Mapping[Any, Any] | None) -> Records:
    """The records that have, in each column of ``where``, its value or one of its values."""
    if not isinstance(where, Mapping | None):
        raise ValueError(f"where must be a dict such as {{'PERSPCODE': 'GR'}}, not {where!r}")
    for name, wanted in (where or {}).items():
        labels = records.labels(columns.find("where", name))
        values = pd.Series(wanted).astype(str).str.strip().str.casefold()
        same_number = pd.to_numeric(labels, "coerce").isin(pd.to_numeric(values, "coerce").dropna())
        found = labels.str.casefold().isin(values) | same_number
        if not found.any():
            raise records.sheet.error(f"no row has {wanted!r} in {name!r}, only {listed(labels)}")
        records.leave_out((labels == "") & ~found, f"row(s) with an empty {name!r}")
        records = records.only(found)
    return records


def choice(records: Records, columns: Columns, j: int) -> str:
    """How to choose among the values of a column, for a message."""
    labels, name = pd.Series(records.cells(j), dtype=object)[records.kept], columns.names[j] or j
    example = f"where={{{name!r}: {labels.iloc[0]!r}}}"
    return f"the rows have {listed(labels)} in {name!r}; choose one, as in {example}"


def keep_one_version(
    records: Records, columns: Columns, amounts: Any, sample_type: int | None, *, means: bool
) -> None:
    """Leave one version of each loss, by Oasis's conventions, or raise if the user must choose.

    ``means`` says that an event's mean loss is wanted, so that its samples are versions too.
    """
    # Oasis's older tables call the sample type just "type".
    types = columns.matching("sampletype|type" if columns.matching("summaryid") else "sampletype")
    if sample_type is not None and not types:
        raise records.sheet.error("there is no column SampleType; leave out sample_type=")
    samples = columns.matching(_SAMPLE)
    for j in [*samples, *types, *columns.matching(_VERSION)]:
        labels, name = records.labels(j), columns.names[j]
        if labels[records.kept].nunique() == 1 and not (j in types and sample_type is not None):
            continue
        blank = labels.isin([*filter(is_missing, labels.unique())])
        records.reject(blank, f"the row has no {name}; fill it in")
        if j in types:
            _keep_sample_type(records, labels, amounts, sample_type)
        elif j in samples and means and "-1" in labels[records.kept].to_numpy():
            records.leave_out(labels != "-1", f"row(s) beside the mean loss, whose {name} is -1")
        elif j in samples:
            records.leave_out(labels.str.startswith("-"), f"statistic(s) with a negative {name}")
        if len({*map(words, labels[records.kept].unique())}) > 1 and (means or j not in samples):
            raise records.sheet.error(choice(records, columns, j))


def _keep_sample_type(records: Records, labels: pd.Series, amounts: Any, wanted: Any) -> None:
    """Type 1 applies the policy terms to the mean loss, and type 2 to each sample."""
    totals = pd.Series(amounts)[records.kept].groupby(labels).sum()
    kind = totals.index[0] if wanted is None else str(wanted)
    what = f"row(s) of a sample_type other than {kind}"
    if totals.get(kind) and abs(gap := totals.drop(kind).mean() / totals[kind] - 1) > _NOTABLE_GAP:
        what += f", whose losses are {abs(gap):.0%} {'higher' if gap > 0 else 'lower'}"
    records.leave_out(labels != kind, what)


def telling_column(records: Records, columns: Columns, keys: list[int], events: Any) -> int | None:
    """Of the columns that differ between rows with equal ``keys``, the one with the fewest values.

    A sample of the ``events`` that repeat is enough to find it. A measurement does not count, nor
    does a row number, which differs in every row.
    """
    events = events.where(records.kept)
    few = records.only(events.isin(events[records.kept & events.duplicated()][:SAMPLE]))
    measures, sizes = columns.matching(f"{NOT_LOSS}|{RATE}|.*(loss|value)|mean"), {}
    for j, known in enumerate(columns.known[: len(columns.all)]):
        # Two rows are too few to show a numbering.
        if j not in measures and (size := len({*known})) < max(len(known), 3):
            rows = {*zip(*map(few.labels, [j, *keys]), strict=True)}
            if len(rows) > len({row[1:] for row in rows}):
                sizes[j] = size
    return min(sizes, key=sizes.__getitem__, default=None)


def report_repeats(records: Records, columns: Columns) -> None:
    """Warn of rows that share an event but are kept: they may be claims, or share only a name."""
    for event in (columns.matching(EVENT) or columns.matching(NAME))[:1]:
        keys, events = (
            [event, *columns.matching(WHEN)],
            pd.Series(records.cells(event), dtype=object),
        )
        if (j := telling_column(records, columns, keys, events)) is not None:
            remark = f"counted an event once for each row, but {choice(records, columns, j)}"
            records.sheet.remarks.append(remark)

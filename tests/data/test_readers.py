"""Each way of saving a table gives the clean file's series, or an error that says what to do."""

import datetime
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from places import DATA, INPUTS

from catlib import read_index, read_losses
from catlib.data.reading import files

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the public downloads are absent")

DATES = pd.to_datetime(["2019-03-04", "2019-07-21", "2020-01-02", "2021-11-30"])
AMOUNTS = [1250.5, 98000.0, 1234567.25, 310.75]
ROWS = "2019-03-04,1250.5\n2019-07-21,98000\n2020-01-02,1234567.25\n2021-11-30,310.75\n"
CLEAN = "date,loss\n" + ROWS
MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return write


def table(header, template, dates=DATES, amounts=AMOUNTS):
    rows = zip(dates, amounts, strict=True)
    return header + "".join(
        template.format(d=d, a=a, n=n) + "\n" for n, (d, a) in enumerate(rows, 1)
    )


def european(text):
    return text.translate(str.maketrans(",.", ".,"))


def assert_series(series, dates=DATES, values=AMOUNTS):
    assert series.tolist() == list(values)
    assert series.index.tolist() == list(pd.to_datetime(dates))


SAME = {
    "clean": CLEAN,
    "no header": ROWS,
    "no final line end": CLEAN.strip(),
    "titles": "Loss report\nExported,2024-01-05\nBase year,1982\n\n" + CLEAN,
    "padded titles": "Large losses,\nin dollars,\n" + CLEAN,
    "comments": "# made 2024, by us\n" + CLEAN + "# the end, 2024\n",
    "commented header": "# date,loss\n" + ROWS,
    "commented record": CLEAN + "#2022-01-01,5\n",
    "footnotes": CLEAN + "\n* provisional\nSource: own records, 2024\nAll rights reserved\n",
    "units": "date,loss\n,USD\n" + ROWS,
    "section title": CLEAN.replace("2020-", "Later events\n2020-"),
    "repeated header": CLEAN.replace("2020-", "date,loss\n2020-"),
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "reversed": "date,loss\n" + "".join(reversed(ROWS.splitlines(keepends=True))),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "Title: a list\n\n" + CLEAN.replace(",", "    "),
    "trailing commas": "date,loss\n" + ROWS.replace("\n", ",\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "decimal commas": european(table("Datum;Schaden\n", "{d:%d,%m,%Y};{a:,} €")),
    "space groups": table("date;loss\n", "{d:%F};{a:,}").replace(",", "\u202f"),
    "Swiss groups": table("date;loss\n", "{d:%F};CHF {a:,}").replace(",", "'"),
    "dollars": table("DATE,LOSS\n", '{d:%F}," ${a:,.2f} "'),
    "exponents": table("date,loss\n", "{d:%F},{a:.9E}"),
    "R write.csv": table('"","date","x"\n', '"{n}",{d:%F},{a}'),
    "R write.table": table('"date" "x"\n', '"{n}" {d:%F} {a}'),
    "ids and deaths": table("ClaimID,Year,Date,Gross,Deaths\n", "7{n}3,{d:%Y},{d:%F},{a},{n}"),
    "codes like half-years": table("policy,time,loss\n", "H1-1{n},{d:%F},{a}"),
    "begin and end": table("End Date,Begin Date,Cost\n", "20220101,{d:%Y%m%d},{a}"),
    "year, month, day": table("Year,Month,Day,Loss\n", "{d.year},{d.month},{d.day},{a}"),
    "text over two lines": table("name,date,loss\n", '"a, b;\nc",{d:%F},{a}'),
    "hash in ids": table("claim,date,loss\n", "# {n}7,{d:%F},{a}").replace("claim", "name"),
    "serial dates": table("date,loss\n", "{d},{a}", dates=[43528, 43667, 43832.5, 44530]),
    "formatted 20190304": table("date,loss\n", '"{d:,}",{a}', DATES.strftime("%Y%m%d").astype(int)),
    **{
        spelling: table("date,loss\n", '"{d:' + spelling + '}",{a}')
        for spelling in (
            *("%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%d-%b-%y", "%d%b%Y"),
            *("%B %d, %Y", "%A, %d %B %Y", "%FT23:30:00-05:00", "%m/%d/%Y 1:05 PM"),
        )
    },
    **{
        encoding: table("Événement,date,loss\r\n", "Grêle,{d:%F},€{a}").encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
}


@pytest.mark.parametrize("form", SAME)
@pytest.mark.parametrize("read", [read_losses, read_index])
def test_forms_of_one_table(save, read, form):
    assert_series(read(save(SAME[form], "text.xls")))


@pytest.mark.parametrize(
    "text",
    [
        "1250.5\n98000\n1234567.25\n310.75\n",
        "Our data\n\nx\n1250.5\n98000\n1234567.25\n310.75\n\nUnaudited\n",
        "Schaden\n1250,5\n98000\n1.234.567,25\n310,75\n",
        "loss\n1,250.5\n98,000\n12,34,567.25\n310.75\n",
        table("rownames,dat\n", "{n},{a}"),
        table(",0\n", "{n},{a}"),
        table("Year,2024\n\nname,loss\n", "Total Wine {n},{a}").replace("Total Wine 4", "x")
        .replace("Total Wine 3", "y").replace("Total Wine 2", "z"),
    ],
)  # fmt: skip
def test_undated_losses_keep_their_order(save, text):
    losses = read_losses(save(text))
    assert losses.tolist() == AMOUNTS
    assert isinstance(losses.index, pd.RangeIndex)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (CLEAN + "2022-01-01,TBD\n2022-01-02,.\n2022-01-03,\n", r"3 missing values.*TBD.*line 6"),
        ("date,loss\n2018-01-01,n/a\n" + ROWS, "1 missing value.*line 2"),
        (CLEAN + "Total,1334128.5\n", "1 total row.*line 6"),
        (CLEAN.replace("2020-", "2019 total,99250.5\n2020-"), "1 total row.*line 4"),
        (CLEAN + ",1334128.5\n", "line 6, the sum of the rest"),
        (table("name,loss\n", "a{n},{a}") + "Grand total,1334000\n", "1 total row"),
        (table("name,loss\n", "a{n},{a}") + "Razem,1334128.5\n", "the sum of the rest"),
        (table("date,wind,loss\n", "{d:%F},8{n},{a}"), "read 'loss', not 'wind'"),
        (table("loss\n", "{a}").replace("98000.0\n", '98000\n""\n'), "1 empty row"),
    ],
)
def test_what_is_left_out_is_reported(save, text, warning):
    with pytest.warns(UserWarning, match="data.csv: .*" + warning) as caught:
        assert read_losses(save(text)).tolist() == AMOUNTS
    assert caught[0].filename == __file__


def test_total_as_a_kind_of_loss_is_a_record(save):
    text = "kind,loss\n" + "".join(f"{k},{i + 5}\n" for i, k in enumerate(["Partial", "Total"] * 6))
    assert read_losses(save(text)).size == 12


def test_a_loss_without_its_date_is_kept(save):
    with pytest.warns(UserWarning, match="kept 1 loss"):
        assert read_losses(save(CLEAN + ",77\n")).tolist() == [*AMOUNTS, 77]


def test_a_number_that_is_cut_short_is_reported(save):
    text = "date,x\n" + "".join(f"{year},1{year % 100}.25\n" for year in range(2010, 2020))
    with pytest.warns(UserWarning, match="'11', looks cut short"):
        read_index(save(text[:-5]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("date,loss\n", "no numbers"),
        (CLEAN.replace("98000", "large"), "line 3: 'large' is not a number"),
        (CLEAN.replace("1250.5", "large"), "line 2: 'large' is not a number"),
        (CLEAN.replace("310.75", "large"), "line 5: 'large' is not a number"),
        (ROWS.replace("1250.5", "large"), "line 1: 'large' is not a number"),
        ("name,loss\nA,large\nB,5\nC,6\n", "line 2: 'large' is not a number"),
        ("loss\nlarge\n5\n6\n", "line 2: 'large' is not a number"),
        ("loss\n5\n6\nabout 7 million\n", "line 4: .* is not a number"),
        *((CLEAN.replace("98000", bad), "line 3: .* not a number") for bad in ("9X", "9%", "inf")),
        *(
            (CLEAN.replace("98000", bad), "line 3: .* negative")
            for bad in ("-9", "($9)", "9-", "−9")
        ),
        (CLEAN.replace("98000", "1e999"), "line 3: .* finite"),
        (CLEAN.replace("98000", "€9").replace("310", "$310"), "line 5: .* one currency"),
        (CLEAN.replace("98000", '"98,5"'), "line 3: .* decimal mark"),
        (CLEAN.replace("98000", "98,000"), "line 3: .* 3 cells where 2"),
        (table("date,loss,note\n", "{d:%F},{a},").replace("98000", "98,000"), "line 3: .* 4 cells"),
        (CLEAN.replace("98000", '"98000'), "line 3: a quotation mark"),
        (CLEAN + '2022-01-01,"1,2', "line 6: a quotation mark"),
        (CLEAN + "2022-0", "line 6: the file ends in the middle"),
        (CLEAN.replace("07-21", "02-30"), "line 3: '2019-02-30' is not a date"),
        (CLEAN + "Spring of 2022,5\n", "line 6: .* is not a date"),
        ("date,loss\n13/01/2020,5\n01/13/2020,6\n", "line 3: .* cannot be day first"),
        ("date,loss\n20-01-15,5\n21-02-16,6\n", "line 2: .* day first or year first"),
        ("date,Paid loss,Incurred loss\n2020-01-01,5,6\n", "column=.*'Paid loss', 'Incurred loss'"),
        ("date,loss,deaths\n2020-01-01,TBD,6\n2020-01-02,TBD,7\n", "every value .* missing"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600), "binary .xls.*CSV or .xlsx"),
        (b"PK\x03\x04" + bytes(50), "damaged workbook"),
        (bytes(range(256)) * 4, "not a text file"),
        ("<html><table><tr><td>5</td></tr></table></html>", "web page"),
        ("x" * 200_000 + "\n5\n", "line 1"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_faults_name_the_file_and_the_place(save, content, message):
    with pytest.raises(ValueError, match="data.csv.*" + message):
        read_losses(save(content))


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("name;loss\na;1.234\nb;950\n", {"decimal": ","}, [1234, 950]),
        ("name;loss\na;1.234\nb;2.500\n", {"decimal": "."}, [1.234, 2.5]),
        ("loss\n1,234\n2,500\n", {"decimal": ","}, [1.234, 2.5]),
        ("7,5\n2,25\n", {"decimal": ","}, [7.5, 2.25]),
        ("date,loss\n01/02/2020,5\n02/01/2020,6\n", {"dayfirst": True}, [6, 5]),
        ("date,loss\n01/02/2020,5\n02/01/2020,6\n", {"dayfirst": False}, [5, 6]),
        ("a,b\n5,6\n7,8\n", {"column": " B"}, [6, 8]),
        ("5,6,1\n7,8,1\n", {"column": 1}, [6, 8]),
        ("a,b,x\n2020-01-01,2022-01-01,5\n2021-01-01,2021-01-01,6\n", {"date_column": "b"}, [6, 5]),
        ("date,loss\nspring,5\nautumn,6\n", {"date_column": False}, [5, 6]),
    ],
)
def test_the_remedy_in_the_message_works(save, text, options, values):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        read_losses(save(text))
    assert read_losses(save(text), **options).tolist() == values


def test_another_code_page(save):
    path = save("год,убыток\n7,5\n9,6\n".encode("cp1251"))
    with pytest.raises(ValueError, match="encoding="):
        read_losses(path, "убыток")
    assert read_losses(path, "убыток", encoding="cp1251").tolist() == [5, 6]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("name,loss\na,1.234\nb,2.500\n", [1.234, 2.5]),
        ('name,loss\na,"1,234"\nb,950\n', [1234, 950]),
        ("name;loss\na;1,234\nb;2,500\n", [1.234, 2.5]),
        ("name;loss\na;1.234\nb;0.500\n", [1.234, 0.5]),
        ("lat;loss\n52,5;1.234\n48,1;950\n", [1234, 950]),
    ],
)
def test_three_digits_after_the_mark_are_settled_by_the_file(save, text, values):
    assert read_losses(save(text)).tolist() == values


@pytest.mark.parametrize(
    ("start", "frequency", "spelling"),
    [
        *(("1993", "MS", s) for s in ("%m/%d/%Y", "%d/%m/%Y", "%b-%y", "%Y-%m", "%Y%m", "%YM%m")),
        *(("1993", "MS", s) for s in ("%B %Y", "%Y %b", "%m/%Y", "%m/%d/%y")),
        ("1993", "QS", "%m/%d/%Y"),
        ("1993", "YS", "%Y"),
        ("1993", "YS", "%m/%d/%Y"),
    ],
)
def test_periods_are_dated_by_their_first_day(save, start, frequency, spelling):
    dates = pd.date_range(start, periods=26, freq=frequency)
    text = table("DATE,VALUE\n", "{d},{a}", dates.strftime(spelling), range(100, 126))
    assert_series(read_index(save(text)), dates, range(100, 126))


def test_twelve_months_of_one_year_could_be_twelve_days(save):
    with pytest.raises(ValueError, match="dayfirst"):
        read_index(save("date,x\n" + "".join(f"{m}/1/1993,10{m}\n" for m in range(1, 13))))


@pytest.mark.parametrize("first", [1913, 1926])
@pytest.mark.parametrize("step", [1, -1])
def test_two_digit_years_over_a_century(save, first, step):
    dates = pd.date_range(str(first), "2025-09", freq="MS")
    levels = np.arange(dates.size) + 10.5
    path = save(table("date,x\n", "{d.month}/1/{d:%y},{a}", dates[::step], levels[::step]))
    with pytest.warns(UserWarning, match=f"from {first} to 2025"):
        assert_series(read_index(path), dates, levels)


def test_two_digit_years_out_of_order_leave_the_century_open(save):
    years = np.random.default_rng(0).permutation(100)
    with pytest.raises(ValueError, match="four digits"):
        read_index(save(table("date,x\n", "Jan-{d:02},{a}", years, range(100, 200))))


def test_year_by_month_table(save):
    text = (
        f"Series Id:,ABC\nYears:,2022 to 2023\n\nYear,{MONTHS},Annual,HALF1\n"
        f"2022,{','.join(map(str, range(101, 113)))},999,999\n2023,113,114.0(P),115 (P)\n"
        "P : Preliminary. Subject to revision, for 4 months.\n"
    )
    dates = pd.date_range("2022", periods=15, freq="MS")
    assert_series(read_index(save(text)), dates, range(101, 116))
    with pytest.warns(UserWarning, match="1 missing value.*line 5"):
        assert read_index(save(text.replace("105", "-(X)"))).size == 14


def test_year_and_period_columns(save):
    text = "Series ID,Year,Period,Value\nA1,2020,M12,5.5\nA1,2020,M13,9\nA1,2021,M01,6.5\n"
    assert_series(read_index(save(text)), ["2020-12-01", "2021-01-01"], [5.5, 6.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "2019-07-21,5\n", "line 6: the date 2019-07-21 is repeated from line 3"),
        (CLEAN.replace("98000", "0"), "line 3: a level must be positive"),
        (CLEAN + ",5\n", "line 6: the level has no date"),
        ("level\n5\n6\n", "no column of dates"),
        ("date,A,B\n2020-01-01,5,6\n", "column=.*'A', 'B'"),
        ("date,x\n1993.1,5\n1993.2,6\n", "'1993.1' is not a date"),
    ],
)
def test_faults_of_an_index(save, text, message):
    with pytest.raises(ValueError, match=message):
        read_index(save(text))


def test_workbook_cells_and_sheets(workbook):
    dates = [datetime.datetime(2019, 3, 4, 12), datetime.date(2019, 7, 21), "2020-01-02"]
    rows = [["Title"], [], [None, "Date", "Loss"]]
    rows += [[None, d, a] for d, a in zip(dates, [1.234, 5, "1.234,5"], strict=True)]
    path = workbook(Readme=[["About these data"]], Data=rows)
    assert_series(read_losses(path), DATES[:3], [1.234, 5, 1234.5])
    path = workbook(Old=[["loss"], [7], [8]], Data=rows)
    with pytest.raises(ValueError, match="sheet= with one of 'Old', 'Data'"):
        read_losses(path)
    assert read_losses(path, sheet="old").tolist() == read_losses(path, sheet=0).tolist() == [7, 8]
    with pytest.raises(ValueError, match="sheet 'Data', row 3: 'True' is not a number"):
        read_losses(workbook(Data=[["loss"], [7], [True], [8]]))


def test_paths_that_are_not_files(tmp_path):
    with pytest.raises(ValueError, match="folder"):
        read_losses(tmp_path)
    with pytest.raises(FileNotFoundError, match="absent.csv"):
        read_losses(tmp_path / "absent.csv")


def test_size_limits(tmp_path, workbook, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(files.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="over the limit of 200,000,000"):
        read_losses(tmp_path / "huge.csv")

    monkeypatch.setattr(files, "MOST_CELLS", 50_000)
    with pytest.raises(ValueError, match="cells is over the limit"):
        read_losses(workbook(Data=[{1: 5, 16_000: 1}] * 5))

    monkeypatch.setattr(files, "MOST_BYTES", 100_000)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(1_000_000))
    with pytest.raises(ValueError, match="when unpacked is over the limit"):
        read_losses(tmp_path / "packed.xlsx")


def test_a_fault_far_below_the_sampled_rows(save):
    text = "date,loss\n" + ROWS * 1000
    assert read_losses(save(text)).sum() == 1000 * sum(AMOUNTS)
    with pytest.raises(ValueError, match="line 4002: 'x' is not a number"):
        read_losses(save(text + "2020-01-01,x\n" + ROWS))


def test_damaged_text_raises_nothing_but_a_value_error_that_names_the_file(save, recwarn):
    rng = np.random.default_rng(3)
    texts = [text for text in (SAME | LAYOUTS).values() if isinstance(text, str)]
    for _ in range(600):
        text = list(texts[rng.integers(len(texts))])
        for at in rng.integers(len(text), size=3):
            text[at] = rng.choice(["", *',;"\n\t-/.#(0 a²'])
        path = save("".join(text[: rng.integers(2 * len(text))]))
        for read in (read_losses, read_index):
            try:
                assert np.isfinite(read(path)).all()
            except ValueError as error:
                assert re.match(re.escape(str(path)), str(error))


def read_with_notes(read, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read(*arguments, **options), " | ".join(str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("read", "name", "options", "first", "size", "total", "note"),
    [
        (read_losses, "suffix_amounts.csv", {}, "2001-01", 4, 2_001_540_500, "not 'damage_fields'"),
        (read_index, "metadata_date.csv", {}, "2023-10", 4, 409, "^$"),
        (read_index, "year_monthname.csv", {}, "2023-01", 4, 409, "^$"),
        (read_index, "mixed_frequency.csv", {}, "2023-01", 4, 413.25, "4 levels .* another length"),
        (read_index, "mixed_frequency.csv", {"period": "year"}, "2022-01", 2, 205, "6 levels"),
        (read_index, "dates_across.csv", {}, "2023-01", 5, 513, "^$"),
        (read_index, "colon_flags.tsv", {}, "2023-01", 3, 306.75, "1 missing.*b, e .* flag"),
        (read_losses, "colon_flags.tsv", {}, "2023-01", 3, 306.75, "b, e .* flag"),
        (read_losses, "one_bad_day.csv", {}, "2001-03", 3, 2100, "1 missing value.*line 3"),
        (read_losses, "two_digit_year.csv", {}, "1981-01", 4, 3580, "century.*1981 to 1984"),
        (read_index, "two_digit_year.csv", {}, "1981-01", 4, 3580, "century.*1981 to 1984"),
        (read_losses, "negative_claim.csv", {"errors": "skip"}, "2020-01", 2, 400.5, "-20.*line 3"),
    ],
)
def test_small_downloads(read, name, options, first, size, total, note):
    series, notes = read_with_notes(read, INPUTS / name, **options)
    assert (f"{series.index[0]:%Y-%m}", series.size, series.sum()) == (first, size, total)
    assert series.index.is_unique
    assert re.search(note, notes)


@pytest.mark.parametrize("name", ["q_as_months.csv", "q_year_period.csv", "q_as_serials.csv"])
def test_quarters_that_look_like_months_or_serials(name):
    series = read_with_notes(read_index, INPUTS / name)[0]
    pd.testing.assert_series_equal(series, read_index(INPUTS / "q_reference.csv"))


def periods(header, spelling, per_year):
    rows = [(2001 + k // per_year, k % per_year + 1) for k in range(1, 11)]
    cells = [
        spelling.format(y=y, yy=f"{y % 100:02}", n=n, roman=["I", "II", "III", "IV"][n - 1])
        for y, n in rows
    ]
    dates = [f"{y}-{(n - 1) * 12 // per_year + 1}-1" for y, n in rows]
    return table(header, "{d},{a}", cells, range(100, 110)), dates


@pytest.mark.parametrize(
    ("spelling", "per_year"),
    [
        *((s, 4) for s in ("{y}Q{n}", "{y}-q{n}", "Q{n} {y}", "Q{n}/{yy}", "{n}Q{yy}", "{n}Q{y}")),
        *((s, 4) for s in ("{y}:Q{n}", "{y} Qtr {n}", "{n}. Quartal {y}", "{y}T{n}", "{y}K{n}")),
        *((s, 4) for s in ("{y}KW0{n}", "{roman} trimestre {y}", "{y} {n}th quarter", "{yy}Q{n}")),
        *((s, 2) for s in ("{y}H{n}", "{y}-S{n}", "H{n} {y}", "{n}H{yy}", "{n}. Halbjahr {y}")),
    ],
)
def test_named_periods(save, spelling, per_year):
    text, dates = periods("when,x\n", spelling, per_year)
    assert_series(read_index(save(text)), dates, range(100, 110))


@pytest.mark.parametrize(("name", "per_year"), [("quarter", 4), ("half-year", 2)])
@pytest.mark.parametrize(
    "spelling", ["{y}-{n}", "{y}-0{n}", "{y}0{n}", "{n}/{y}", "{y}{n}", "{y}.{n}", "{y} {roman}"]
)
def test_a_numbered_period_is_never_guessed_in_silence(save, spelling, name, per_year):
    text, dates = periods("date,x\n", spelling, per_year)
    with pytest.warns(UserWarning, match=f"to be a {name}; period="):
        assert_series(read_index(save(text)), dates, range(100, 110))
    assert_series(read_index(save(text), period=name), dates, range(100, 110))
    assert_series(read_index(save(text.replace("date", name))), dates, range(100, 110))
    assert read_index(save(text), period="month").index.month.max() == per_year


@pytest.mark.parametrize(
    ("cells", "dates", "note"),
    [
        (["2001-03", "2001-06", "2001-09"], ["2001-03", "2001-06", "2001-09"], "^$"),
        (["Jan-Mar 2001", "Apr-Jun 2001", "Jul-Sep 2001"], ["2001-01", "2001-04", "2001-07"], "^$"),
        (["2001", "2001.25", "2001.5"], ["2001-01", "2001-04", "2001-07"], "^$"),
        (["2001-02", "2002-03", "2003-04"], ["2001", "2002", "2003"], "year that begins in 2001"),
        (["10001", "10002", "10003"], ["1927-05-19", "1927-05-20", "1927-05-21"], "counts of days"),
    ],
)
def test_other_spellings_under_the_heading_quarter(save, cells, dates, note):
    path = save(table("quarter,x\n", "{d},{a}", cells, [5, 6, 7]))
    series, notes = read_with_notes(read_index, path)
    assert_series(series, dates, [5, 6, 7])
    assert re.search(note, notes)


LAYOUTS = {
    "metadata with a code": '"Libellé";"Coût";"Codes"\n"idBank";"001710986";""\n'
    '"Mise à jour";"14/03/2024 08:45";""\n"Période";"";""\n'
    '"2024-T1";"7.5";"P"\n"2023-T4";"6.5";"A"\n"2023-T3";"5.5";"A"\n',
    "series across, with footnotes": '"Building prices 1"\n"Release date: 2024-02-01"\n\n'
    '"Geography","Composite",,\n"Type","Q3 2023","Q4 2023","Q1 2024"\n,"Index, 2017=100",,\n'
    '"Houses","5.5","6.5","7.5"\n\nFootnotes:\n1,"Revised in 2024."\n',
    "codes across, with flags": "freq,geo\\TIME_PERIOD\t2023-Q2 \t2023-Q3 \t2023-Q4 \t2024-Q1 \n"
    "Q,DE\t: c\t5.5 \t6.5 ep\t7.5 p\n",
    "a column for the last update": "LAST UPDATE,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
    + "".join(
        f"14/03/24 11:00:00,DE,{row},\n" for row in ("2023-Q3,5.5", "2023-Q4,6.5", "2024-Q1,7.5")
    ),
    "a note under the values": '"";Index;FLAGS\nlast update;2024-03-12 08:10:11;\n'
    '2023-Q3;5,5;\n2023-Q4;6,5;\n2024-Q1*;7,5;\n"";Method: see the notes;\n',
    "columns reversed": "Cost;;\n14/03/2024;;Updated\n5.5;July;2023\n6.5;Oct;2023\n7.5;Jan;2024\n",
    "the year only once": ";;Index\n2023;3. Quartal;5,5\n;4. Quartal;6,5\n2024;1. Quartal;7,5\n",
    "years by quarters": "Year,Q1,Q2,Q3,Q4,Annual\n2024,7.5,,,,\n2023,..,..,5.5,6.5,6\n",
    "quarters by years": ",2022,2023,2024\nQ1,..,..,7.5\nQ2,..,..,\nQ3,..,5.5,\nQ4,..,6.5,\n",
    "years over quarters": ",2022,2023,,2024\n,Q4,Q3,Q4,Q1\nHouses,..,5.5,6.5,7.5\n",
    "an annual row": "Year,Period,Value\n2023,Q3,5.5\n2023,Q4,6.5\n2023,Annual,6\n2024,Q1,7.5\n",
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_statistics_offices(save, layout):
    series = read_with_notes(read_index, save(LAYOUTS[layout]))[0]
    assert_series(series, ["2023-07", "2023-10", "2024-01"], [5.5, 6.5, 7.5])


def test_column_names_one_of_several_rows(save):
    path = save("Country,Code,2020,2021,2022\nAruba,ABW,5,6,7\nChad,TCD,8,9,x\nPeru,PER,1,2,3\n")
    with pytest.raises(ValueError, match="column=.*'Aruba', 'Chad', 'Peru'"):
        read_index(path)
    for name in "Peru", "per":
        assert_series(read_index(path, name), ["2020", "2021", "2022"], [1, 2, 3])
    with pytest.raises(ValueError, match="column 5: 'x' is not a number"):
        read_index(path, "Chad")


def test_amounts_with_units(save):
    text = "loss\n40K\n$1.1m\n2 b\n0.5 bn\n3 million\n7\n"
    assert read_losses(save(text)).tolist() == [4e4, 1.1e6, 2e9, 5e8, 3e6, 7]
    assert read_index(save("date,3M,6M\n2020-01,5,6\n2020-02,7,8\n"), "6M").tolist() == [6, 8]


@pytest.mark.parametrize(
    ("header", "template", "note"),
    [
        ("date,insured loss,wind\n", "{d:%F},{n} lakh,{a}", "read 'wind', not 'insured loss'"),
        ("Report date,Loss date,x\n", "202{n}-01-01,{d:%F},{a}", "read 'Loss date', not 'Report"),
        ("date,loss,Rate\n", "{d:%F},{a},", "ignored 'Rate'.*read_events"),
    ],
)
def test_a_column_that_could_have_been_meant_is_named(save, header, template, note):
    with pytest.warns(UserWarning, match=note):
        assert_series(read_losses(save(table(header, template))))


@pytest.mark.parametrize("read", [read_losses, read_index])
@pytest.mark.parametrize(
    "row",
    ["2019-05-05,large", "2019-05-05,-3", "2019-02-30,5", "2019-05-05,1,234", '2019-05-05,"9,5"'],
)
def test_one_bad_cell_has_a_way_out(save, read, row):
    path = save("date,loss\n" + row + "\n" + ROWS)
    with pytest.raises(ValueError, match="line 2: .*errors='skip'"):
        read(path)
    with pytest.warns(UserWarning, match="left out 1 faulty row.*line 2"):
        assert_series(read(path, errors="skip"))


def test_skipping_never_picks_one_of_two_levels_or_leaves_nothing(save):
    series, notes = read_with_notes(read_index, save(CLEAN + "2021-11-30,5\n"), errors="skip")
    assert_series(series, DATES[:3], AMOUNTS[:3])
    assert "line 6" in notes and "line 5" in notes
    with pytest.raises(ValueError, match="nothing is left"):
        read_index(save(CLEAN + ROWS), errors="skip")


@pytest.mark.parametrize("read", [read_losses, read_index])
def test_dataframes(save, read):
    frame = pd.DataFrame({"date": DATES, "loss": AMOUNTS})
    titled = pd.read_csv(save("Our losses,\n,\n" + CLEAN))
    for same in (
        *(frame, frame.astype(str), frame.convert_dtypes(), frame.set_axis([7, 3, 9, 12])),
        *(frame.set_index("date"), pd.Series(AMOUNTS, DATES), frame.set_axis([0, 1], axis=1)),
        *(titled, pd.Series(AMOUNTS, DATES.to_period("D"))),
    ):
        assert_series(read(same))
    assert_series(read(pd.Series([1.234, 950], [2020, 2021])), ["2020", "2021"], [1.234, 950])
    with pytest.warns(UserWarning, match="DataFrame: left out 1 missing value.*row 2"):
        assert read(frame.replace(AMOUNTS[2], np.nan)).size == 3
    with pytest.raises(ValueError, match="DataFrame, row 1: .* not '-4'"):
        read(frame.replace(AMOUNTS[1], -4))


def test_serials_count_from_the_workbooks_own_epoch(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = datetime.datetime(1904, 1, 1)
    for row in ["date", "loss"], *zip((DATES - book.epoch).days, AMOUNTS, strict=True):
        book.active.append(row)
    book.save(tmp_path / "mac.xlsx")
    assert_series(read_losses(tmp_path / "mac.xlsx"))


@pytest.mark.parametrize("first", [5, "=2+3"])
def test_a_formula_without_its_result_is_no_empty_cell(workbook, first):
    path = workbook(Data=[["date", "x"], ["2020-01-01", first], ["2020-02-01", "=B2*2"]])
    with pytest.raises(
        ValueError, match=f"row {3 if first == 5 else 2}: the formula has no stored"
    ):
        read_losses(path)


@needs_data
@pytest.mark.parametrize(
    ("name", "first", "months", "total"),
    [("ons-cpi.csv", "1988", 458, 39_677.4), ("destatis-cpi.csv", "1991", 366, 32_164.3)],
)
def test_statistics_office_downloads(name, first, months, total):
    series = read_with_notes(read_index, DATA / name)[0]
    assert series.index.tolist() == list(pd.date_range(first, periods=months, freq="MS"))
    assert series.sum() == pytest.approx(total, abs=1e-6)


@needs_data
def test_noaa_downloads():
    losses = read_losses(DATA / "noaa-disasters-2024.csv", "cpi-adjusted cost")
    assert (losses.size, losses.sum()) == (403, pytest.approx(2_916_862.1, abs=1e-6))
    assert losses.groupby(losses.index.year // 10).size().tolist()[:4] == [33, 57, 67, 131]
    with pytest.warns(UserWarning, match="2 missing values"):
        assert read_losses(DATA / "noaa-disasters-2024-interim.csv", "Unadjusted Cost").size == 398
    with pytest.raises(ValueError, match="'CPI-Adjusted Cost', 'Unadjusted Cost'$"):
        read_losses(DATA / "noaa-disasters-2024.csv")


@needs_data
def test_the_bls_workbook_agrees_with_fred():
    fred, bls = read_index(DATA / "cpi.csv"), read_index(DATA / "bls-wide-cpi.xlsx")
    assert (fred.size, bls.size) == (1343, 192)
    pd.testing.assert_series_equal(bls, fred.loc["2008":"2023"], check_names=False)

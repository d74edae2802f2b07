"""Random tables written in each format and read back; and what only some formats can hold."""

import datetime
import decimal
import gzip
import io
import re
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxpeak._cli.main import main
from jaxpeak._cli.reading import text
from jaxpeak._cli.reading.cells import ReadError
from jaxpeak._cli.reading.reader import read_column

LABELS = [
    "a;1;b",
    "c|2|d",
    "x, y",
    'say "hi"',
    "Zürich",
    "山田\u3000太郎",
    "no\xa0break",
    "007",
    "#5",
]
DATE_FORMS = [
    *("%Y-%m-%d", "%d.%m.%Y", "%d %b %Y", "%m/%d/%Y", "%d/%m/%Y", "%Y%m%d", "%B %d, %Y"),
    *("%d/%m/%y", "%m-%d-%y", "%d.%m.%y", "%d-%b-%y", "%d%m%Y", "%m%d%y"),
]


def labels_of(column):
    return [column.groups.labels[i] for i in column.groups.members]


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "data")


def save_text(path, content):
    with open(path, "w", encoding="utf-8") as file:
        file.write(content)
    return path


def save_book(path, rows, change=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(path)
    return path


def random_table(rng):
    n = int(rng.choice([40, 700]))
    table = {
        "value": np.where(
            rng.random(n) < 0.05, np.nan, rng.normal(0, 50, n).round(rng.integers(4))
        ),
        "site": rng.choice(rng.choice(LABELS, rng.integers(1, 4)), n),
        "day": np.datetime64("2022-11-01") + rng.integers(0, 500, n),
        "other": rng.integers(0, 1000, n),
    }
    return pd.DataFrame({name: table[name] for name in rng.permutation(list(table)).tolist()})


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("form", [",", ";", "\t", "|", " ", "xlsx", "parquet", "npy"])
def test_a_random_table_is_read_back(path, form, seed, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 2000)
    rng = np.random.default_rng([seed, *form.encode()])
    table, mark = random_table(rng), str(rng.choice([".", ","]))
    with open(path, "wb") as file:
        if form == "xlsx":
            table.to_excel(file, index=False)
        elif form == "parquet":
            table.to_parquet(file)
        elif form == "npy":
            np.save(file, table.to_records(index=False, column_dtypes={"site": "U9"}))
        else:
            style = {"decimal": mark, "date_format": str(rng.choice(DATE_FORMS)), "na_rep": "NA"}
            header, *rows = table.to_csv(sep=form, index=False, **style).splitlines()
            fewest, most = sorted(rng.integers(0, 3, 2))
            ends = [rng.integers(0, 3), *rng.integers(fewest, most + 1, len(rows))]
            for line, end in zip([header, *rows], ends, strict=True):
                file.write(f"{line}{form * end}\n".encode())
    column = read_column(path, "value", mark, by="site", against="day")
    np.testing.assert_array_equal(column.values, table["value"])
    np.testing.assert_array_equal(column.against.values, table["day"].to_numpy())
    assert labels_of(column) == [re.sub(r"\s", " ", label) for label in table["site"]]


@pytest.mark.parametrize("space", ["\u3000", "\xa0", "\x1f", "\u2003"])
def test_only_spaces_and_tabs_split_a_row(path, space):
    rows = [f"ward{space * (i > 600)}7 {i} {i}.5" for i in range(900)]
    column = read_column(save_text(path, "\n".join(["name id x", *rows])), "x")
    np.testing.assert_array_equal(column.values, np.arange(900) + 0.5)


def test_thousands_of_columns(path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 8000))).add_prefix("g")
    table.to_csv(path, index=False)
    np.testing.assert_array_equal(read_column(path, "g7000").values, table["g7000"])


@pytest.mark.parametrize("column", ["2024", "3"])
def test_years_in_a_header(path, column):
    read = read_column(save_text(path, "site,2023,2024\na,1,7\nb,2,5\nc,4,6\n"), column)
    assert (read.name, read.values.tolist()) == ("2024", [7, 5, 6]) and "names" in read.notes[0]
    years = read_column(save_text(path, "a,1990,2001\nb,1985,1999\nc,1970,2020\n"), "3")
    assert years.values.tolist() == [2001, 1999, 2020]


@pytest.mark.parametrize("mark", [None, ","])
def test_the_decimal_mark_is_for_text_alone(path, mark):
    column = read_column(save_book(path, [["x"], [1.234], ["<0,5"], [2.125]]), decimal=mark)
    assert (column.values.tolist(), column.censored.tolist()) == ([1.234, 0.5, 2.125], [0, -1, 0])
    pq.write_table(pa.table({"x": [decimal.Decimal("1.234"), None]}), path)
    np.testing.assert_array_equal(read_column(path, decimal=mark).values, [1.234, np.nan])


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, re.sub(old, new, content))
    return path


def test_formulas_count_only_with_their_values(path):
    rows = [["x", "y"], [1.5, 1], ["=A2*2", 2], ["=A2*3", 3]]
    assert read_column(save_book(path, rows), "y").values.tolist() == [1, 2, 3]
    empty = rb"</f><v ?(/>|></v>)"
    for stored in b"</f>", b"</f><v>0</v>":
        with pytest.raises(ReadError, match=r"line 3 has a formula.*spreadsheet program"):
            read_column(rewritten(save_book(path, rows), empty, stored), "x")
    column = read_column(rewritten(save_book(path, rows), empty, b"</f><v>3</v>"), "x")
    assert column.values.tolist() == [1.5, 3, 3]


@pytest.mark.parametrize("units", [[None, "mg/dL"], ["-", "10^9 / L"], [None, None, "(s)"]])
def test_merged_groups_and_a_row_of_units(path, units):
    rows = [["site", "x", "time"], units, ["a", 1.5], [None, 2.5], [None, 3.5], ["b", 4.5]]
    column = read_column(save_book(path, rows, lambda b: b.active.merge_cells("A3:A5")), by="site")
    assert labels_of(column) == list("aaab") and column.values.tolist() == [1.5, 2.5, 3.5, 4.5]
    assert "Skipped line 2" in column.notes[0]


@pytest.mark.parametrize("merged", ["B{}:B{}", "B{}:C{}"])
def test_a_merged_number_counts_in_each_row_in_any_role(path, merged):
    def change(book):
        for first in 2, 4:
            book.active.merge_cells(merged.format(first, first + 1))

    save_book(path, [["y", "x", "z"], [1.5, 10], [2.5], [3.5, 20], [4.5]], change)
    name, expected = "z" if "C" in merged else "x", [10, 10, 20, 20]
    column = read_column(path, name)
    assert column.values.tolist() == expected and "merged" in column.notes[0]
    assert read_column(path, "y", against=name).against.values.tolist() == expected
    assert read_column(path, "y", counts=name).counts.tolist() == expected
    assert read_column(path, "y", further=(name,)).values[:, 1].tolist() == expected
    assert not read_column(path, "y").notes


def test_the_first_rows_of_a_sheet_may_be_short(path):
    rows = [["id", "x", "y"], ["a", 1.5], ["b"], *[["c", 2.5, 7]] * 3]
    column = read_column(save_book(path, rows), "2")
    np.testing.assert_array_equal(column.values, [1.5, np.nan, 2.5, 2.5, 2.5])


@pytest.mark.parametrize("place", ["XFD1", "XFD300", "XFD100000", "A100000"])
def test_a_far_cell_costs_no_more_than_a_near_one(path, place):
    rows = [["id", None, "x"], *(["a", None, i + 0.5] for i in range(400))]
    save_book(path, rows, lambda book: book.active.__setitem__(place, "checked"))
    tracemalloc.start()
    column = read_column(path, "3")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert column.name == "x" and column.values[:400].tolist() == [row[2] for row in rows[1:]]
    assert peak < 10e6


@pytest.mark.parametrize("sheet", [None, "1"])
def test_a_hidden_sheet_and_a_styled_last_cell_are_passed_over(path, sheet):
    def change(book):
        book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
        hidden = book.create_sheet("lists", 0)
        hidden["A1"], hidden.sheet_state, book.active = 99, "hidden", 1

    save_book(path, [["x"], [1], [2]], change)
    assert read_column(path, sheet=sheet).values.tolist() == [1, 2]


def test_a_flipped_bit_gives_a_message_or_changes_nothing(path):
    values = np.random.default_rng(0).normal(size=50).round(4).tolist()
    with open(save_book(path, [["x"], *zip(values)]), "rb") as file:
        content = file.read()
    refused = 0
    for place in range(10, len(content), 83):
        with open(path, "wb") as file:
            file.write(content[:place] + bytes([content[place] ^ 16]) + content[place + 1 :])
        try:
            assert read_column(path).values.tolist() == values
        except ReadError:
            refused += 1
    assert refused > 10


def test_parquet_columns_of_one_name_and_groups_of_any_type(path):
    ids, noon = [2**60, 2**60 + 1, None], datetime.datetime(2024, 1, 2, 12)
    times = pa.array([datetime.datetime(2024, 1, 1), noon, None], pa.timestamp("ns"))
    pq.write_table(pa.table([[1, 2, 3], [4, 5, 6], ids, times], ["x", "x", "id", "t"]), path)
    assert read_column(path, "2").values.tolist() == [4, 5, 6]
    assert labels_of(read_column(path, "1", by="id")) == [str(2**60), str(2**60 + 1), ""]
    assert labels_of(read_column(path, "1", by="t")) == ["2024-01-01", "2024-01-02 12:00:00", ""]


@pytest.mark.parametrize("flag", ["column", "by", "against", "counts"])
@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (pd.interval_range(0, 2), "type pandas.interval"),
        (pd.period_range("2023-01", periods=2, freq="M"), "type pandas.period"),
        (pa.array([[1], [2]]), "type list"),
        (pa.array([{"a": 1}, None]), "type struct"),
        (pa.array([0, 2**31 - 1], pa.date32()), "row 2 that is not between"),
        (pa.array([0, 2**62], pa.timestamp("ms", "UTC")), "row 2 that is not between"),
        (pa.array([0, 2**62], pa.duration("s")), "row 2 that is not between"),
    ],
)
def test_a_parquet_column_that_cannot_be_used_is_named(path, cells, message, flag):
    pq.write_table(pa.table({"y": [1.5, 2.5], "c": pa.array(cells)}), path)
    with pytest.raises(ReadError, match=f"column 'c'.*{message}"):
        read_column(path, **{"column": "y", flag: "c"})
    assert read_column(path, "y").values.tolist() == [1.5, 2.5]


def test_one_long_label_costs_its_own_length(path):
    save_text(path, "g,x\n" + "a,1.5\n" * 30_000 + "b" * 30_000 + ",2\n" + "a,NA\n" * 30_000)
    tracemalloc.start()
    column = read_column(path, by="g")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(map(len, column.groups.labels)) == [1, 30_000] and peak < 100e6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"1" * 10_000_001, "over 10,000,000 characters"),
        (lambda: b"g,x\n" + b"a,1\n" * 600 + b"1" * 11_000_000, "over 10,000,000 characters"),
        (lambda: b"1," * 100_001, "over 100,000 columns"),
        (lambda: b"g,x\n" + b"".join(b"a%d,1\n" % i for i in range(10_001)), "over 10,000 groups"),
    ],
)
def test_the_limits(path, content, message):
    with open(path, "wb") as file:
        file.write(gzip.compress(content()))
    with pytest.raises(ReadError, match=message):
        read_column(path, by="g")


def test_a_name_that_the_terminal_lacks_is_escaped(path, y, monkeypatch):
    save_text(path, "g,x\n" + "".join(f"東,{value}\n" for value in y))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert main([path, "--by", "g"]) == 0
    assert b"\\u6771" in sys.stdout.buffer.getvalue()

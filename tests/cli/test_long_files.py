"""Files longer than the sample from which their layout is judged."""

import gzip

import numpy as np
import pytest

from jaxpeak._cli.reading import delimited, text
from jaxpeak._cli.reading.cells import ReadError
from jaxpeak._cli.reading.reader import read_column

N = 6000
VALUES = np.random.default_rng(0).normal(50, 30, N).round(2)
LINES = ["id,note,x", *(f"{i},ok,{x}" for i, x in enumerate(VALUES))]
PLAIN = "\n".join(LINES) + "\n"


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(text, "_BLOCK", 5000)


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, *options, **named):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_column(str(tmp_path / "data"), *options, **named)

    return save_and_read


def with_line(number, line, lines=LINES):
    return "\n".join([*lines[: number - 1], line, *lines[number:]])


BY_NUMPY = {
    "plain": PLAIN,
    "no last line end": PLAIN.rstrip(),
    "Windows": PLAIN.replace("\n", "\r\n"),
    "doubled returns": PLAIN.replace("\n", "\r\r\n"),
    "old Mac": PLAIN.replace("\n", "\r"),
    "UTF-16": PLAIN.encode("utf-16"),
    "a code page, late": with_line(5000, LINES[4999].replace("ok", "grün")).encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode()),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "padded": PLAIN.replace(",", ", "),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted": PLAIN.replace("ok", '"a, ""b"""'),
    "blank lines": PLAIN.replace("\n", "\n\n"),
    "rows that end in delimiters": PLAIN.replace("\n", ",,\n").replace("x,,", "x"),
    "a header that ends in one": PLAIN.replace("x\n", "x,\n"),
    "typographic minus": PLAIN.replace("-", "\u2212"),
    "one column": "\n".join(["x", *map(str, VALUES)]),
}
BY_JUDGEMENT = {
    "empty rows": PLAIN.replace("\n", "\n,,\n"),
    "comments": PLAIN.replace("7\n", "7\n# checked\n"),
    "ids like comments": PLAIN.replace("\n1", "\n#1"),
    "line breaks in notes": PLAIN.replace("ok", '"one\ntwo"'),
    "padded quotes": PLAIN.replace("ok", ' "7,8"'),
    "trailing delimiters": PLAIN.replace("3\n", "3,\n"),
}


@pytest.mark.parametrize("form", BY_NUMPY | BY_JUDGEMENT)
def test_every_form_reads_as_the_plain_file(read, form, monkeypatch):
    judged, parse_more = [], delimited.parse_more
    monkeypatch.setattr(
        delimited, "parse_more", lambda *a, **k: judged.append(k) or parse_more(*a, **k)
    )
    np.testing.assert_array_equal(read((BY_NUMPY | BY_JUDGEMENT)[form], "x").values, VALUES)
    assert ({} in judged) == (form in BY_JUDGEMENT)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,ok,12 mg", "not a number"),
        ("1,ok,1_000", "not a number"),
        ("1,ok,1-2", "not a number"),
        ('1,ok,"2,5"', "not a number with a decimal point"),
        ("1,ok,2,5", "has 4 fields"),
        ('1,"open,2.5', "quotation mark"),
    ],
)
@pytest.mark.parametrize("number", [400, 502, 3333, N + 1])
def test_an_odd_line_is_named_wherever_it_is(read, line, message, number):
    with pytest.raises(ReadError, match=f"line {number}.*({message}|another decimal mark)"):
        read(with_line(number, line), "x")


def test_a_late_value_where_the_other_rows_end_in_a_delimiter(read):
    lines = [LINES[0], *(f"{line}," for line in LINES[1:])]
    with pytest.raises(ReadError, match="line 3333 has 4 fields"):
        read(with_line(3333, "1,ok,2,5", lines), "x")


def test_a_total_at_the_end_of_a_long_file(read):
    with pytest.raises(ReadError, match=f"line {N + 2} looks like a summary"):
        read(PLAIN + "Total,,301234.5\n", "x")


@pytest.mark.parametrize(
    ("cell", "value", "side"),
    [
        ("NA", np.nan, 0),
        ("", np.nan, 0),
        ("-inf", np.nan, 0),
        ('"1,234.5"', 1234.5, 0),
        ("<0.5", 0.5, -1),
        (">= 200", 200, 1),
    ],
)
def test_other_spellings_deep_in_a_file(read, cell, value, side):
    column = read(with_line(3002, f"1,ok,{cell}"), "x")
    np.testing.assert_array_equal(column.values, np.where(np.arange(N) == 3000, value, VALUES))
    assert column.censored is None if not side else column.censored.nonzero()[0] == [3000]
    assert not side or column.censored[3000] == side


def test_a_decimal_mark_that_shows_only_late(read):
    lines = ["n;x", *["a;12"] * N]
    doubtful = with_line(2000, "a;1.234", lines).split("\n")
    with pytest.raises(ReadError, match=r"line 2000.*--decimal"):
        read("\n".join(doubtful))
    assert read(with_line(5000, "a;2,5", doubtful)).values[[1998, 4998]].tolist() == [1234, 2.5]
    assert read(with_line(5000, "a;2.5", doubtful)).values[[1998, 4998]].tolist() == [1.234, 2.5]


def test_groups_keep_their_rows_across_blocks(read):
    column = read(PLAIN.replace("0,ok", "0, zéro").replace("7\n", "7\n\n"), "x", by="note")
    labels = np.array(column.groups.labels)[column.groups.members]
    np.testing.assert_array_equal(labels, np.where(np.arange(N) % 10, "ok", "zéro"))


def test_a_file_that_was_cut_short(read):
    with pytest.raises(ReadError, match="cut short"):
        read(BY_NUMPY["gzip"][:-200], "x")

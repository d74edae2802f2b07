"""The command line: files as people save them, and messages instead of guesses."""

import io
import json
import subprocess
import sys

import numpy as np
import pytest

import jaxpeak
from jaxpeak._cli.main import main
from jaxpeak._cli.reading.cells import ReadError
from jaxpeak._cli.reading.reader import read_column

VALUES = [1.5, -2.25, 1234.5, 4.0]
CLEAN = "name,Größe\na,1.5\nb,-2.25\nc,1234.5\nd,4\n"
SAME = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "spaces": CLEAN.replace(",", "   ").encode(),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234").encode(),
    "declared": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "title": ("Results, week 12\n\n" + CLEAN).encode(),
    "comments": ("# exported 2024-01-05, v1.5\n" + CLEAN).encode(),
    "units": CLEAN.replace("\na,", "\n,cm\na,").encode(),
    "empty rows": CLEAN.replace("\n", "\n,\n\n").encode(),
    "missing": CLEAN.replace("\na,", "\nx,NA\ny,#N/A\nz,\na,").encode(),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("-", "\u2212").encode(),
    "one column": "Größe\n1,5\n-2,25\nn/a\n1234,5\n4\n".encode(),
    "pandas": ",Größe\n0,1.5\n1,-2.25\n2,1234.5\n3,4\n".encode(),
    "savetxt": "# Größe\n1.5e0\n-2.25\n1.2345E+03\n4.\n".encode(),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return save


@pytest.mark.parametrize("column", [None, "GRÖSSE"])
@pytest.mark.parametrize("form", SAME)
def test_each_form_reads_as_the_clean_file(saved, form, column):
    values = read_column(saved(SAME[form]), column).values
    assert values[~np.isnan(values)].tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n3,4\n", "line 2.*several numeric columns.*--column"),
        ('x\n12\n"1,234"\n7\n', "line 3.*--decimal"),
        ("x\n12\n1,234\n7\n", "line 3.*--decimal"),
        ("n;x\na;1.234\nb;2.500\n", "line 2.*--decimal"),
        ("1,5\n2,5\n3,5\n", "line 1.*one number or several"),
        ("x\n1.5\n<LOD\n2\n", "line 3.*not a number"),
        ("x\n1.5\n2,5\n", "line 3.*another decimal mark"),
        ("x\n1\n2\n12 mg\n", "line 4.*not a number"),
        ("x\n1\n2\n1_000\n", "line 4.*not a number"),
        ("n,x\na,1\nb,2,5\nc,3\n", "line 3 has 3 fields"),
        ("x\nca. 12\n1\n2\n", "line 2.*not a number"),
        ("n,x\na,1\nb,2\nTotal,3\n", "line 4.*summary"),
        ("", "no values"),
        ("a\nb\n", "no numbers"),
        (b"PK\x03\x04....", "spreadsheet"),
        (b"\x93NUMPY\x01", "damaged"),
    ],
)
def test_ambiguous_files_name_the_line_and_the_way_out(saved, content, message):
    with pytest.raises(ReadError, match=message):
        read_column(saved(content))


def test_options_settle_what_is_ambiguous(saved):
    assert read_column(saved("1,234\n2,500\n"), decimal=",").values.tolist() == [1.234, 2.5]
    assert read_column(saved("1,234\n2,500\n"), decimal=".").values.tolist() == [1234, 2500]
    assert read_column(saved("1.5 2\n3.5 4\n"), "2").values.tolist() == [2, 4]


def test_json_from_npy_and_from_standard_input(y, tmp_path, capsys, monkeypatch):
    np.save(tmp_path / "y.npy", y)
    text = "\n".join([*map(repr, y.tolist()), "NA"])
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    for source in str(tmp_path / "y.npy"), "-":
        assert main([source, "--json"]) == 0
        output = capsys.readouterr()
        report = json.loads(output.out, parse_constant=pytest.fail)
        assert (report["n"], report["status"]) == (500, "converged")
        assert report["peaks"][0]["params"]["loc"] == pytest.approx(jaxpeak.fit(y).loc)
    assert "Left out 1 of 501" in output.err


def test_the_demo_with_several_peaks(capsys):
    assert main(["--demo", "--peaks", "auto", "--family", "normal"]) == 0
    assert capsys.readouterr().out.startswith("2 Normal peaks in 2,000 values")


def test_a_column_name_is_drawn_as_plain_text(y, saved, tmp_path):
    path = saved("\n".join([r"$\nonsense{$ cost", *map(str, y)]))
    assert main([path, "--plot", str(tmp_path / "fit.png")]) == 0
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_failures_have_a_message_and_an_exit_status(saved, capsys):
    assert main(["no-such-file"]) == main([saved("x\n1\n1\n1\n1\n1\n")]) == 1
    errors = capsys.readouterr().err
    assert "no-such-file" in errors and "constant" in errors
    assert main([saved("\n".join(map(str, np.linspace(0, 1, 500))))]) == 3


def test_help_does_not_import_jax():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxpeak", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--column" in run.stdout and "jaxpeak._cli" in run.stderr and "jaxlib" not in run.stderr


def table_with(notes, ids="{}"):
    rows = [f"{ids.format(i) if i % 2 else i},{i}.5,{notes.get(i, 'ok')}" for i in range(1000)]
    return "\n".join(["id,x,note", *rows])


@pytest.mark.parametrize("ending", ["", "\n"])
@pytest.mark.parametrize("rows", [[98], [98, 700], [98, 99], [998], [999]])
def test_an_unclosed_quote_names_its_line(saved, rows, ending):
    text = table_with(dict.fromkeys(rows, '"see below')) + ending
    with pytest.raises(ReadError, match=f"line {rows[0] + 2} opens a quotation mark"):
        read_column(saved(text), "x")


def test_a_quoted_note_may_hold_line_breaks(saved):
    text = table_with({98: '"first, then\nsecond,\n\nthird"', 999: '"last\nline"'})
    assert read_column(saved(text), "x").values.size == 1000


@pytest.mark.parametrize("ids", ["#{}", "#A{}", " #{}"])
def test_ids_that_look_like_comments_are_data_and_comments_are_counted(saved, ids):
    text = "# by hand\n" + table_with({5: "ok\n# checked, twice, today"}, ids)
    column = read_column(saved(text), "x")
    assert column.values.tolist() == [i + 0.5 for i in range(1000)]
    assert column.notes == ["Skipped 2 comment lines (#), from line 1."]
    assert read_column(saved("id,x\n#1,2.5\n#2,3.5\n")).values.tolist() == [2.5, 3.5]

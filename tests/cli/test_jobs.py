"""Spreadsheets and Parquet, histograms, detection limits, groups and reference limits."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

import jaxpeak
from jaxpeak._cli.main import main
from jaxpeak._cli.reading.cells import ReadError
from jaxpeak._cli.reading.reader import read_column


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    sex = rng.choice(["f", "m"], 1200)
    return pd.DataFrame({"sex": sex, "x": rng.normal(np.where(sex == "f", 60, 80), 8).round(2)})


@pytest.fixture
def report(capsys):
    def run(*arguments, status=0):
        assert main([*map(str, arguments), "--json"]) == status
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "csv.gz"])
def test_other_formats_read_as_the_table(frame, tmp_path, suffix):
    frame.loc[3, "x"], path = np.nan, tmp_path / f"table.{suffix}"
    frame = frame.astype({"sex": "category"}).iloc[::-1]
    write = {"xlsx": frame.to_excel, "parquet": frame.to_parquet}.get(suffix, frame.to_csv)
    write(path, index=suffix == "parquet")
    column = read_column(str(path), by="sex")
    np.testing.assert_array_equal(column.values, frame["x"])
    assert [column.groups.labels[i] for i in column.groups.members] == list(frame["sex"])


def test_sheets_titles_and_limits_in_a_workbook(tmp_path):
    path = str(tmp_path / "book.xlsx")
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"note": ["Read me"]}).to_excel(book, sheet_name="About", index=False)
        table = pd.DataFrame({"id": list("abc"), "x": [1.234, "<0.5", 3]})
        table.to_excel(book, sheet_name="Week 2", index=False, startrow=2)
        book.sheets["Week 2"]["A1"] = "Results"
    for sheet in "week 2", "2":
        column = read_column(path, sheet=sheet)
        assert (column.values.tolist(), column.censored.tolist()) == ([1.234, 0.5, 3], [0, -1, 0])
    for sheet, message in (None, "several sheets.*'Week 2'"), ("May", "no sheet 'May'"):
        with pytest.raises(ReadError, match=message):
            read_column(path, sheet=sheet)


@pytest.mark.parametrize(
    ("head", "module"), [(b"PK\x03\x04", "openpyxl"), (b"PAR1\x15", "pyarrow.parquet")]
)
def test_a_missing_extra_gets_the_install_line(tmp_path, monkeypatch, head, module):
    (tmp_path / "data").write_bytes(head)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ReadError, match=f"pip install {module.split('.')[0]}"):
        read_column(str(tmp_path / "data"))


def test_a_histogram_as_a_k_mer_counter_writes_it(tmp_path, report):
    depths, counts = np.unique(
        np.random.default_rng(0).normal(40, 4, 9000).round(), return_counts=True
    )
    np.savetxt(tmp_path / "reads.histo", np.column_stack([depths, counts]), "%d")
    found = report(tmp_path / "reads.histo", "--counts", 2)
    assert found["n"] == 9000
    assert found["peaks"][0]["params"] == pytest.approx({"loc": 40, "scale": 4}, abs=0.15)


def test_limits_are_read_as_censored(tmp_path, report):
    y = np.random.default_rng(0).normal(5, 2, 4000)
    cells = np.where(y < 4, "<4", np.where(y > 8, "> 8", y.round(3).astype(str)))
    (tmp_path / "lab.csv").write_text("\n".join(["x", *cells]))
    found = report(tmp_path / "lab.csv", "--plot", tmp_path / "lab.png")
    assert found["peaks"][0]["params"] == pytest.approx({"loc": 5, "scale": 2}, abs=0.1)
    assert f"{np.sum(y < 4):,} below and {np.sum(y > 8)} above" in found["notes"][0]


def test_each_group_has_its_row_and_one_that_fails_stops_no_other(frame, tmp_path, report, capsys):
    odd = "$\\bad{$\x1b[2J"
    frame["sex"] = frame["sex"].replace("m", odd)
    pd.concat([frame, pd.DataFrame({"sex": ["x"], "x": [1.0]})]).to_csv(
        tmp_path / "t.csv", index=False
    )
    arguments = [str(tmp_path / "t.csv"), "--by", "sex", "--limits"]
    men, women, lone = report(*arguments, status=3)["groups"]
    assert (men["group"], women["group"]) == (odd, "f") and "too few" in lone["error"]
    expected = jaxpeak.fit(frame["x"][frame["sex"] == "f"]).quantile(0.975, 0.9)
    upper = women["peaks"][0]["limits"]["upper"]
    assert [upper["estimate"], *upper["interval"]] == pytest.approx(expected)

    assert main([*arguments, "--plot", str(tmp_path / "groups.png")]) == 3
    printed = capsys.readouterr().out
    assert "\x1b" not in printed and "\\x1b[2J" in printed and "97.5% limit" in printed
    assert [line.split()[-1] for line in printed.splitlines()[1:4]] == ["converged"] * 2 + [
        "failed"
    ]


def test_limits_beside_the_table(capsys):
    assert main(["--demo", "--limits"]) == 0
    lower, _, _, _, upper, *_ = capsys.readouterr().out.splitlines()[-1].split()
    np.testing.assert_allclose([float(lower), float(upper)], [8.04, 11.96], atol=0.15)

"""Headers that have more or fewer fields than their rows."""

import pytest

from jaxpeak._cli.reading.cells import ReadError
from jaxpeak._cli.reading.reader import read_column


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, *options, **named):
        (tmp_path / "data").write_text(content)
        return read_column(str(tmp_path / "data"), *options, **named)

    return save_and_read


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("first", ["2023-01-0{}", "s{}", '"s{}"', "#{}", "{}", None])
def test_delimiters_at_the_ends_of_lines_move_no_column(read, delimiter, first):
    header = ['"id"'] * bool(first) + ["temp", "hum"]
    rows = [[first.format(i)] if first else [] for i in (1, 2, 3)]
    rows = [[*row, str(20 + i), str(50 + i)] for i, row in enumerate(rows)]
    for ends in [
        (0, 1, 1, 1),
        (1, 0, 0, 0),
        (0, 2, 2, 2),
        (1, 2, 2, 2),
        (0, 0, 1, 1),
        (0, 1, 0, 2),
    ]:
        lines = zip([header, *rows], ends, strict=True)
        content = "".join(delimiter.join(cells + [""] * end) + "\n" for cells, end in lines)
        assert read(content, "hum").values.tolist() == [50, 51, 52], content


@pytest.mark.parametrize("column", [None, "value", "2"])
@pytest.mark.parametrize(
    "content",
    [
        "id,value\ns1,20,15\ns2,21,5\n",
        "id,value\n1,20,15\n2,21,5\n",
        '"id","value"\n"s1",20,15\n"s2",21,5\n',
        "id,value\ns1,20,15\ns2,21\ns3,22,5\n",
        "id,value,\ns1,20,15,\ns2,21,5,\n",
    ],
)
def test_a_decimal_comma_is_not_taken_for_a_delimiter(read, content, column):
    with pytest.raises(ReadError, match=r"line 2.*row names.*'value' is '15'.*'20,15' is one"):
        read(content, column)


@pytest.mark.parametrize("delimiter", ",;\t| ")
def test_a_position_chooses_between_two_readings(read, delimiter):
    content = "id,value\ns1,20,15\ns2,21,5\n".replace(",", delimiter)
    with pytest.raises(ReadError, match=r"'15'.*'20'.*--column 2 or --column 3"):
        read(content, "value", ".")
    assert read(content, "2", ".").values.tolist() == [20, 21]
    assert read(content, "3", ".").values.tolist() == [15, 5]


@pytest.mark.parametrize(
    "content",
    [
        '"a" "b"\n"r1" 1.5 150\n"r2" 2.5 160\n',
        '"a","b"\n"1",1.5,150\n"2",2.5,160\n',
        '"a";"b"\n"r1";1,5;150;\n"r2";2,5;160;\n',
        '"b"\n"1" 150\n"2" 160\n',
        "      a   b\nr1  1.5 150\nr2  2.5 160\n",
        "b\nr1\t150\nr2\t160\n",
        "a,b\nr1,x,150\nr2,y,160\n",
    ],
)
def test_row_names_are_read_where_no_other_reading_makes_sense(read, content):
    column = read(content, "b")
    assert column.values.tolist() == [150, 160] and "for its name" in column.notes[0]


def test_a_last_column_may_have_an_empty_name(read):
    assert read("id,x,\na,1,\nb,2,checked\n", "x").values.tolist() == [1, 2]
    with pytest.raises(ReadError, match=r"line 3.*'2,5' is one number"):
        read("id,x,\na,1,\nb,2,5,\nc,3,\n", "x")

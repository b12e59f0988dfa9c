import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from difphys import InputError
from difphys.io._tables import Points, read_points, write_points

EXPECTED = [[1.5, -2, 30], [4, 5.25, 1200]]


def read(folder, text, encoding="utf-8"):
    (folder / "p.csv").write_bytes(text.encode(encoding))
    return read_points(folder / "p.csv")


@pytest.mark.parametrize(
    "text",
    [
        "x,y,z\n1.5,-2,30\n4,5.25,1.2e3",
        "X;Y;Z\r\n1,5;-2;30\r\n;;\r\n\r\n4;5,25;1200\r\n",
        "z\ty\tx\r30\t\u22122\t1,5\r1.200,0\t5,25\t4\r",
        "  x   y   z\n1.5  -2\t30 \n4 5.25 1200\n",
        "Landmarks, day 2\n\nx (mm), y [mm], Z_mm,\n1.5, -2, 30,\n4, 5.25, 1200,\n",
        'sep=,\n"x" ,"y","z"\n"1,5",-2,30\n4,"5,25",1200\n',
        "# x y z\n1.5 -2 30\n# checked\n4 5.25 1200\n",
        "1.5,-2,30\n4,5.25,1200\n",
        "Landmarks\n1,5;-2;30\n4;5,25;1 200\n",
        "1,5 -2 30\n4 5,25 1200\n",
    ],
)
def test_spellings_of_one_table(tmp_path, text):
    points = read(tmp_path, text)
    assert_array_equal(points.coordinates, EXPECTED)
    assert points.columns == ()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_other_columns_pass_through_as_text(tmp_path, encoding):
    points = read(tmp_path, 'name;x;id;y\n"Bär; a";1,234;007;2\n#2;3;;4\n', encoding)
    assert_array_equal(points.coordinates, [[1.234, 2], [3, 4]])
    assert points.columns == (("name", ("Bär; a", "#2")), ("id", ("007", "")))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n1,2\n1,5,2,5\n", "Line 3: 4 values"),
        ("x\ty\n1\t2\n1,234\t5\n", "Line 3: the comma in 1,234"),
        ("x;y\n1,5;2\n1.234;5\n", "Line 3: .* mix points and commas"),
        ("x,y,z\n1,2,3\n\n4,5\n", "Line 4: .* found nothing"),
        ("x,y\n1,nan\n", "Line 2: .* 'nan'"),
        ("x,y\n1,1e999\n", "Line 2: expected a number"),
        ("x y name\n1 2\n", "Line 2: 2 values"),
        ("x,y,X\n1,2,3\n", "Line 1: more than one"),
        ("x,y,z (cm)\n1,2,3\n", "Line 1: .* millimetres"),
        ("row,column\n1,2\n", "Line 1: .* column names"),
        ("1,2,3,4\n", "Line 1: 4 columns and no header"),
        ("A,2,3\n1,2,3\n", "Line 1"),
        ('x,y,name\n1,2,"open\n3,4,b\n', "Line 2: a quote"),
        ("x,y\n", "no rows"),
        ("Landmarks (cm)\nx,y\n1,2\n", "Line 1: the table may be in cm"),
        ("x,y,unit\n1,2,µm\n3,4,µm\n", "in µm; convert it to millimetres"),
        ("# Units: inches\nx,y\n1,2\n", "in inches"),
        ("x,y,(cm)\n1,2\n", "in cm"),
        ("x,y,z in microns\n1,2,3\n", "not in millimetres"),
        ("just words\n", "neither a header"),
        ("PK\x03\x04", "not a text table"),
    ],
)
def test_ambiguity_names_the_line(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"p\.csv: .*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "tail",
    [
        "\nTotal,24,28",
        "TOTAL:,,",
        "Total (n=2),24,28",
        "Mean,12,14\nMin,10,12",
        "\nRazem,24,28",
        ",24,28",
    ],
)
def test_totals_are_no_points(tmp_path, tail):
    points = read(tmp_path, f"name,x,y\na,10,12\nb,14,16\n{tail}\n")
    assert points.coordinates.tolist() == [[10, 12], [14, 16]]
    assert "Totals" in points.notes[0]


@pytest.mark.parametrize(
    "text",
    [
        "# Subject 12 (M)\n# image size (pixels): 512\nx,y,sex\n1,2,m\n3,4,m\n5,7,m\n",
        "name,x,y\nulnar,1,2\nmedian,3,4\nradial,5,7\n",
        "x,y,rater,method\n1,2,SD,mean\n3,4,SD,mean\n5,7,SD,mean\n",
    ],
)
def test_a_word_may_only_look_like_a_unit_or_a_total(tmp_path, text):
    assert read(tmp_path, text).coordinates.tolist() == [[1, 2], [3, 4], [5, 7]]


def test_a_point_may_happen_to_be_the_sum_of_the_others(tmp_path):
    assert len(read(tmp_path, "name,x,y\nMin,0,0\nb,1,0\nc,0,1\nMax,1,1\n").coordinates) == 4


@pytest.mark.parametrize("name", ["p.csv", "p.tsv"])
def test_writing_loses_nothing(tmp_path, name):
    columns = (("name", ('a, "b" ,c', "two\nlines", "é")),)
    points = Points(np.random.default_rng(0).normal(size=(3, 2)) * 1e-5, columns)
    write_points(tmp_path / name, points)
    back = read_points(tmp_path / name)
    assert_array_equal(back.coordinates, points.coordinates)
    assert back.columns == columns
    with pytest.raises(InputError, match="exists; pass overwrite"):
        write_points(tmp_path / name, points)


def test_formulas_stay_text_and_numbers_stay_numbers(tmp_path):
    cells = ("=1+1", "@SUM(A1)", "-A1", " +B2", "-3.5")
    write_points(tmp_path / "p.csv", Points(-np.ones((5, 2)), (("=name", cells),)))
    rows = list(csv.reader((tmp_path / "p.csv").read_text().splitlines()))
    assert [row[2] for row in rows] == ["'=name", "'=1+1", "'@SUM(A1)", "'-A1", "' +B2", "-3.5"]
    assert rows[1][0] == "-1.0"


@given(size=st.integers(0, 70))
def test_a_cut_table_is_refused_or_keeps_its_complete_rows(tmp_path_factory, size):
    path = tmp_path_factory.mktemp("cut") / "p.csv"
    path.write_bytes('x,y,z,name\n1.5,-2,30,"a b"\n4,5.25,1200,c\n'.encode("utf-16")[:size])
    try:
        coordinates = read_points(path).coordinates
    except InputError:
        assert size != 56
    else:
        assert_array_equal(coordinates[0, :2], EXPECTED[0][:2])

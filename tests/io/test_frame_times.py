import numpy as np
import pytest

from difphys import InputError
from difphys.io import read_times

TIMES = [0, 0.5, 1.25, 2, 10.5]


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "t.csv").write_bytes(text.encode(encoding))
    return read_times(tmp_path / "t.csv").tolist()


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " ", None])
@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize("above", ["", "header", "title", "title header"])
@pytest.mark.parametrize("digits", ["g", ".3f"])
def test_tables_as_people_save_them(tmp_path, delimiter, mark, above, digits):
    cells = [f"{time:{digits}}".replace(".", mark) for time in TIMES]
    cells = [f'"{cell}"' for cell in cells] if delimiter == mark else cells
    rows = [("frame", "time_s")] * ("header" in above) + list(enumerate(cells, 1))
    lines = [f"{a}{delimiter}{b}" if delimiter else b for a, b in rows]
    lines = ["FRAP of cell 3, 12 May 2024", ""] * ("title" in above) + lines
    assert read(tmp_path, "\n".join(lines)) == TIMES
    lines.insert(-2, delimiter or "")
    for encoding in ("utf-8-sig", "utf-16"):
        assert read(tmp_path, "\r\n".join(["", *lines, "", ""]), encoding) == TIMES


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("0,1,2.5,4", [0, 1, 2.5, 4]),
        ("time;0;0,5;1", [0, 0.5, 1]),
        ("0\n1\n2\n", [0, 1, 2]),
        ("0,0\n0,5\n1,0\n", [0, 0.5, 1]),
        ("1,0\n2,5\n3,10\n", [0, 5, 10]),
        ("frame,t\n0,0\n1,2\n2,4\n", [0, 2, 4]),
        ("Time (s)\n0,0\n1,2\n2,4\n", [0, 1.2, 2.4]),
        ("frame,time\n1,0\n2,1\n3,2\n", [0, 1, 2]),
        ("Time [ms]\n0\n250\n500\n", [0, 0.25, 0.5]),
        ("mean,t_min\n7,0\n8,0.5\n9,1\n", [0, 30, 60]),
        ("file,exposure time,time (s)\na.tif,0.1,0\nb.tif,0.1,2\nc.tif,0.1,3\n", [0, 2, 3]),
        ("a1.tif\t0\na2.tif\t3\na3.tif\t5\n", [0, 3, 5]),
        ("# time\n0.0e+00\n1.5e+00\n3.0e+00\n", [0, 1.5, 3]),
        ("name,time\na,0\nb,2\nc,3\nTotal,5\n", [0, 2, 3]),
        ("Time (hh:mm:ss)\n00:00:01\n00:00:03\n", [1, 3]),
        ("Exposure 50 ms\nframe,time\n1,0\n2,2\n3,5\n", [0, 2, 5]),
        ("# Exposure (ms): 50\nwell,time\nh,0\nh,2\nh,5\n", [0, 2, 5]),
        ("# Bleach duration (ms): 200\n0\n2\n5\n", [0, 2, 5]),
        ("Bob's cell (H) in HeLa, 12/05/2024, exposure 50 ms\n0\n2\n5\n", [0, 2, 5]),
        ("frame,time,note\n1,0,bleach\n2,2,\n3,5\n4,6,moved\n", [0, 2, 5, 6]),
        ("frame,time\n,s\n1,0\n2,100\n3,200\n", [0, 100, 200]),
        ("0 s\n500 ms\n1 min\n", [0, 0.5, 60]),
        ("Time (min)\n0 \n1\n2\n", [0, 60, 120]),
        ("23:59:50\n00:00:05\n00:00:10.5\n", [86390, 86405, 86410.5]),
    ],
)
def test_other_layouts(tmp_path, text, times):
    assert np.allclose(read(tmp_path, text), times)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        *((head, "{1}") for head in ("Axis [ms]", "Time (ms):", "TimeMs", "t/ms", "Time, ms")),
        *((head, "{1}") for head in ("Zeit in ms", "Time (millisec)", "Time\nms", "Time\n(ms)")),
        ("frame,time (ms),note", "{},{},"),
        ("frame;time [ms];;", "{};{};;"),
        ("frame time (ms)", "{} {}"),
        ("frame,time,note\n,ms,", "{},{},"),
        ("frame,time\n#,[ms]", "{},{}"),
        ("Time [ms] (ROI 1)", "{1}"),
    ],
)
def test_a_unit_counts_wherever_it_stands(tmp_path, head, row):
    rows = [row.format(k + 1, 100 * k) for k in range(4)]
    assert read(tmp_path, "\n".join([head, *rows])) == pytest.approx([0, 0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("text", "phrase"),
    [
        ("time\n0\n2\n1\n", "Line 4: the times must rise"),
        ("time\n0\nsoon\n3\n4\n", "Line 3: expected a number"),
        ("frame,time\n1,0\n2,\n3,4\n4,5\n", "Line 3"),
        ("0,0\n1,2\n2,4\n", "one number or two"),
        ("0.1;5\n0.7;6.5\n0.9;8\n", "which column"),
        ("time (frames)\n0\n1\n2\n", "unit of time in .time .frames"),
        ("10:00:00\n10:61:00\n", "Line 2: '10:61:00' is an impossible clock time"),
        ("frame,time\n1,n/a\n2,1\n3,4\n", "Line 2: expected a number"),
        ("frame,time\n1,\n2,\n3,\n", "no times for them"),
        ("Dauer [Tage]\n0\n1\n2\n", "unit of time"),
        ("time_days\n0\n1\n2\n", "unit of time"),
        ("t (10 ms)\n0\n1\n2\n", "unit of time"),
        ("# Times in ms.\nframe,time\n1,0\n2,5\n3,20\n", "Line 1: the table may be in ms"),
        ("time,unit\n0,s\n30,s\n45,min\n", "Line 4: the table may be in min"),
        ("frame time ms\n1 0\n2 5\n3 20\n", "may be in ms"),
        ('"time_ms"\n"1" 0\n"2" 100\n', "may be in ms"),
        ("time\n#DIV/0!\n1\n2\n", "Line 2: expected a number"),
        ("no numbers here\n", "no times"),
    ],
)
def test_faulty_tables(tmp_path, text, phrase):
    with pytest.raises(InputError, match=rf"t\.csv: .*{phrase}"):
        read(tmp_path, text)

"""Signal files as loggers, spreadsheets and Fortran programs write them."""

import pytest

from vme_fenicsx import InputError
from vme_fenicsx.expressions.table_file import read_table


def read(tmp_path, text, column=None, over=None):
    (tmp_path / "load.csv").write_text(text)
    table = read_table(tmp_path / "load.csv", column, over)
    return table.times.tolist(), table.values.tolist()


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("Record,Elapsed time [s],load\n1,0,5\n2,0.5,7\n3,2,6\n", "load"),
        ("#,time_s,load\n1,0,5\n2,0.5,7\n3,2,6\n", "load"),
        ("n;T (°C);Zeit;load\n1;20;0;5\n2;21;0,5;7\n3;22;2;6\n", "load"),
        ("n,speed (m/s),x (s),load\n0,1,0,5\n1,2,0.5,7\n2,3,2,6\n", "load"),
        ("Time step,Total time,load\n1,0,5\n2,0.5,7\n3,2,6\n", "load"),
        ("load,Timestamp\n5,0\n7,0.5\n6,2\n", None),
        ("Shot 4,,\n,time,load\n,0,5\n,0.5,7\n,2,6\n", None),
        (";;0;;5\n;;0,5;;7\n;;2;;6\n", None),
        (" 0.0D+00  5.0D+00\n 5.0d-01  0.7D1\n 2.0D+00  6.0D+00\n", None),
        ("Time (s),load,Gauge (mm)\n0,5,25\n0.5,7,\n2,6\n", "load"),
        ("note\tt\tload\n\t0\t5\npeak\t0.5\t7\n\t2\t6\n", "load"),
        ("date,t,load\n2024-01-02 10:00,0,5\n2024-01-02 10:00,0.5,7\nlater,2,6\n", "load"),
        ("t,load,longer\n0,5,1\n0.5,7,2\n2,6,3\n,,4\n", "load"),
        ("t,load\n0,5\n0,5\n0.5,7\n2,6\n2.0,6\n", None),
        ('"Load\n(kN)","Time\n(s)"\n5,0\n7,0.5\n6,2\n', None),
        ("load,clock\n(kN),(s)\n5,0\n7,0.5\n6,2\n", None),
        ("load (kN)  time (s)\n5 0\n7 0.5\n6 2\n", None),
        ("Pressure time history\n0 5\n0.5 7\n2 6\n", None),
        ("Start time,10:15\nload,x (s)\n5,0\n7,0.5\n6,2\n", None),
        ("# load time\n5 0\n7 0.5\n6 2\n", None),
        ("#####\n## Shot 4, left\nt,v\n0,5\n#0.2,9\n0.5,7\n2,6\n", None),
    ],
)
def test_the_samples_are_found(tmp_path, text, column):
    assert read(tmp_path, text, column) == ([0, 0.5, 2], [5, 7, 6])


def test_over_names_the_times_where_the_titles_leave_a_choice(tmp_path):
    text = "Step time,Total time,load\n0,3,5\n1,4,7\n"
    with pytest.raises(InputError, match=r"'Step time', 'Total time'\. Name one with 'over'"):
        read(tmp_path, text, "load")
    assert read(tmp_path, text, "load", "total time") == ([3, 4], [5, 7])
    assert read(tmp_path, "load,Sample\n5,1\n7,2\n", over="Sample") == ([1, 2], [5, 7])
    with pytest.raises(InputError, match="Name one with 'column'"):
        read(tmp_path, text, over="Total time")
    with pytest.raises(InputError, match="the same column"):
        read(tmp_path, text, "load", "load")


def test_whole_seconds_are_not_taken_for_a_counter(tmp_path):
    for header in ("t,load,travel", "seconds,load,travel"):
        assert read(tmp_path, f"{header}\n0,5,1\n1,7,2\n", "load") == ([0, 1], [5, 7])


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("k,clock,load\n0,0,5\n1,0.5,7\n", "load", "any of the columns 'k', 'clock'. .* 'over'"),
        ("Sample No.,load\n1,5\n2,7\n", None, "count the rows"),
        ("Scan,Run time,load\n1,0,5\n2,0,7\n", "load", "line 3: the times must rise"),
        ("t,v\n0,0\n#####,1\n2,0\n", None, "line 3.*#####"),
        ("t v\n0 0\n#### ####\n2 0\n", None, "line 3.*####"),
        ("t,v\n#####,#####\n1,1\n2,0\n", None, "line 2: '#####' is not a time"),
        ("t,v\n0,0\n1,#####\n2,0\n", None, "line 3.*#####"),
        ("t,v\n0 s,0 N\n1,1\n2,0\n", None, "line 2: '0 s' is not a time.*without units"),
        ("0 s,0 N\n1,1\n2,0\n", None, "line 1: '0 s' is not a time"),
        ("t,v\n0s,0N\n1s,1N\n", None, "line 2: '0s' is not a time"),
        ("t,note,v\n0 s,start,0 m/s2\n1,a,1\n2,b,0\n", "v", "line 2: '0 s' is not a time"),
        ("x,time,v\n0,,1\n0.5,,2\n", "v", "line 2: expected 3 numbers"),
        ("t,v\n0,0\n0,1\n1,1\n", None, "line 3: the times must rise"),
        ("t,v\n0,0\n0,5,1\n1,1\n", "v", "line 3: expected 2 numbers"),
        ("t v w\n0 0 1\n1 2\n2 0 1\n", "v", "line 3: expected 3 numbers"),
        ("t,v\n,3\n1,1\n2,0\n", None, "line 2"),
    ],
)
def test_no_sample_is_dropped_or_misread(tmp_path, text, column, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, column)

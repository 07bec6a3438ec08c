import csv
import math
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kgdet import Choice, Optimizer
from kgdet.cli.table import read_table, write_table
from kgdet.records.outputs import Outcome
from kgdet.space.space import Space

SPACE = Space({"höhe": (0, 5000), "bolt": Choice([0.5, 8, "8,8"])})
POINTS, VALUES = [{"höhe": 1234.5, "bolt": 0.5}, {"höhe": 2.125, "bolt": "8,8"}], [[-1e-3], [7]]


@pytest.fixture
def read(tmp_path):
    def read(text, codec="utf-8"):
        (tmp_path / "old.csv").write_bytes(text.encode(codec))
        return read_table(tmp_path / "old.csv", SPACE, 0)

    return read


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        'höhe,bolt,y\n1234.5,0.5,-0.001\n2.125,"8,8",7',
        'höhe, bolt, y\r"1,234.5", .5, -1D-3\r2.125, "8,8", 7\r',
        "sep=;\r\nhöhe;bolt;y\r\n1234,5;0,5;-1,0E-03\r\n2,125;8,8;7\r\n;;\r\n",
        "Trials, 2025\n\n;Y ;note;Bolt;HÖHE\n;-0,001;ok;0,50;1.234,5\n\n;7;;8,8;2,125\n",
        "höhe\tbolt\ty\n1 234.5\t0.5\t-0.001\nhöhe\tbolt\ty\n2.125\t8,8\t7\n",
        'höhe;bolt;y;note\n1234,5;0,5;-0,001;"two\nlines"\n2,125;8,8;7',
        "%eval_id  höhe   bolt  y \n1   1234.5  0.5  -0.001 \n2   2.125   8,8  7\n",
        "# höhe bolt y\n1.2345e+03 5e-01 -1e-03\n# restart at 2\n2.125 8,8 7\n# end\n",
        '# höhe,bolt,y\n1234.5,0.5,-0.001\n# 9,8,1\n#end\n2.125,"8,8",7',
        '# höhe bolt y\n1234.5, 0.5, -0.001\n2.125, "8,8", 7',
        "# höhe, bolt, y\n1234.5 0.5 -0.001\n2.125 8,8 7",
        "```\n| höhe | bolt | y |\n|---|---|---|\n|1234.5|0.5|-0.001|\n|2.125|8,8|7|\n```\n",
        "%höhe bolt y\n1234.5\t0.5\t-0.001\n2.125 \t 8,8  7\n",
        "#\n## höhe\tbolt\ty\n1234.5\t0.5\t-0.001\n2.125\t8,8\t7\n",
        "# höhe bolt y\n1 1234.5 0.5 -0.001\n2 2.125 8,8 7\n",
        "run;höhe;bolt;y\n#1;1234,5;0,5;-0,001\n# 2;9;8;1\n#3;2,125;8,8;7\n",
        '"höhe" "bolt" "y"\n"4" 1234.5 0.5 -0.001\n"2" 2.125 "8,8" 7\n',
        '"höhe","bolt","y"\n"old",1234.5,0.5,-0.001\n"new",2.125,"8,8",7\n',
    ],
)
def test_data_reads_as_people_save_it(text, codec, read):
    assert read(text, codec) == (POINTS, VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('höhe,bolt,y\n"1,234",8,7', "line 2: '1,234' could be 1234 or 1.234"),
        ("höhe;bolt;y\n1.234;8;7", "line 2: '1.234' could be"),
        ("höhe;bolt;y\n1,5;8;7\n1.234;8;7", "line 3: '1.234' could be"),
        ("höhe,bolt,y\n1,5,8,7", "line 2 has 4 cells.*semicolons"),
        ("höhe,bolt,y\n1,8", "line 2 has 2 cells"),
        ("höhe bolt y time\n1 8 7", "line 2 has 3 cells, and the header has 4"),
        ("höhe bolt y\n1.5 8 8 7\n2.5 8 8 7", "line 2 has 4 cells.*every column a header"),
        ("höhe,bolt,y\r\n\r\n,,\r\r\n1,8,x", "line 5: y is 'x'"),
        ('höhe,bolt,y,note\n1,8,7,"thin\n2,8,6,\n', "line 2 has an unclosed quote"),
        ('höhe,bolt,y,note\n1,8,7,"thin\n2,8,6,"thick\n', "line 2 has an unclosed quote"),
        ("höhe,bolt,y\n1,8,7\n\n2,8,diverged", "line 4: y is 'diverged'"),
        ("höhe,bolt,y\n#DIV/0!,8,7\n1,8,7", "line 2: 'höhe'.*DIV"),
        ("höhe bolt y\n1 8 7\n***** 8 7", "line 3: 'höhe'"),
        ("höhe,bolt,y\n1,9,7", "line 2: 'bolt'"),
        ("höhe,bolt,mass\n1,8,7", r"lacks \['y'\]"),
        ("höhe,bolt,y,y\n1,8,7,6", "exactly one"),
        ("höhe,bolt,y\n", "no row"),
        ("PK\3\4\0\0", "not text"),
        ("höhe,bolt,y\n" + "1,8,7\n" * 10_001, "limit of 10,000"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_unclear_is_refused_with_its_cause(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("column", "message"),
    [("g1", "n_constraints is 0"), ("G2", "n_constraints is 0"), ("error", "write a word")],
)
def test_a_column_that_may_rule_a_row_out_is_refused(column, message, read):
    with pytest.raises(ValueError, match=message):
        read(f"höhe,bolt,y,{column}\n1,8,7,1")


def test_what_is_assumed_or_set_aside_is_said(read):
    with pytest.warns(UserWarning, match="'1,250' in the data is read as 1.25") as caught:
        assert read("höhe;bolt;y\n1,250;8;7,500")[1] == [[7.5]]
    assert len(caught) == 1
    assert math.isnan(read("höhe,bolt,y,error\n1,8,,crash\n2,8,#N/A,")[1][1][0])
    with pytest.warns(UserWarning, match=r"comment's mark.*\[3\]"):
        assert read("höhe,bolt,y\n1,8,7\n#2,8,6")[1] == [[7]]
    with pytest.warns(UserWarning, match="row's name"):
        assert read("höhe bolt y\n1 5 8 7\n2 6 8 9")[1] == [[7], [9]]


def test_an_error_makes_a_failure_whatever_the_result(read):
    rows = ["1,8,0,diverged", "2,8,oops,no licence", "3,8,,137", "4,8,5,OK", "5,8,6,NA", "6,8,7"]
    x0, y0 = read("\n".join(["höhe,bolt,y,Error", *rows]))
    result = Optimizer(SPACE.bounds, x0=x0, y0=y0).result()
    assert result.errors == ["diverged", "no licence", "137", None, None, None] and result.fun == 5


def test_an_option_that_looks_like_a_comment_is_read(tmp_path):
    (path := tmp_path / "old.csv").write_text("screw,y\n#4,1\n# old,2\n%,3\n")
    assert read_table(path, Space({"screw": Choice(["#4", "%"])}), 0)[1] == [[1], [3]]


@pytest.mark.parametrize("empty", ["\n", ",,\r\n", '"","",""\n', " \t\r"])
def test_empty_rows_take_no_memory(empty, read):
    padding = empty * (2_000_000 // len(empty))
    text = f"{padding}höhe,bolt,y\n{padding}1,8,7\n{padding}"
    tracemalloc.start()
    try:
        assert read(text)[1] == [[7]]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 101 * 2**20 + 3 * len(text)  # the first is reserved for reading, and untouched


TEXTS = st.text("=+-@'\"\t\r\n ,;1aé", max_size=4)


@given(
    st.sampled_from(["y", "error", "=a", "'-a", "g1", "a;b"]),
    st.lists(TEXTS, min_size=1, max_size=6, unique=True),
    st.floats(-1e9, 1e9),
)
def test_an_export_runs_no_formula_and_reads_back_the_same(tmp_path_factory, name, options, value):
    bounds = {name: Choice(options), "size": (-1e9, 1e9)}
    points = [{name: option, "size": value} for option in options] + [{name: options[0], "size": 1}]
    optimizer = Optimizer(bounds, n_constraints=1)
    for x in points[:-1]:
        optimizer.tell(x, (value, -1.125))
    optimizer.tell(points[-1], None, error="=HYPERLINK(1)")
    write_table(path := tmp_path_factory.getbasetemp() / "out.csv", optimizer.result())

    with path.open(newline="", encoding="utf-8") as file:
        cells = [cell for row in csv.reader(file, quoting=csv.QUOTE_NONNUMERIC) for cell in row]
    assert not any(c.lstrip().startswith(tuple("=+-@")) for c in cells if isinstance(c, str))
    again, (*values, failure) = read_table(path, Space(bounds), 1)
    assert again == points and values == [[value, -1.125]] * len(options)
    assert failure == Outcome(None, "=HYPERLINK(1)")

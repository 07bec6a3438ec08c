import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kgdet.records.numeric_table import NumericTables

GAIN = [1500, -2.25, 0.125]


@pytest.mark.parametrize(
    "text",
    [
        "f gain\n1 1500\n2 -2.25\n3 0.125",
        "\ufeff# f gain\r\n1 1.5D+03\r\n# restart at 2\r\n\r\n2 -2.25d0\r\n3 .125\r\n",
        "Run 7\n3\n\n  f    gain\n Hz      dB\n ---  ---\n1 1500\n2 -2.25\n3 0.125\nTotal 9\n",
        "3 2\nf gain\n1 1500\n2 -2.25\n3 0.125\n\n3 rows written",
        "f gain\n1 1500\nStep reduced\n2 -2.25\nWarning at step 2\n3 0.125\ndone in 5 s",
        "Freq (Hz)   Gain (dB)\n1.0E+00 1.5E+03\n2.0E+00-2.25E+00\n3.0E+00 1.25E-01\n",
        "f [Hz] gain [dB]\n1 1500\n2 -2.25\n3 0.125",
        'Trial,2,\n"f, Hz",gain,note\n1,"1,500.0",ok\n,,\n2,-2.25,\n3, 0.125,"a, b"\n',
        "sep=;\nf;Gain\n1,5;1.500,0\n2,5;-2,25\n3,5;0,125\n;\n",
        "f\tgain\tx\n1,5\t1500\t\n2,5\t-2,25\t1\n\t0,125\t2\n",
        "| f | gain |\n|---|---|\n| 1 | 1500 |\n| 2 | -2.25 |\n| 3 | 0.125 |\n",
        "Case 2\nnode gain\nN1 1500\nN2 -2.25\nN3 0.125\n",
        "when,gain\n2025-01-02 10:00,1500\n2025-01-02 11:00,-2.25\n2025-01-02 12:00,0.125\n",
        'TITLE = "a 1"\nVARIABLES = "f", "gain"\nZONE I=3\n1 1500\n2 -2.25\n3 0.125\n',
        "f gain\n1 1500\n2 -2.25\n\fPage 2\nf gain\n3 0.125\n",
        "step 1 residual 0.1\n" * 40 + "f gain\n***** 1500\n2 -2.25\n3 0.125\n",
    ],
)
def test_a_column_is_found_by_its_header_and_by_its_number(text):
    tables = NumericTables(text)
    assert tables.column("gain").tolist() == tables.column(2).tolist() == GAIN


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.lists(st.lists(st.floats(-1e30, 1e30), min_size=3, max_size=3), min_size=2, max_size=5),
    st.sampled_from([" ", "   ", "\t", " \t", ",", ", ", ";", "; ", "|", " | "]),
    st.sampled_from(["{!r}", "{:.17e}", "{:25.16E}", "{:+.17g}"]),
    st.sampled_from(["", "# made on 1 May\n", "Results\n\n", "% 1 2 3\n", "Mesh 4 of 5\n"]),
    st.sampled_from(["\n", "\r\n", "\r", " \n\n"]),
)
def test_any_usual_layout_reads_back(rows, delimiter, form, title, ending):
    text = title + "".join(delimiter.join(map(form.format, row)) + ending for row in rows)
    assert np.transpose(NumericTables(text).columns(1, 2, 3)).tolist() == rows


def test_an_empty_cell_is_nan():
    found = NumericTables("a,b\n1,\n2,#N/A\n3,nan\n4,5").column("b")
    np.testing.assert_equal(found, [np.nan, np.nan, np.nan, 5])


def test_lone_commas_are_read_with_a_warning_unless_a_header_shows_what_they_are():
    assert NumericTables("a,b\n1,5\n2,25").column(1).tolist() == [1, 2]
    with pytest.warns(UserWarning, match="one number"):
        assert NumericTables("dB\n1,5\n2,25").column("dB").tolist() == [1.5, 2.25]
    with pytest.warns(UserWarning, match="two numbers"):
        assert NumericTables("1,5\n2,25").column(2).tolist() == [5, 25]


@pytest.mark.parametrize(
    ("text", "key", "message"),
    [
        ("no results", 1, "no table"),
        ("1 2\n3 4", 3, "no column 3: give 1 to 2"),
        ("1 2\n3 4", 0, "no column 0"),
        ("f gain\n1 2", "phase", r"headers are \['f', 'gain'\]"),
        ("1 2\n3 *****\n5 6", 2, r"line 2 has '\*+'"),
        ("a,b\n#DIV/0!,1\n2,3\n4,5", "a", "line 2 has '#DIV/0!'"),
        ("1 2\n3 diverged", 2, "line 2 has 'diverged'"),
        ("1 2 3\n4 5 6\n7 8", 2, "line 3 is unlike"),
        ("1 2 3\n4 5\n7 8 9\n1 2 3", 2, "line 2 is unlike"),
        ("1 2\n1 2\nfailed 4\n5 6", 2, "line 3 is unlike"),
        ("node s\nA 1\nB failed\nC 3", "s", "line 3 is unlike"),
        ("node s\nA 1\nB 2 4\nC 3", "s", "line 3 is unlike"),
        ("t a\n1 2\n3 4\n\nt b\n1 5\n3 6", 2, r"lines \[2, 6\].*header"),
        ("a a\n1 2\n3 4", "a", r"columns \[1, 2\]"),
        ("1.234;2\n2.345;3", 1, "could be"),
    ],
)
def test_what_is_unclear_is_refused(text, key, message):
    with pytest.raises(ValueError, match=message):
        NumericTables(text).column(key)


DECK = """RC filter 2
V1 in 0 ac 1
R1 in out 1k
C1 out 0 1u
.control
ac dec 30 10 1k
wrdata bare.txt vdb(out) v(out)
print vdb(out) vp(out) vm(out) vr(out) vi(out) > wide.txt
print v(out)
set wr_vecnames
wrdata named.txt vm(out) vdb(out)
quit
.endc
.end
"""


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_ngspices_tables_give_the_filters_known_response(tmp_path):
    (tmp_path / "rc.cir").write_text(DECK)
    with (tmp_path / "log.txt").open("w") as log:
        subprocess.run(["ngspice", "-b", "rc.cir"], cwd=tmp_path, stdout=log, check=True)
    f = np.geomspace(10, 1e3, 61)
    v = 1 / (1 + 2j * np.pi * f * 1e-3)
    decibels = 20 * np.log10(abs(v))
    for name, columns in {
        "bare": {1: f, 2: decibels, 5: v.imag},
        "named": {"frequency": f, "VDB(out)": decibels},
        "wide": {"frequency": f, "vdb(out)": decibels, "vr(out)": v.real, "vi(out)": v.imag},
        "log": {"frequency": f, 3: v.real, 4: v.imag},
    }.items():
        tables = NumericTables((tmp_path / f"{name}.txt").read_text())
        for key, expected in columns.items():
            np.testing.assert_allclose(tables.column(key), expected, rtol=1e-5)
    with pytest.raises(ValueError, match=r"columns \[3, 4\]"):
        tables.column("v(out)")

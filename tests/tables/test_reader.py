import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kgdet import Command
from kgdet.tables.reader import TableReader

GAIN = [1500, -2.25, 0.125]


def column(text, key, **which):
    return TableReader(text).columns(key, **which)[0].tolist()


@pytest.mark.parametrize(
    "text",
    [
        "f gain\n1 1500\n2 -2.25\n3 0.125",
        "\ufeff# f gain\r\n1 1.5D+03\r\n# restart at 2\r\n\r\n2 -2.25d0\r\n3 .125\r\n",
        "Run 7\n3\n\n  f    gain\n Hz      dB\n ---  ---\n1 1500\n2 -2.25\n3 0.125\nTotal 9\n",
        "f gain\n1 1500\n2 -2.25\n3 0.125\n\n3 rows written",
        "f gain\n1 1500\nStep reduced\n2 -2.25\nWarning: the solver cut step 2\n3 0.125\n"
        "done in 5 s",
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
    assert column(text, "gain") == column(text, 2) == GAIN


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
    assert np.transpose(TableReader(text).columns(1, 2, 3, skip=0)).tolist() == rows


def test_an_empty_cell_is_nan():
    found = column("a,b\n1,\n2,#N/A\n3,nan\n4,5", "b")
    np.testing.assert_equal(found, [np.nan, np.nan, np.nan, 5])


STEPS = "step 1\nnode u\n1 0.1\n2 0.2\n\nstep 2\nnode u\n1 0.3\n2 0.4"
SCOPE = "Length,3,,0.1,5\nSource,CH1,,0.2,6\nInterval,1e-1,,0.3,7\n,,,0.4,8\n,,,0.5,9\n"


@pytest.mark.parametrize(
    ("text", "key", "which", "expected"),
    [
        ("a,b\n1,5\n2,25", 1, {}, [1, 2]),
        ("1,5\n2,25", 2, {}, [5, 25]),
        ("Gain (dB)\n1,5\n2,25", 1, {}, [1.5, 2.25]),
        ("dB\n1,5\n2\n2,25", "dB", {}, [1.5, 2, 2.25]),
        ("part stress\nweb 10\nrib 30\ntop plate 900", "stress", {}, [10, 30, 900]),
        ("part stress\n\nweb 10\n\nrib 30\n", 2, {}, [10, 30]),
        ("part stress\nweb 10", "stress", {}, [10]),
        ("freq gain\nDC 40\n10 39\n100 30", 2, {}, [40, 39, 30]),
        ("freq,gain\nDC,40\n10,39\nTotal,79", "gain", {}, [40, 39]),
        (SCOPE, 5, {}, [5, 6, 7, 8, 9]),
        (STEPS, "u", {"table": -1}, [0.3, 0.4]),
        (STEPS, 2, {"table": 1}, [0.1, 0.2]),
        (STEPS.replace("\n\n", "\n"), "u", {"table": 1}, [0.1, 0.2]),
        (
            STEPS.replace("node u\n", "").replace("\n\n", "\n"),
            2,
            {"table": 2, "skip": 0},
            [0.3, 0.4],
        ),
        (STEPS, 2, {"after": 6}, [0.3, 0.4]),
        ("1 0.1\n2 0.2\n\n1 0.3\n2 0.4", 2, {"table": 2}, [0.3, 0.4]),
        ("t v\n1 0.5\n2 0.7\n\nelapsed time and iterations:\n12.5 340", "v", {}, [0.5, 0.7]),
        ("3 2\nf v\n1 0.5\n2 0.7", "v", {}, [0.5, 0.7]),
        ("3\n0.5\n0.7\n0.9", 1, {"skip": 1}, [0.5, 0.7, 0.9]),
        ("3\n0.5\n0.7\n0.9", 1, {"skip": 0}, [3, 0.5, 0.7, 0.9]),
        ("2\n1 0.5\n2 0.7", 2, {"skip": 1}, [0.5, 0.7]),
        ("0,1\n0.1,0.5\n0.2,0.7", 2, {"skip": 1}, [0.5, 0.7]),
        ("1 ((1.0 2.0 3.0) (0.1 0.2 0.3))\n2 ((4 5 6) (0.4 0.5 0.6))", 6, {}, [0.2, 0.5]),
        ("Freq.\tV(out)\n1e2\t(-1.0dB,-5.0°)\n1e3\t(-3.0dB,-45°)", 3, {}, [-5, -45]),
        ("Freq.\tV(out)\n1e2\t(-1.0dB,-5.0°)\n1e3\t(-3.0dB,-45°)", "Freq.", {}, [100, 1000]),
        ('"t" "v"\n"1" 0.1 0.5\n"2" 0.2 0.7', "v", {}, [0.5, 0.7]),
        ("     t    v\n0  0.1  0.5\n1  0.2  0.7", "v", {}, [0.5, 0.7]),
        ("12.345\n13.456", 1, {}, [12.345, 13.456]),
        ("*********\nnode u\n*********\n1 0.5\n2 0.7\n*********", "u", {}, [0.5, 0.7]),
        ("nodes: 45\nelements: 30\n\n1 0.5\n2 0.7\nElapsed time: 1 min 3 s", 2, {}, [0.5, 0.7]),
        ('t;v;note\n1;0,5;"two\nlines"\n2;0,7;', "v", {}, [0.5, 0.7]),
    ],
)
def test_an_odd_table_is_read_whole(text, key, which, expected):
    assert column(text, key, **which) == expected


@pytest.mark.parametrize(
    ("text", "key", "message"),
    [
        ("no results", 1, "no table"),
        ("1 2\n3 4", 3, "no column 3: give 1 to 2"),
        ("f gain\n1 2", "phase", r"headers are \['f', 'gain'\]"),
        ("1 2\n3 *****\n5 6", 2, r"line 2 is '3 \*+'"),
        ("node stress\n1 10.0\n2 20.0\n3**********", 2, r"line 4 is '3\*+'"),
        ("node stress\n1 10.0\n2**********\n3 20.0", "stress", r"line 3 is '2\*+'"),
        ("node stress\n1**********\n2 10.0\n3 20.0", "stress", r"line 2 is '1\*+'"),
        ("1.5\n*****\n2.5", 1, r"line 2 is '\*+'"),
        ("a,b\n#DIV/0!,1\n2,3\n4,5", "a", "line 2 is '#DIV/0!"),
        ("1 2\n3 diverged", 2, "line 2 is '3 diverged'"),
        ("1 2 3\n4 5 6\n7 8", 2, "line 3 is '7 8'"),
        ("1 2 3\n4 5\n7 8 9\n1 2 3", 2, "line 2 is '4 5'"),
        ("f gain\n1 2\nWarning at step 2\n5 6", 2, "line 3 is 'Warning"),
        ("node s\nA 1\nB failed\nC 3", "s", "line 3 is 'B failed'"),
        ("node s\nA failed\nB 1\nC 3", "s", "line 2 is 'A failed'"),
        ("node s\nA 1\nB 2 4\nC 3", "s", "line 3 is 'B 2 4'"),
        ("t a\n1 2\n3 4\n\nt b\n1 5\n3 6", 2, r"line 2 \('t a'\), line 6 \('t b'\)"),
        (STEPS, "u", r"line 3 \('step 1'\), line 8 \('step 2'\).*table = 1.*after"),
        ("t v\n1 0.5\n\nStep reduced a little\n\n2 0.7\n3 0.9", "v", "may go on at line 6"),
        ("3\n0.5\n0.7\n0.9", 1, "count of the rows.*skip"),
        ("0,1\n0.1,0.5\n0.2,0.7", 2, "header of numbers.*skip"),
        ("Case 2\n1 0.5\n2 0.7", 2, "title.*skip"),
        ("1,5\n2,25", 1, "one number or two"),
        (
            "# GHz S MA R 50\n" + ("1" + " 0.5" * 8 + "\n" + (" 0.5" * 8 + "\n") * 3) * 2,
            2,
            "wrap.*pattern",
        ),
        ("a a\n1 2\n3 4", "a", r"columns \[1, 2\]"),
        ("1.234;2\n2.345;3", 1, "could be"),
    ],
)
def test_what_is_unclear_is_refused(text, key, message):
    with pytest.raises(ValueError, match=message):
        column(text, key)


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
        text = (tmp_path / f"{name}.txt").read_text()
        for key, expected in columns.items():
            np.testing.assert_allclose(column(text, key), expected, rtol=1e-5)
    with pytest.raises(ValueError, match=r"columns \[3, 4\]"):
        column(text, "v(out)")


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_pages_of_ngspices_print_are_one_table(tmp_path):
    deck = DECK.partition(".control")[0] + ".ac dec 80 10 1k\n.print ac vdb(out)\n.end\n"
    (tmp_path / "rc.cir").write_text(deck)
    text = subprocess.check_output(["ngspice", "-b", "rc.cir"], cwd=tmp_path, text=True)
    gain = -10 * np.log10(1 + (2e-3 * np.pi * np.geomspace(10, 1e3, 161)) ** 2)
    assert text.count("Index") > 2
    for key in ("vdb(out)", 3):
        np.testing.assert_allclose(column(text, key), gain, rtol=1e-5)


BAR = """*NODE, NSET=ALL
1, 0, 0, 0
2, 100, 0, 0
3, 200, 0, 0
*ELEMENT, TYPE=T3D2, ELSET=BAR
1, 1, 2
2, 2, 3
*MATERIAL, NAME=STEEL
*ELASTIC
200000, 0
*SOLID SECTION, ELSET=BAR, MATERIAL=STEEL
{{area}}
*BOUNDARY
1, 1, 1
ALL, 2, 3
""" + "".join(
    f"*STEP\n*STATIC\n*CLOAD\n3, 1, {load}\n*NODE PRINT, NSET=ALL\nU, RF\n*END STEP\n"
    for load in (1000, 3000)
)


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_calculixs_displacements_and_forces_of_two_steps_stay_apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bar.inp").write_text(BAR)

    def read(**which):
        outputs = {"x": {"file": "bar.dat", "column": 2, **which}}
        return Command(["ccx", "bar"], templates=["bar.inp"], outputs=outputs)({"area": 10.0})["x"]

    stretch = np.array([0, 100, 200]) / (200000 * 10)
    np.testing.assert_allclose(read(table=1), 1000 * stretch, atol=1e-9)
    np.testing.assert_allclose(read(after="displacements"), 3000 * stretch, atol=1e-9)
    np.testing.assert_allclose(read(after="forces"), [-3000, 0, 3000], atol=1e-3)
    assert read(table=-1, reduce="max") == pytest.approx(3000)
    with pytest.raises(RuntimeError, match=r"4 tables.*displacements.*forces.*table = 1.*after"):
        read()


@pytest.mark.parametrize("rows", ["1,2.5\n2,(4.5)\n3,1.5", "1,(2.5)\n2,(4.5)\n3,1.5"])
def test_an_accountants_negative_is_not_read_as_positive(rows):
    with pytest.raises(ValueError, match="minus sign"):
        TableReader(f"t,v\n{rows}").columns("v")

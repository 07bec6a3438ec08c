"""What `status` and the HTML report say to a reviewer."""

import json
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest

from kgdet import load

ODD = "<script>document.title='hacked'</script> & <b>"
STUDY = """\
budget = 16
seed = 0
objective = "mass"
constraints = ["field <= 9", "strength >= 3"]

[variables]
width = { low = 1, high = 5 }
"<i>rib</i>" = { low = 1, high = 2 }

[simulator]
args = ["awk", "-v", "w={{width}}", "-v", "r={{<i>rib</i>}}", "-f", "solve.awk"]
files = ["solve.awk"]

[outputs]
mass = { pattern = 'mass (\\S+)' }
strength = { pattern = 'strength (\\S+)' }
field = { pattern = 'field (\\S+)', all = true }
"""
SOLVER = f"""BEGIN {{
  if (w > 4) {{ print "{ODD}", w > "/dev/stderr"; exit 1 }}
  printf "mass %.12g strength %.12g field 1 field %.12g field 2\\n", 2 * w + r, w, w + 1
}}"""


class Page(HTMLParser):
    """Its text, its tags, and the cells of each table by its id."""

    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.tables, self._cells = "", [], {}, None
        self.feed(path.read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        if tag == "table":
            self._rows = self.tables[dict(attrs)["id"]] = []
        elif tag == "tr":
            self._rows.append([])
        elif tag == "td":
            self._cells = self._rows[-1]
            self._cells.append("")

    def handle_endtag(self, tag):
        if tag == "td":
            self._cells[-1], self._cells = " ".join(self._cells[-1].split()), None

    def handle_data(self, data):
        self.text += data
        if self._cells is not None:
            self._cells[-1] += data


@pytest.fixture
def reported(tmp_path, kgdet):
    def run(*changes, study=STUDY, solver=SOLVER):
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in study
            study = study.replace(old, new)
        (tmp_path / "solve.awk").write_text(solver)
        (path := tmp_path / "beam.toml").write_text(study)
        kgdet("run", path)
        assert kgdet("report", path, tmp_path / "out.html")[0] == 0
        return path, Page(tmp_path / "out.html")

    return run


def test_the_page_and_the_status_have_the_design_its_margins_and_its_failures(reported, kgdet):
    path, page = reported()
    result, status = (
        load(path.with_suffix(".jsonl")),
        json.loads(kgdet("status", path, "--json")[1]),
    )
    assert status["budget"] == 16 and status["margins"] == result.margins
    assert json.loads(Path(status["folder"], "point.json").read_text()) == result.x
    out = kgdet("status", path)[1]
    assert "budget:   16" in out and "field <= 9 (element 1): 5 left\n" in out
    assert re.search(r"strength >= 3: \S+ left; it governs, at a price of 2\n", out)

    name, value, *bounds = page.tables["design"][2]
    assert (name, bounds) == ("<i>rib</i>", ["1", "", "2", "at its bound"])
    assert float(value) == pytest.approx(result.x[name])
    assert page.tables["margins"][1] == ["field <= 9", "5", "element 1", "0", ""]
    assert page.tables["margins"][2][3:] == ["2", "governs"]
    (_, (count, cause, folders)) = page.tables["failures"]
    assert int(count) == status["failures"] > 0 and ODD in cause and folders.startswith("runs/00")
    assert not {tag for tag, _ in page.tags} & {"script", "i", "b", "link"}
    assert all(each["src"].startswith("data:image/png") for tag, each in page.tags if tag == "img")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_it_within_a_laptops_width_and_prints_it(reported, tmp_path):
    reported()

    def chromium(*args):
        options = ["--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path}/own"]
        options += [
            "--disable-background-networking",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND",
        ]
        return subprocess.run(
            ["chromium", *options, *args], capture_output=True, text=True, timeout=100
        ).stdout

    # A frame round the page measures it, since the page itself allows no script.
    (tmp_path / "frame.html").write_text(
        "<iframe src=out.html width=1280 onload='const d = this.contentDocument;"
        "document.body.textContent = JSON.stringify([d.title, d.documentElement.scrollWidth,"
        "[...d.images].map(each => each.naturalWidth)])'></iframe>"
    )
    shown = chromium(
        "--allow-file-access-from-files", "--dump-dom", (tmp_path / "frame.html").as_uri()
    )
    title, width, pictures = json.loads(re.search(r"<body>(.*)</body>", shown, re.S)[1])
    assert title.startswith("beam.toml: Smallest value") and width <= 1280
    assert len(pictures) >= 3 and all(pictures)
    chromium(f"--print-to-pdf={tmp_path}/out.pdf", (tmp_path / "out.html").as_uri())
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "out.pdf").read_bytes())) <= 4


@pytest.mark.filterwarnings("default::UserWarning")
def test_a_study_with_no_answer_gets_a_page_that_says_why(reported, tmp_path):
    page = reported(">= 3", ">= 30", "= 16", "= 6")[1]
    assert "No feasible point" in page.text and page.tables["margins"][2][-2:] == [
        "not known",
        "broken",
    ]
    (tmp_path / "beam.jsonl").unlink()
    page = reported("= 16", "= 3", solver='BEGIN { print "no licence"; exit 1 }')[1]
    assert "No evaluation has succeeded" in page.text and [*page.tables] == ["failures"]


def test_a_front_has_its_rows_and_folders(reported):
    path, page = reported('"mass"', '["mass", "-strength"]', "= 16", "= 12")
    result = load(path.with_suffix(".jsonl"))
    assert [(int(row[0]), row[-1]) for row in page.tables["front"][1:]] == [
        (i, f"runs/{i + 1:04d}") for i in result.pareto
    ]


def test_cases_and_a_reliability_have_their_sections(reported):
    changes = "seed", "cases = {p = {load = 2}, q = {load = 3}}\nseed", ">= 3", ">= load"
    page = reported(*changes, "high = 5", "high = 4, scatter = 0.02", "= 16", "= 20")[1]
    assert [row[0] for row in page.tables["cases"][1:]] == ["p", "q"]
    assert "The study asks for 95.00%" in page.text and page.tables["margins"][2][2] == "case q"


def test_a_calibration_shows_its_intervals_and_what_is_undetermined(reported, kgdet):
    solver = 'BEGIN { for (i = 1; i < 9; i++) printf "field %.12g\\n", w - 2 + 0.1 * sin(9 * i) }'
    changes = (
        '"mass"',
        '"sum(field**2)"\nuncertainty = true',
        '["field <= 9", "strength >= 3"]',
        "[]",
    )
    path, page = reported(*changes, solver=solver)
    assert [row[-1] for row in page.tables["intervals"][1:]] == ["", "undetermined"]
    assert "The calibration" in [each["alt"] for tag, each in page.tags if tag == "img"]
    found = json.loads(kgdet("status", path, "--json")[1])["uncertainty"]
    assert found["undetermined"] == ["<i>rib</i>"] and found["intervals"]["width"][0] < 2
    assert "95% intervals" in kgdet("status", path)[1]

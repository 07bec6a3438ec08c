import pytest

from kgdet import Choice, DakotaDriver, Integer, Real, Stop
from kgdet.cli.study import read_study

PATTERNS = "patterns = ['mass = (\\S+)']"


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le"])
def test_the_tables_are_the_arguments_of_the_classes(study, codec):
    changes = ["high = 5", "high = 5, step = 0.5", '"=brass"]', '"Grauguß"], ordered = true']
    changes += [PATTERNS, "[stop]\npatience = 3", "seed", 'input_constraints = ["ribs <= 3"]\nseed']
    read = read_study(study(*changes, "\n", "\r\n", codec=codec))
    assert read.problem.space.bounds == {
        "width": Real(1, 5, step=0.5),
        "ribs": Integer(1, 4),
        "metal": Choice(["steel", "Grauguß"], ordered=True),
    }
    assert [*read.problem.space.input_constraints] == ["ribs <= 3"]
    assert read.arguments == {"budget": 4, "seed": 1, "stop": Stop(patience=3), "x0": [], "y0": []}


def test_dots_in_texts_and_comments_are_no_key(study):
    dots = "a." * 100
    path = study('"steel"', f'"{dots}", """\n{dots}b"""', "seed = 1", f"seed = 1 # {dots}")
    assert read_study(path).problem.space.bounds["metal"].levels == 3


@pytest.mark.parametrize("place", ["seed = 1", PATTERNS])
def test_a_dakota_driver_needs_its_constraints_counted_once(study, place):
    changes = [place, "n_constraints = 2\n" + place, PATTERNS, "", "templates", "files"]
    read = read_study(study(*changes, "args", 'interface = "dakota"\nargs'))
    assert type(read.program) is DakotaDriver
    assert read.program.n_constraints == read.problem.n_constraints == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budjet", "'budjet' is unknown here: did you mean 'budget'?"),
        ("high = 5", "hihg = 5", "width: the key 'hihg' is unknown here: did you mean 'high'?"),
        ("templates", "template", "did you mean 'templates'?"),
        ("args", "workers = 2\nargs", "move it to the top"),
        ("seed", "timeout", "move it to [simulator]"),
        ("seed = 1", "minimize = true", "leave it out"),
        ("budget = 4", "", "budget is missing"),
        (", high = 5", "", "width: high is missing"),
        ("{ low = 1, high = 5 }", "[1, 5]", "give { low"),
        ("budget = 4", "budget = 4.5", "budget is 4.5"),
        ("seed = 1", 'maximize = "false"', "give true or false"),
        ("high = 5", "high = 0", "swap them"),
        ("high = 5", "high = 5,5", "line 5"),
        ("(\\S+)']", "(\\S+)'", "line 12"),
        ("'mass = (\\S+)'", '"mass = (\\S+)"', "single quotes"),
        ("seed = 1", "seed = " + "[" * 5000, "nested too deeply"),
        ("seed = 1", "#" * (1 << 20), "limit of 1 MB"),
        ("seed", "a." * 40_000 + "a", "nested too deeply"),
        ("[variables]", "[" + "'a' . \"b\"." * 9000 + "a]", "nested too deeply"),
        ("seed = 1", "seed = '''\n'''\nx = {" + "a." * 40_000 + "a = 1}", "nested too deeply"),
        ("templates", "exit_codes = [0.5]\ntemplates", "exit_codes is [0.5]"),
        ("width", "widths", "{{width}} in deck is no variable: did you mean 'widths'?"),
        ('"cat"', '"cat", "{{metal:.2f}}"', "cannot format 'steel'"),
        ('"cat"', '"no-such-solver"', "'no-such-solver' is not in"),
        ('["deck"]', '["dek"]', "dek, which does not exist"),
        ("(\\S+)", "\\S+", "has 0 groups"),
        ("seed", "n_constraints", "patterns has 1, and n_constraints is 1"),
        ("args", 'interface = "dacota"\nargs', "did you mean 'dakota'?"),
        ("seed = 1", 'input_constraints = ["depth <= 1"]', "depth"),
        ("seed = 1", 'data = "old.csv"', "old.csv"),
        (PATTERNS, "[stop]\npatiense = 3", "did you mean 'patience'?"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_one_line_and_costs_nothing(old, new, message, study, kgdet, tmp_path):
    status, out, err = kgdet("run", study(old, new))
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["beam.toml", "deck"]

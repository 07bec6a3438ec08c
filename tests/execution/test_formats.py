import pickle

import pytest

from kgdet import Choice, Command, Integer, Real, load, minimize


@pytest.fixture
def run(tmp_path):
    def once(variable, placeholders):
        f = Command(["sh", "-c", "echo 1", placeholders], folder=tmp_path / "runs")
        return minimize(f, {"k": variable}, 1)

    return once


@pytest.mark.parametrize(
    ("variable", "holder"),
    [
        (Real(1e-7, 4e-5), "{{k:10.4f}}"),
        (Real(-1e-3, 1e-3), "{{k:.2f}}"),
        (Integer(1001, 1009), "{{k:.1e}}"),
        (Choice(["steel", "stone"]), "{{k:.2}}"),
    ],
)
def test_a_format_that_writes_one_value_for_all_is_refused(variable, holder, run, tmp_path):
    with pytest.raises(ValueError, match="for every value of 'k'"):
        run(variable, holder)
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("variable", "holder", "message"),
    [
        (Real(1e-7, 4e-5), "{{k}} {{k:.4f}}", "for every value"),
        (Real(0.12, 0.18), "{{k:.1f}}", "no value that is within the bounds"),
        (Real(0, 1, step=0.01), "{{k:.1f}}", "only 11 of its values"),
        (Real(100, 200, step=0.125), "{{k:.2f}}", "writes 100.125 as 100.12"),
        (Real(1000, 2000), "{{k:8.4f}}{{k:8.4f}}", "overflow the width"),
        (Real(1e-7, 1, log=True), "{{k:.4f}}", "writes 1e-07 as 0"),
        (Real(0, 1, step=0.25), "{{k:.1f}}", "writes 0.25 as 0.2"),
        (Real(1e-7, 1e-7), "{{k:.4f}}", "writes 1e-07 as 0"),
        (Real(0, 20_000), "{{k:8.3f}}", "overflow the width"),
        (Real(-1000, 1), "{{k:>8.3f}}", "overflow the width"),
        (Real(0, 1), "{{k:12}}", "overflow the width"),
        (Choice(["air", "ferrite"]), "{{k:<4}}", "'ferrite' has 7"),
    ],
)
def test_a_format_that_changes_the_point_is_refused(variable, holder, message, run, tmp_path):
    with pytest.raises(ValueError, match=message):
        run(variable, holder)
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("variable", "holder"),
    [
        (Real(0, 1), "{{k:5.3f}}"),
        (Real(0, 9999), "{{k:8.3f}}"),
        (Real(1e-7, 4e-5, log=True), "{{k:10.4e}}"),
        (Real(0.5, 3, step=0.1), "{{k:.1f}}"),
        (Integer(1, 15), "{{k:.0f}} {{k:02d}}"),
        (Integer(1, 10**9), "{{k:10d}}"),
        (Choice([0.5, 2]), "{{k:g}}"),
        (Choice([1 / 3, 2]), "{{k:10.4e}}"),
    ],
)
def test_a_format_that_suits_its_variable_is_taken(variable, holder, run):
    assert run(variable, holder).success


def solve(formula, holders, bounds, budget, folder, **options):
    """Return a run whose program works on what it is given, and the values that it was given."""
    names = "; ".join(f"{name} = {holder}" for name, holder in zip(bounds, holders, strict=True))
    line = (
        f'BEGIN {{ {names}; print {", ".join(bounds)} > "got"; OFMT = "%.17g"; print {formula} }}'
    )
    f = Command(["awk", "-v", "OFMT=%.17g", line], folder=folder)
    result = minimize(f, bounds, budget, **options)
    got = [[*map(float, path.read_text().split())] for path in sorted(folder.glob("*/got"))]
    return result, got


def test_the_point_is_the_one_that_is_written_and_no_deck_is_run_twice(tmp_path):
    result, got = solve("(w - 0.0032)^2", ["{{w:.3f}}"], {"w": (0.0004, 0.0056)}, 14, tmp_path)
    assert got == [[x["w"]] for x in result.X] and result.x == {"w": 0.003}
    assert sorted(got) == [[0.001], [0.002], [0.003], [0.004], [0.005]]
    assert "used up" in result.message


@pytest.mark.parametrize("spec", [".3f", ".2e", ".4g"])
def test_so_is_it_for_any_format_and_for_x0(spec, tmp_path):
    bounds, holders = (
        {"w": (1, 5), "t": Real(0.2, 90, log=True)},
        [f"{{{{w:{spec}}}}}", "{{t:.2e}}"],
    )
    result, got = solve("w + t", holders, bounds, 12, tmp_path, x0=[{"w": 2.00001, "t": 1.2345}])
    assert got == [[*x.values()] for x in result.X] and got[0] == [2, 1.23]
    assert len({*map(tuple, got)}) == 12


def test_the_optimum_on_a_limit_is_rounded_to_its_feasible_side(tmp_path):
    options = {"n_constraints": 1, "seed": 0}
    result, _ = solve("w, 2000 / w^2 - 250", ["{{w:.2f}}"], {"w": (1, 5)}, 16, tmp_path, **options)
    assert result.x == {"w": 2.83}


@pytest.mark.parametrize(
    "rule", ["a + b + c == 1", "a + 0.37 * b == 0.5123", "a + b + c >= 0.5049"]
)
def test_rounding_keeps_to_the_rules(rule, tmp_path):
    bounds, journal = dict.fromkeys("abc", (0, 1)), tmp_path / "run.jsonl"
    holders, options = ["{{a:.2f}}", "{{b:.2f}}", "{{c:.2f}}"], {"input_constraints": [rule]}
    result, got = solve("a + 2*b + c", holders, bounds, 12, tmp_path, journal=journal, **options)
    assert got == [[*x.values()] for x in result.X] and len({*map(tuple, got)}) == 12
    for a, b, c in got:
        assert {
            "a + b + c == 1": abs(a + b + c - 1) < 1e-12,
            "a + 0.37 * b == 0.5123": abs(a + 0.37 * b - 0.5123) <= 1.37 * 0.005,
            "a + b + c >= 0.5049": a + b + c > 0.5049,
        }[rule]
    for each in (result, load(journal), pickle.loads(pickle.dumps(result))):
        assert each.fun == min(result.y)


@pytest.mark.parametrize(
    ("holder", "message"),
    [
        ("{{k / 1e9:.3f}}", "for every value"),
        ("{{k * 1e4:6.2f}}", "overflow the width"),
        ("{{log(-k)}}", "has no value anywhere"),
        ("{{k * wdth}}", "'wdth', which is no variable"),
        ("{{k / 2:d}}", "cannot format"),
    ],
)
def test_a_formula_that_is_wrong_or_lost_in_its_format_is_refused(holder, message, run, tmp_path):
    with pytest.raises(ValueError, match=message):
        run(Real(1, 2), holder)
    assert not (tmp_path / "runs").exists()


def test_a_formula_reads_variables_and_the_case_and_rounds_no_point(tmp_path):
    args = ["echo", "{{n * load + 1}}", "{{w / 2 - n:.2f}}"]
    bounds, cases = {"w": (1, 5), "n": Integer(1, 4)}, {"light": {"load": 2}, "heavy": {"load": 3}}
    result = minimize(Command(args, folder=tmp_path, patterns=[r"(\S+)$"]), bounds, 4, cases=cases)
    got = [path.read_text().split() for path in sorted(tmp_path.glob("*/stdout.txt"))]
    assert got == [[str(x["n"] * x["load"] + 1), f"{x['w'] / 2 - x['n']:.2f}"] for x in result.X]
    assert any(x["w"] != round(x["w"], 3) for x in result.X)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_point_at_which_a_formula_has_no_value_fails_and_the_run_goes_on(tmp_path):
    f = Command(["echo", "{{sqrt(w)}}"], folder=tmp_path)
    result = minimize(f, {"w": (-1, 9)}, 4, x0=[{"w": 4.0}, {"w": -0.5}], seed=0)
    assert result.y[0] == 2 and "is nan at this point" in result.errors[1] and result.nfev == 4

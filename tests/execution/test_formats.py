import pytest

from kgdet import Choice, Command, Integer, Real, minimize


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
        (Real(1, 15), "{{k:.0f}}", "only 15 of its values.* step.* Integer"),
        (Real(0, 0.99), "{{k:.3f}}", "only 9.. of"),
        (Real(1e-7, 4e-5), "{{k}} {{k:.4f}}", "only 1 of"),
        (Real(1e-7, 1, log=True), "{{k:.4f}}", "writes 1e-07 as 0"),
        (Real(0, 1, step=0.25), "{{k:.1f}}", "writes 0.25 as 0.2"),
        (Real(1e-7, 1e-7), "{{k:.4f}}", "writes 1e-07 as 0"),
        (Real(0, 20_000), "{{k:8.3f}}", "overflow the width"),
        (Real(-1000, 1), "{{k:>8.3f}}", "overflow the width"),
        (Real(0, 1), "{{k:12}}", "overflow the width"),
        (Choice(["air", "ferrite"]), "{{k:<4}}", "'ferrite' has 7"),
    ],
)
def test_a_format_that_changes_the_point_gets_one_warning(variable, holder, message, run):
    with pytest.warns(UserWarning, match=message) as caught:
        run(variable, holder)
    assert len(caught) == 1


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
    ],
)
def test_a_format_that_suits_its_variable_gets_none(variable, holder, run):
    assert run(variable, holder).success

import pytest
import torch

from kgdet import check
from tests.devices import only_cpu_tensors

CPU = torch.device("cpu")


@pytest.mark.slow
def test_the_cpu_agrees_with_itself(capsys):
    assert check.main(["--device", "cpu", "--size", "16"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert sum(line.endswith("agrees") for line in lines) == len([*check.checks(16)])


@pytest.mark.parametrize("part", ["Thompson", "batches", "a constraint", "prior"])
def test_the_newer_arms_follow_the_device(part):
    (own,) = (each for each in check.checks(16) if part in each.name)
    with only_cpu_tensors():
        assert own.work(CPU).isfinite().all()


def test_a_difference_or_an_error_fails():
    results = iter([torch.arange(3.0), torch.arange(3.0) + 0.1])
    unsteady = check.Check("unsteady", lambda _: next(results), 1e-2)
    for word in ("DISAGREES", "FAILS: StopIteration"):
        agrees, line = check.compared(unsteady, unsteady._replace(work=lambda _: None), CPU)
        assert not agrees and word in line


def test_a_missing_device_is_named(capsys):
    assert check.main(["--device", "cuda:99"]) == 2
    assert "Nothing was compared" in capsys.readouterr().err

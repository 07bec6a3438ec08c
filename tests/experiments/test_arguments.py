import numpy as np
import pytest
import torch
from botorch.test_functions import Branin

import kgdet
from tests.experiments.samples import SQUARE, never, small, start_only, wavy

POINTS = np.random.default_rng(0).random((3, 4, 2))


def test_each_replicate_starts_from_a_latin_hypercube_that_all_policies_share():
    e = start_only(bounds=[(0, 10), (-10, 0)], budget=10, policies=["kgcp", "ei"])
    cells = (e.X["ei"] + torch.tensor([0, 10])).floor().sort(dim=1).values
    assert (cells == torch.arange(10)[:, None]).all() and len(e.y["ei"].unique()) == 30
    assert torch.equal(e.X["kgcp"], e.X["ei"])


def test_the_papers_start():
    for X in start_only(bounds=[(1, 10)] * 2, budget=10, x0="tplhd").X["kgcp"]:
        assert X[X[:, 0].argsort(), 1].tolist() == pytest.approx([6, 9, 3, 7, 10, 1, 4, 8, 2, 5])


@pytest.mark.parametrize(
    "x0", [POINTS, POINTS[0].tolist(), POINTS[0, :1], torch.tensor(POINTS, requires_grad=True)]
)
def test_a_given_start_is_evaluated_as_it_is(x0):
    e, x0 = small(budget=5, x0=x0), torch.as_tensor(x0, dtype=torch.double)
    assert (e.X["kgcp"][:, : e.start_size] == x0).all() and e.start_size == x0.shape[-2]
    assert not e.X["kgcp"].requires_grad and e.model_y["kgcp"].isfinite().all()


def test_a_start_within_rounding_of_a_bound_is_on_it():
    e = start_only(bounds=[(0, 0.1)], budget=1, x0=torch.tensor([[0.1]], dtype=torch.float32))
    assert e.X["kgcp"].unique().tolist() == [0.1]


@pytest.mark.parametrize("options", [{"budget": 8}, {"budget": 10}, {"budget": 4, "x0": POINTS}])
def test_a_budget_that_the_start_uses_up_compares_nothing(options):
    text = str(start_only(policies=["kgcp", "ei"], **options))
    assert "No policy ran" in text and "kgcp - ei" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f": None}, "f is None"),
        ({"f": kgdet.problems.Branin}, "f is <class"),
        ({"f": kgdet.problems.Hartmann()}, "f takes 6 variables, but bounds has 2"),
        ({"f": Branin(), "bounds": SQUARE * 2}, "f takes 2 variables, but bounds has 4"),
        ({"bounds": torch.ones(3, 2)}, r"shape \(3, 2\): give 2 × d"),
        ({"bounds": None}, "f brings none of its own"),
        ({"f": Branin(), "bounds": [(-6, 10), (0, 15)]}, "takes points only within"),
        ({"pointwise": "yes"}, "pointwise is 'yes'"),
        ({"bounds": [(1, 0)]}, "swap them"),
        ({"bounds": {"a": (0, 1)}}, "use minimize"),
        ({"bounds": [kgdet.Integer(0, 9)]}, "use minimize"),
        ({"bounds": [kgdet.Real(1, 9, log=True)]}, "use minimize"),
        ({"budget": 0}, "budget is 0"),
        ({"budget": 20_000}, "limit of 10,000"),
        ({"replicates": 2.0}, "replicates is 2.0"),
        ({"replicates": 10**9}, "limit of 100,000,000"),
        ({"num_samples": 0}, "num_samples is 0"),
        ({"seed": -1}, "seed is -1"),
        ({"model": "gp"}, "model is 'gp'"),
        ({"maximize": "no"}, "maximize is 'no'"),
        ({"optimum": np.nan}, "optimum is nan"),
        ({"device": "cuda:99"}, "device is 'cuda:99'"),
        ({"x0": "lhs"}, "x0 is 'lhs'"),
        ({"x0": "tplhd", "bounds": SQUARE * 15}, "too costly in 30 variables"),
        ({"x0": [0.5, 0.5]}, r"shape \(2,\)"),
        ({"x0": POINTS[:2]}, r"shape \(2, 4, 2\): give n × 2 or 3 × n × 2"),
        ({"x0": POINTS, "budget": 3}, "x0 has 4 points"),
        ({"x0": [[0.5, 1.5]]}, r"\[0.5, 1.5\], outside"),
        ({"x0": [[0.5, np.nan]]}, "x0 is nan"),
        ({"policies": []}, "is empty"),
        ({"policies": ["ei", "ei"]}, "each name once"),
        ({"policies": "pi"}, "holds 'pi'"),
        ({"policies": [torch.add]}, "a dict from labels"),
        ({"policies": {"a": lambda gap: gap}}, r"policies\['a'\] fails"),
        ({"policies": {"a": torch.heaviside}}, "detach what has no gradient"),
        ({"policies": {"a": lambda gap, s: gap.sum()}}, "one score for each point"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        small(**{"f": never} | options)


@pytest.mark.parametrize("f", [torch.sum, torch.square, lambda X: X[0], lambda X: None])
def test_f_must_return_a_value_for_each_row(f):
    with pytest.raises(ValueError, match="one value for each row"):
        small(f)


@pytest.mark.parametrize(
    "form", [torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.float, list]
)
def test_values_may_come_in_any_container(form):
    e = start_only(lambda X: form(wavy(X)), budget=2)
    torch.testing.assert_close(e.y["kgcp"][0], wavy(e.X["kgcp"][0]), rtol=1e-6, atol=0)

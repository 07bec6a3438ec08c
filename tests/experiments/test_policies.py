import random

import numpy as np
import pytest
import torch
from scipy import stats

from kgdet import Arm
from tests.experiments.samples import assert_same, small, wavy


@pytest.mark.parametrize(
    ("unit", "options"), [(1e-12, {}), (1e12, {"model": "adaptive"}), (1, {"num_samples": 12})]
)
def test_ucb_written_out_takes_the_points_of_ucb(unit, options):
    policies = {"named": "ucb", "own": lambda gap, s: gap.add_(2 * s)}
    e = small(lambda X: unit * wavy(X), budget=11, policies=policies, **options)
    torch.testing.assert_close(e.X["own"], e.X["named"], rtol=0, atol=1e-5)


def test_a_policy_sees_the_gain_in_the_users_units():
    policies = {"3 worse": lambda gap, s: -(gap + 3).square()}
    e = small(lambda X: 100 + 10 * X[:, 0], [(0, 1)], 11, policies=policies)
    y = e.y["3 worse"]
    assert (y[:, 10] - y[:, :10].amin(-1)).tolist() == pytest.approx([3] * 3, abs=0.02)


def test_a_policy_runs_with_the_users_settings_and_its_parameters_are_untouched(two_threads):
    seen, weight = set(), torch.nn.Parameter(torch.tensor(2.0))

    def policy(gap, s):
        seen.add((torch.get_num_threads(), torch.is_inference_mode_enabled(), gap.is_inference()))
        return gap + weight * s

    small(budget=11, policies={"own": policy})
    assert seen == {(2, False, False)} and weight.grad is None


@pytest.mark.parametrize(
    "policy",
    [
        lambda gap, s: torch.from_numpy(gap.detach().numpy()),
        lambda gap, s: gap > 0,
        lambda gap, s: gap.sqrt(),
    ],
    ids=["numpy", "bool", "nan in places"],
)
def test_a_policy_with_no_gradient_still_chooses(policy):
    e = small(lambda X: X[:, 0], [(0, 1)], 5, x0=[[0.3], [0.5], [0.7], [0.9]], policies={0: policy})
    assert (e.X[0][:, 4] < 0.3).all()


def test_a_policy_with_no_score_takes_random_points_and_says_so_once():
    with pytest.warns(UserWarning, match="replicate 0, policy 'bad' had no score") as caught:
        e = small(policies={"good": "ei", "bad": lambda gap, s: (-s).log()})
    assert [warning.filename.endswith("samples.py") for warning in caught] == [True]
    assert len(e.y["bad"].unique()) == 36


def test_a_third_parameter_called_step_gets_the_count_of_evaluations():
    seen = set()

    def counted(gap, s, step):
        seen.add(step)
        return gap + 2 * s

    policies = {"ucb": "ucb", "step": counted, "other": lambda gap, s, beta=2: gap + beta * s}
    e = small(budget=12, policies=policies)
    assert seen == {10, 11} and torch.equal(e.X["step"], e.X["other"])


@pytest.mark.parametrize(
    "noise", [torch.randn_like, lambda _: np.random.randn(), lambda _: random.gauss(0, 1)]
)
def test_a_seed_fixes_a_policy_that_draws_from_a_global_generator(noise):
    def state():
        return random.getstate(), np.random.get_state()[1:3], torch.get_rng_state()

    def run():
        noise(torch.ones(1))  # moves the generator on
        before, e = state(), small(budget=11, policies={0: lambda g, s: g + s * noise(g)})
        np.testing.assert_equal(state()[:2], before[:2])
        assert torch.equal(state()[2], before[2])
        return e

    assert_same(run(), run())


def test_random_points_are_uniform_and_their_model_has_an_optimum():
    e = small(bounds=[(0, 2), (-1, 1)], budget=30, replicates=10, policies="random")
    cube = (e.X["random"][:, 10:].flatten(0, 1) + torch.tensor([0, 1])) / 2
    assert len(cube.unique()) == 400 and stats.kstest(cube.flatten(), "uniform").pvalue > 0.01
    assert e.model_y["random"].median() < e.y["random"].amin(-1).median()


def test_each_arm_does_what_it_would_do_alone_with_its_model():
    arms = {
        "a": Arm("alternating", model="adaptive"),
        "b": Arm("ei", num_samples=3),
        "c": Arm("ei", model="adaptive"),
        "d": "ei",
    }
    e = small(policies=arms)
    alone = {
        "a": {"model": "adaptive"},
        "b": {"num_samples": 3},
        "c": {"model": "adaptive"},
        "d": {},
    }
    for label, options in alone.items():
        one = small(policies={label: getattr(arms[label], "policy", "ei")}, **options)
        assert torch.equal(e.X[label], one.X[label])
    assert len({e.X[label].sum().item() for label in arms}) == 4
    assert "adaptive for a, kriging with 3 samples for b" in str(e)

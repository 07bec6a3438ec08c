import pytest
import torch

from tests.experiments.samples import small, wavy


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

import warnings

import pytest
import torch

from kgdet import AdaptiveKriging, Kriging


def sines(n, noise, seed=0):
    like = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    X = torch.rand(n, 2, **like)
    exact = (6 * X).sin().sum(-1, keepdim=True)
    return X, exact + noise * torch.randn(n, 1, **like), exact


@pytest.mark.parametrize("maximize", [True, [True, None, False]])
def test_noisy_values_get_one_warning_that_names_the_remedy(maximize):
    X, Y, _ = sines(60, 0.1)
    model = AdaptiveKriging(X, Y.expand(-1, 1 if maximize is True else 3), maximize=maximize)
    with pytest.warns(UserWarning, match='look noisy.*nugget="mle"') as caught:
        model.fit().fit()
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize("options", [{"nugget": 0}, {"nugget": "mle"}, {"nugget": 0.01}])
def test_a_nugget_settles_the_matter(options):
    with warnings.catch_warnings(action="error"):
        model = AdaptiveKriging(*sines(60, 0.1)[:2], **options).fit()
    assert (model.warp is None) == bool(options["nugget"])


@pytest.mark.parametrize(
    "f", [torch.sin, lambda X: (X - 0.4).abs(), lambda X: (X > 0.5) + X, lambda X: (25 * X).sin()]
)
def test_exact_values_get_none(f):
    X = sines(50, 0)[0]
    with warnings.catch_warnings(record=True, action="always") as caught:
        AdaptiveKriging(X, f(X).sum(-1, keepdim=True)).fit()
    assert not caught


def test_the_inferred_noise_is_the_true_one_and_halves_the_error():
    X, Y, exact = sines(100, 0.1)
    model = AdaptiveKriging(X, Y, nugget="mle").fit()
    assert (model.nugget * model.process_variance).sqrt().item() == pytest.approx(0.1, rel=0.25)
    error, through = (
        (each.posterior(X).mean - exact).square().mean().sqrt()
        for each in (model, Kriging(X, Y).fit())
    )
    assert error < 0.65 * through

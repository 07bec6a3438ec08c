"""Models and acquisition functions that an earlier release stored open whole."""

import pickle

import numpy as np
import pytest
import torch
from ax.api.client import Client
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize

import kgdet.integrations.ax
from tests.integrations.test_ax import acquisition_of, run
from tests.stored.fixtures import FIRST, each_release, modules_named_by, since_the_second
from tests.stored.write import unfitted

X, Y, NEW = (torch.tensor(FIRST.answers[name], dtype=torch.float64) for name in ("X", "Y", "new"))
MODELS = ["kriging", "ensemble", "noisy", "fixed", "conditioned"]
POLICIES = ["log_kgcp", "soft_kgcp", "noisy_kgcp", "constrained_kgcp"]
MORE_MODELS = [*unfitted(X, Y), "unfitted", "warped_conditioned", "latent"]
MORE_POLICIES = [
    "kgcp",
    "decrement",
    "warped_kgcp",
    "sharp_kgcp",
    "norm_kgcp",
    "alternating",
    "exploiting",
    "baseline_kgcp",
    "penalised_kgcp",
]


def assert_answers(release, found, name, rtol=1e-7):
    found = torch.stack(found) if isinstance(found, tuple) else found
    np.testing.assert_allclose(found.detach(), release.answers[name], rtol=rtol, atol=1e-12)


@pytest.mark.parametrize("name", MODELS)
@each_release
def test_a_model_predicts_as_it_did_and_fits_again(release, name):
    model = release.unpickled(name)
    assert_answers(release, model.marginals(NEW), name)
    assert model.fit().posterior(X).mean.sub(Y).abs().max() < 0.5


@pytest.mark.parametrize("name", POLICIES)
@each_release
def test_an_acquisition_function_scores_as_it_did(release, name):
    # Far into the tail of that constraint, a plane, the score depends on the variance's rounding.
    assert_answers(
        release,
        release.unpickled(name)(NEW.unsqueeze(1)),
        name,
        1e-2 if "constrained" in name else 1e-7,
    )


@each_release
def test_a_regressor_and_its_validation_open(release):
    found = release.unpickled("regressor").predict(NEW.numpy(), return_std=True)
    np.testing.assert_allclose(found, release.answers["regressor"], rtol=1e-7)
    torch.testing.assert_close(
        release.unpickled("leave_one_out"), release.unpickled("kriging").leave_one_out()
    )


@each_release
def test_state_dicts_load(release):
    noise, transforms = 0 * Y + 0.01, (Normalize(2), Standardize(1))
    models = {
        "ensemble": kgdet.Kriging(X, Y, num_samples=4),
        "noisy": kgdet.Kriging(X, Y, noise, *transforms, trend="linear", nugget="mle"),
    }
    for name, state_dict in release.unpickled("state_dicts").items():
        models[name].load_state_dict(state_dict)
        assert_answers(release, models[name].marginals(NEW), name)


@each_release
def test_axs_json_opens_and_goes_on(release):
    client = Client.load_from_json_file(release.folder / "ax.json")
    bowls = run(client, rounds=1, batch=1)["bowl"]
    np.testing.assert_allclose(
        bowls[:-1], release.answers["ax"], atol=1e-9
    )  # Ax writes 10 decimals
    acquisition = acquisition_of(client)
    assert (type(acquisition), acquisition.smoothing) == (kgdet.LogKGCP, 0.1)
    assert type(acquisition.model) is kgdet.Kriging


@pytest.mark.filterwarnings("ignore:The warp's long tail")
@pytest.mark.parametrize("name", MORE_MODELS)
@since_the_second
def test_each_kind_of_model_predicts_as_it_did_and_fits_again(release, name):
    model = release.unpickled(name)
    assert_answers(release, model.marginals(NEW), name, 1e-6)
    assert model.fit().marginals(NEW)[0].isfinite().all()


@pytest.mark.filterwarnings("ignore:The warp's long tail")
@since_the_second
def test_so_do_their_state_dicts(release):
    models = unfitted(X, Y)
    for name, state_dict in release.unpickled("more_states").items():
        models[name].load_state_dict(state_dict)
        assert_answers(release, models[name].marginals(NEW), name, 1e-6)


@pytest.mark.parametrize("name", MORE_POLICIES)
@since_the_second
def test_each_acquisition_function_keeps_its_pending_points(release, name):
    acquisition = release.unpickled(name)
    assert acquisition.X_pending.equal(X[:2] + 1)
    assert_answers(release, acquisition(NEW.unsqueeze(1)), name, 1e-6)


@since_the_second
def test_a_list_of_models_and_a_warped_validation_open(release):
    assert_answers(release, release.unpickled("model_list").posterior(NEW).mean, "model_list", 1e-6)
    assert_answers(release, release.unpickled("warped_leave_one_out"), "warped_leave_one_out")


@since_the_second
def test_a_posterior_keeps_its_moments_and_draws(release):
    posterior = release.unpickled("posterior")
    assert_answers(release, (posterior.mean, posterior.variance), "posterior", 1e-6)
    assert posterior.rsample(torch.Size([4])).shape == (4, 3, 1)


@since_the_second
def test_sample_paths_keep_their_values(release):
    assert_answers(release, release.unpickled("paths")(NEW), "paths", 1e-6)


def adaptive():
    return kgdet.AdaptiveKriging(X, Y, None, Normalize(2), Standardize(1)).fit()


def used(acquisition):
    acquisition(NEW.unsqueeze(1).clone().requires_grad_())
    return acquisition


NEW_PICKLES = {name: lambda name=name: FIRST.unpickled(name) for name in (*MODELS, *POLICIES)} | {
    "regressor": lambda: FIRST.unpickled("regressor"),
    "adaptive": adaptive,
    "latent": lambda: adaptive().latent,
    "alternating": lambda: used(kgdet.AlternatingKGCP(adaptive(), X_pending=NEW[:2] + 1)),
    "hard": lambda: used(kgdet.KGCP(FIRST.unpickled("noisy"))),
    "norm": lambda: used(kgdet.NormKGCP(FIRST.unpickled("kriging"))),
    "decrement": lambda: used(kgdet.ExpectedDecrement(FIRST.unpickled("kriging"))),
}


@pytest.mark.parametrize("name", NEW_PICKLES)
def test_a_new_pickle_names_only_the_package_and_has_a_version(name):
    value = NEW_PICKLES[name]()
    assert modules_named_by(value) == {"kgdet"}
    assert type(pickle.loads(pickle.dumps(value))) is type(value)
    with pytest.raises(ValueError, match="newer kgdet"):
        value.__setstate__(value.__getstate__() | {"version": 99})


def test_so_does_a_list_of_models_and_a_validation():
    both = ModelListGP(adaptive(), FIRST.unpickled("noisy"))
    assert modules_named_by([both, FIRST.unpickled("leave_one_out")]) == {"kgdet"}
    found = pickle.loads(pickle.dumps(both)).posterior(NEW).variance
    torch.testing.assert_close(found, both.posterior(NEW).variance)

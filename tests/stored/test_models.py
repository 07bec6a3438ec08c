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
from tests.stored.fixtures import ANSWERS, FIRST_RELEASE, modules_named_by, unpickled

X, Y, NEW = (torch.tensor(ANSWERS[name], dtype=torch.float64) for name in ("X", "Y", "new"))
MODELS = ["kriging", "ensemble", "noisy", "fixed", "conditioned"]
POLICIES = ["log_kgcp", "soft_kgcp", "noisy_kgcp", "constrained_kgcp"]


def assert_answers(found, name, rtol=1e-7):
    found = torch.stack(found) if isinstance(found, tuple) else found
    np.testing.assert_allclose(found.detach(), ANSWERS[name], rtol=rtol, atol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_predicts_as_it_did_and_fits_again(name):
    model = unpickled(name)
    assert_answers(model.marginals(NEW), name)
    assert model.fit().posterior(X).mean.sub(Y).abs().max() < 0.5


@pytest.mark.parametrize("name", POLICIES)
def test_an_acquisition_function_scores_as_it_did(name):
    # Far into the tail of that constraint, a plane, the score depends on the variance's rounding.
    assert_answers(unpickled(name)(NEW.unsqueeze(1)), name, 1e-2 if "constrained" in name else 1e-7)


def test_a_regressor_and_its_validation_open():
    found = unpickled("regressor").predict(NEW.numpy(), return_std=True)
    np.testing.assert_allclose(found, ANSWERS["regressor"], rtol=1e-7)
    torch.testing.assert_close(unpickled("leave_one_out"), unpickled("kriging").leave_one_out())


def test_state_dicts_load():
    noise, transforms = 0 * Y + 0.01, (Normalize(2), Standardize(1))
    models = {
        "ensemble": kgdet.Kriging(X, Y, num_samples=4),
        "noisy": kgdet.Kriging(X, Y, noise, *transforms, trend="linear", nugget="mle"),
    }
    for name, state_dict in unpickled("state_dicts").items():
        models[name].load_state_dict(state_dict)
        assert_answers(models[name].marginals(NEW), name)


def test_axs_json_opens_and_goes_on():
    client = Client.load_from_json_file(FIRST_RELEASE / "ax.json")
    bowls = run(client, rounds=1, batch=1)["bowl"]
    np.testing.assert_allclose(bowls[:-1], ANSWERS["ax"], atol=1e-9)  # Ax writes 10 decimals
    acquisition = acquisition_of(client)
    assert (type(acquisition), acquisition.smoothing) == (kgdet.LogKGCP, 0.1)
    assert type(acquisition.model) is kgdet.Kriging


def adaptive():
    return kgdet.AdaptiveKriging(X, Y, None, Normalize(2), Standardize(1)).fit()


def used(acquisition):
    acquisition(NEW.unsqueeze(1).clone().requires_grad_())
    return acquisition


NEW_PICKLES = {name: lambda name=name: unpickled(name) for name in (*MODELS, *POLICIES)} | {
    "regressor": lambda: unpickled("regressor"),
    "adaptive": adaptive,
    "latent": lambda: adaptive().latent,
    "alternating": lambda: used(kgdet.AlternatingKGCP(adaptive(), X_pending=NEW[:2] + 1)),
    "hard": lambda: used(kgdet.KGCP(unpickled("noisy"))),
    "norm": lambda: used(kgdet.NormKGCP(unpickled("kriging"))),
    "decrement": lambda: used(kgdet.ExpectedDecrement(unpickled("kriging"))),
}


@pytest.mark.parametrize("name", NEW_PICKLES)
def test_a_new_pickle_names_only_the_package_and_has_a_version(name):
    value = NEW_PICKLES[name]()
    assert modules_named_by(value) == {"kgdet"}
    assert type(pickle.loads(pickle.dumps(value))) is type(value)
    with pytest.raises(ValueError, match="newer kgdet"):
        value.__setstate__(value.__getstate__() | {"version": 2})


def test_so_does_a_list_of_models_and_a_validation():
    both = ModelListGP(adaptive(), unpickled("noisy"))
    assert modules_named_by([both, unpickled("leave_one_out")]) == {"kgdet"}
    found = pickle.loads(pickle.dumps(both)).posterior(NEW).variance
    torch.testing.assert_close(found, both.posterior(NEW).variance)

"""Bad input gets an error that names the cause."""

import math

import pytest
import torch
from botorch.models.transforms import Standardize

from kgdet import AdaptiveKriging, Kriging
from tests.gp.samples import data, fixed_model, points

X, Y = data(5)


def spoilt(tensor, value=math.nan):
    return tensor.index_fill(0, torch.tensor(3), value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((spoilt(X), Y), "train_X has NaN or inf in row 3"),
        ((X, spoilt(Y, math.inf)), "train_Y has NaN or inf in row 3"),
        ((X, Y, spoilt(Y.abs(), -1)), "train_Yvar is negative in row 3"),
        ((X, Y[:4]), r"train_Y has shape \(4, 1\).*\(5, 2\)"),
        ((X, Y[:, 0]), r"needs \(5, 1\)"),
        ((X, X, Y.abs()), r"train_Yvar has shape \(5, 1\).*needs \(5, 2\)"),
        ((X[:, 0], Y), "unsqueeze"),
        ((X[:0], Y[:0]), "at least one point"),
        ((X, Y.float()), r"train_Y.to\(train_X\)"),
        ((X.numpy(), Y), "torch.as_tensor"),
        ((X, Y.long()), "floating-point"),
    ],
)
def test_bad_data(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Kriging(*arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend": "cubic"}, "trend is 'cubic'"),
        ({"trend": "quadratic"}, "6 terms.*5 points"),
        ({"trend": lambda x: x[..., 0]}, "trend must map"),
        ({"trend": lambda x: x[..., [0, 0]]}, "only 1 of the trend's 2 terms"),
        ({"trend": lambda x: (x - 2).log()}, "trend has NaN"),
        ({"nu": 0.5}, "nu is 0.5"),
        ({"nugget": -1}, "nugget is -1"),
        ({"nugget": "auto"}, "nugget is 'auto'"),
        ({"num_samples": 0}, "num_samples is 0"),
        ({"theta": [1, 2, 3]}, r"theta has shape \(3,\)"),
        ({"theta": [1, 0]}, "positive"),
        ({"theta": 1, "num_samples": 4}, "give only one"),
        ({"theta": [1, 2], "isotropic": True}, "isotropic"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        Kriging(X, Y, **options)


def test_an_empty_nugget_is_not_taken_for_zero():
    with pytest.raises(ValueError, match="nugget is ''"):
        AdaptiveKriging(X, Y, nugget="")


def test_the_ensembles_that_batched_data_cannot_have():
    with pytest.raises(ValueError, match="unbatched"):
        Kriging(X[None], Y[None], theta=[[1, 2], [3, 4]])
    with pytest.raises(ValueError, match="transform for each data set"):
        Kriging(X[None], Y[None], None, None, Standardize(1, batch_shape=(1,)), num_samples=3)


@pytest.mark.parametrize("new", [points(4, 3), points(4, 1), torch.ones(4, 2, dtype=torch.long)])
@pytest.mark.parametrize("method", ["posterior", "marginals"])
def test_bad_points(method, new):
    with pytest.raises(ValueError, match="has 2 inputs"):
        getattr(fixed_model(), method)(new)


@pytest.mark.parametrize(
    ("targets", "message"), [(spoilt(Y)[:, 0], "row 3"), (Y[:4, 0], "5 points"), (Y, "no output")]
)
def test_bad_replacement_data(targets, message):
    model = Kriging(X, Y).fit()
    model.set_train_data(targets=targets, strict=False)
    with pytest.raises(ValueError, match=message):
        model.posterior(X)


@pytest.mark.parametrize(
    ("new", "values", "message"),
    [(X, Y[:4], "5 points and 4 values"), (X, spoilt(Y), "NaN"), (X[:, :1], Y, "has 2 inputs")],
)
def test_bad_observations(new, values, message):
    with pytest.raises(ValueError, match=message):
        fixed_model().condition_on_observations(new, values)


def test_new_points_in_training_mode():
    with pytest.raises(RuntimeError, match=r"model.eval\(\)"):
        fixed_model().train()(X)

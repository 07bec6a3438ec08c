"""Refusing training data of the wrong type, shape or content."""

from torch import Tensor

from kgdet.gp.data import check_finite
from kgdet.support.limits import check_size


def check_tensors(train_X: Tensor, train_Y: Tensor, train_Yvar: Tensor | None) -> None:
    given = {"train_X": train_X, "train_Y": train_Y}
    if train_Yvar is not None:
        given["train_Yvar"] = train_Yvar
    for name, tensor in given.items():
        if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
            kind = getattr(tensor, "dtype", "values")
            raise TypeError(
                f"{name} must be a floating-point torch tensor, not a {type(tensor).__name__} of "
                f"{kind}. Convert it with torch.as_tensor({name}, dtype=torch.float64)."
            )
        if (tensor.dtype, tensor.device) != (train_X.dtype, train_X.device):
            raise ValueError(
                f"{name} is {tensor.dtype} on {tensor.device}, but train_X is {train_X.dtype} on "
                f"{train_X.device}. Pass {name}.to(train_X)."
            )
    if train_X.dim() < 2 or 0 in train_X.shape:
        raise ValueError(
            f"train_X must be n × d with at least one point, but its shape is "
            f"{tuple(train_X.shape)}. For one variable, pass train_X.unsqueeze(-1)."
        )
    check_size(*train_X.shape[-2:])
    if train_Y.shape[:-1] == train_X.shape[:-1] and train_Y.shape[-1] > 1:
        raise ValueError(
            f"train_Y has {train_Y.shape[-1]} outputs, and Kriging models one. "
            "Build one Kriging for each column, and join them in a ModelListGP."
        )
    expected = (*train_X.shape[:-1], 1)
    for name, tensor in given.items():
        if name != "train_X" and tensor.shape != expected:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, but train_X of shape "
                f"{tuple(train_X.shape)} needs {expected}: give one row for each point."
            )
        check_finite(name, tensor)
    if train_Yvar is not None and (train_Yvar < 0).any():
        row = int((train_Yvar < 0).nonzero()[0, -2])
        raise ValueError(f"train_Yvar is negative in row {row}. Give variances of 0 or more.")

"""Checking the training data, and keeping their columns as a batch of the core's data sets."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from kgdet.gp.data import check_finite
from kgdet.support.arguments import check_size

# What to do in place of the arguments of BoTorch's own models.
_INSTEAD = {
    "covar_module": "Give it to kgdet.Kriging. Or leave it out: this model chooses its own kernel, "
    "whose lengthscales are in model.covar_module after the fit.",
    "mean_module": 'Leave it out, or give Kriging a trend such as trend="linear".',
    "likelihood": 'Leave it out. For noisy data, pass nugget="mle" or train_Yvar.',
    "cat_dims": "Give it to kgdet.AdaptiveKriging, or put a CategoricalKernel in covar_module.",
    "cont_kernel_factory": "Leave it out: the model chooses its own kernel.",
    "task_feature": "It has one task. Keep MultiTaskGP: kgdet's acquisition functions take it.",
}


def refuse_options(model: object, options: dict[str, Any]) -> None:
    """Say what to do in place of the keywords that a model lacks. BoTorch's may be None."""
    name = type(model).__name__
    faults = [
        f"{name} takes no {option}. {_INSTEAD.get(option, f'See help(kgdet.{name}).')}"
        for option, value in options.items()
        if value is not None or option not in _INSTEAD
    ]
    if faults:
        raise TypeError(" ".join(faults))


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
    outputs = train_Y.shape[-1] if train_Y.dim() == train_X.dim() else 1
    expected = (*train_X.shape[:-1], max(outputs, 1))
    for name, tensor in given.items():
        if name != "train_X" and tensor.shape != expected:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}, but train_X of shape "
                f"{tuple(train_X.shape)} needs {expected}: give one row for each point, and one "
                "column for each output."
            )
        check_finite(name, tensor)
    _check_scale(train_Y)
    if train_Yvar is not None and (train_Yvar < 0).any():
        row = int((train_Yvar < 0).nonzero()[0, -2])
        raise ValueError(f"train_Yvar is negative in row {row}. Give variances of 0 or more.")


def _check_scale(Y: Tensor) -> None:
    """A variance has the values' units squared, and must fit their dtype with room to spare."""
    limits, Y = torch.finfo(Y.dtype), Y.detach()
    remedy = "Change its units" + (", or use float64" if limits.bits < 64 else "")
    if (is_huge := Y.abs() > limits.max**0.5 / 1e3).any():
        raise ValueError(
            f"train_Y is {float(Y[is_huge][0]):.3g} in row {int(is_huge.nonzero()[0, -2])}, so its "
            f"variance would overflow {Y.dtype}. {remedy}. For a failure, give a smaller penalty."
        )
    scales = Y.abs().amax(-2)
    if (is_tiny := (scales > 0) & (scales < limits.tiny**0.5 * 1e4)).any():
        raise ValueError(
            f"train_Y has the scale {float(scales[is_tiny][0]):.3g}, so its variance would "
            f"underflow {Y.dtype}. {remedy}."
        )


class Columns(NamedTuple):
    """Converts between BoTorch's `… × h × n × m` outputs and the core's `… × m × h × n` values.

    Only an ensemble has the dimension h, and the core has no dimension for a single column.
    """

    number: int
    ensemble: bool

    @property
    def several(self) -> bool:
        return self.number > 1

    @property
    def dim(self) -> int:
        """The columns' place in the core's values."""
        return -3 if self.ensemble else -2

    def points(self, X: Tensor) -> Tensor:
        """Let the columns share `… × h × n × d` points."""
        return self._with_members(X).unsqueeze(self.dim - 1) if self.several else X

    def values(self, Y: Tensor) -> Tensor:
        return self._with_members(Y).movedim(-1, self.dim) if self.several else Y.squeeze(-1)

    def outputs(self, y: Tensor) -> Tensor:
        return y.movedim(self.dim, -1) if self.several else y.unsqueeze(-1)

    def last(self, y: Tensor) -> Tensor:
        """Put several columns last, and give a single one no dimension."""
        return self.outputs(y) if self.several else y

    def _with_members(self, rows: Tensor) -> Tensor:
        return rows.unsqueeze(0) if self.ensemble and rows.dim() == 2 else rows


def take(tensor: Tensor, dim: int, indices: list[int]) -> Tensor:
    """Return these columns of a tensor. A single one loses its dimension."""
    chosen = indices if len(indices) > 1 else indices[0]
    return tensor[(..., chosen, *[slice(None)] * (-1 - dim))].clone()

"""What the models need to know of BoTorch's input and outcome transforms."""

from dataclasses import dataclass

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import ChainedOutcomeTransform, OutcomeTransform, Standardize
from torch import Tensor

from kgdet.support.hardware import precise


class BeforeWarp(ChainedOutcomeTransform):
    """The user's `Standardize`, if any. It tells `ModelListGP` that the posterior is not normal."""

    @property
    def _is_linear(self) -> bool:
        return False


def is_wrapped(tensor: Tensor) -> bool:
    """Tell whether `torch.func` made the tensor, so that no module may keep it."""
    try:
        tensor.data_ptr()
    except RuntimeError:
        return True
    return False


@dataclass(frozen=True)
class Transformed:
    """Applies an input transform. `Normalize` casts its buffers to X, and keeps the results."""

    module: InputTransform

    def __call__(self, X: Tensor) -> Tensor:
        if is_wrapped(X):
            return torch.func.functional_call(self.module, dict(self.module.named_buffers()), (X,))
        return self.module(X)


def standardization_of(transform: object) -> tuple[Tensor, Tensor] | None:
    """Return the `batch × 1 × m` means and deviations, if the transform is `Standardize`."""
    if isinstance(transform, ChainedOutcomeTransform) and len(transform) == 1:
        (transform,) = transform.values()
    if type(transform) is not Standardize:
        return None
    return precise(transform.means), precise(transform.stdvs)


def is_one_to_many(transform: InputTransform | None) -> bool:
    """Tell whether it makes several points of each, as `InputPerturbation` does."""
    return transform is not None and transform.is_one_to_many


def check_shared(*transforms: InputTransform | OutcomeTransform | None) -> None:
    """Refuse batched transforms, which would take the members or the columns for the data sets."""
    modules = [each for each in transforms if isinstance(each, torch.nn.Module)]
    if any(buffer.dim() > 2 for module in modules for buffer in module.buffers()):
        raise ValueError(
            "With num_samples or several columns, a batch cannot have this transform for each data "
            "set. Kriging scales its own data, so leave the transform out."
        )

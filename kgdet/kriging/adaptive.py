"""The model of `minimize`, as a BoTorch model."""

import warnings
from dataclasses import replace
from typing import Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import ChainedOutcomeTransform, OutcomeTransform, Standardize
from botorch.posteriors import GPyTorchPosterior, Posterior
from torch import Tensor

from kgdet.kriging.data import check_tensors
from kgdet.kriging.distributions import WarpedPosterior
from kgdet.kriging.memo import Memo
from kgdet.kriging.model import Kriging
from kgdet.kriging.predictor import LeaveOneOut
from kgdet.kriging.settings import ADAPTIVE
from kgdet.kriging.warp import Warp
from kgdet.support.storage import public, public_within


class BeforeWarp(ChainedOutcomeTransform):
    """The user's `Standardize`, if any. It tells `ModelListGP` that the posterior is not normal."""

    @property
    def _is_linear(self) -> bool:
        return False


@public
class AdaptiveKriging(Kriging):
    """Kriging whose likelihood chooses the smoothness, a full metric, and a warp of the values.

    The warp maps a value that is `gap` worse than the best to c ln(1 + gap / c) worse, and leaves
    better values as they are. So the posterior is in the units of `train_Y` and interpolates, but
    is not Gaussian. Its `mean` and `variance` are exact, and can be huge: plot its `quantile`s.
    kgdet's acquisition functions work on the warped values unasked. Give others `latent`.

        model = AdaptiveKriging(X, Y).fit()
        x, _ = optimize_acqf(AlternatingKGCP(model), bounds, 1, num_restarts=10, raw_samples=512)

    Args:
        train_X: The `batch × n × d` points, in any units.
        train_Y: Their `batch × n × 1` values.
        train_Yvar: Known noise variances. Any above zero turn the warp off.
        input_transform: A BoTorch input transform.
        outcome_transform: A BoTorch outcome transform. Any but `Standardize` turns the warp off.
        maximize: Whether the poor values are the small ones.
        warp: Whether to warp. Turn it off for a constraint whose large and small values both count.
        num_samples: Makes `fit` slice-sample this many θ, which share the other choices.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        maximize: bool = True,
        warp: bool = True,
        num_samples: int | None = None,
    ) -> None:
        check_tensors(train_X, train_Y, train_Yvar)
        if train_Yvar is not None and not train_Yvar.any():
            train_Yvar = None
        warp = bool(warp) and train_Yvar is None
        if warp and outcome_transform is not None and type(outcome_transform) is not Standardize:
            warnings.warn(
                f"The warp is off, since it cannot follow {type(outcome_transform).__name__}. "
                "Leave outcome_transform out, or pass warp=False.",
                stacklevel=2,
            )
            warp = False
        if warp:
            given = {} if outcome_transform is None else {"standardize": outcome_transform}
            outcome_transform = BeforeWarp(**given)
        settings = replace(ADAPTIVE, warp=warp, maximize=bool(maximize), num_samples=num_samples)
        self._assemble(settings, train_X, train_Y, train_Yvar, input_transform, outcome_transform)

    @property
    def maximize(self) -> bool:
        """Whether the poor values are the small ones."""
        return self._hyperparameters.settings.maximize

    @property
    def nu(self) -> Tensor:
        """The Matérn smoothness that the fit chose; infinite for the Gaussian correlation."""
        return self._hyperparameters.nu

    @property
    def warp(self) -> Warp | None:
        """The warp in the units of `train_Y`, or None if it is off. Conditioning holds it fixed."""
        if (warp := self._inner_warp()) is None or (scaling := self.standardization()) is None:
            return warp
        return Warp(scaling[0] + scaling[1] * warp.best, scaling[1] * warp.width)

    @property
    def latent(self) -> Self:
        """The Gaussian model of the warped values, which near the best are those of `train_Y`."""
        if not self._hyperparameters.settings.warp:
            return self
        if self.data_need_gradients:
            return self._unwarped()
        return self._latent_memo.get([], self._unwarped, key=self.eval().predictor())

    def leave_one_out(self) -> LeaveOneOut:
        """Predict each training value from all the others, with the moments of `posterior`.

        `latent.leave_one_out()` gives the errors that should be Gaussian.
        """
        if (warp := self._inner_warp()) is None:
            return super().leave_one_out()
        mean, variance = warp.moments(*self.predictor().leave_one_out()[:2])
        parts = mean, variance, self.train_targets - mean
        return LeaveOneOut(*(part.to(self.train_targets) for part in parts))

    def _inner_warp(self) -> Warp | None:
        module = self._hyperparameters
        if not module.settings.warp:
            return None
        width = module.log_warp.detach().exp().unsqueeze(-1)
        return Warp(module.warp_best, width if self.maximize else -width)

    def _from_latent(self, posterior: Posterior) -> Posterior:
        if (warp := self.warp) is None:
            return posterior
        assert isinstance(posterior, GPyTorchPosterior)
        return WarpedPosterior(posterior, Warp(*(part.unsqueeze(-1) for part in warp)))

    def _unwarped(self) -> Self:
        model, warp = self._copy(), self._inner_warp()
        assert warp is not None
        model.train_targets = warp.forward(self.train_targets)
        with torch.inference_mode(False):
            model._hyperparameters = model._hyperparameters.unwarped()
        transforms = list(model.get_submodule("outcome_transform").children())
        del model.outcome_transform
        for transform in transforms:
            model.add_module("outcome_transform", transform)
        return model.eval()

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._latent_memo: Memo[Self] = Memo()


public_within(AdaptiveKriging, BeforeWarp)

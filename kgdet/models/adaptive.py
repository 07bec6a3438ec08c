"""The model of `minimize`, as a BoTorch model."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from torch import Tensor

from kgdet.gp.settings import ADAPTIVE, Settings
from kgdet.gp.warp import Warp
from kgdet.models import handover
from kgdet.models.exact_gp import KrigingGP
from kgdet.models.kriging import Kriging, LeaveOneOut
from kgdet.models.memo import Memo
from kgdet.models.training_data import check_tensors, refuse_options
from kgdet.models.transforms import BeforeWarp, is_one_to_many
from kgdet.support.storage import public, public_within


@public
class AdaptiveKriging(Kriging):
    """Kriging whose likelihood chooses the smoothness, a full metric, a warp and a nugget.

    The warp maps a value that is `gap` worse than the best to c ln(1 + gap / c) worse, and leaves
    better values as they are. So the posterior is in the units of `train_Y`, but is not
    Gaussian. Its `mean` and `variance` are exact, and can be huge: plot its `quantile`s.
    An acquisition function that assumes a Gaussian works on the warped values, `latent`, unasked.
    A penalty such as −1e12 is left out of the fit, and the mean falls away to it.

        model = AdaptiveKriging(X, Y).fit()
        x, _ = optimize_acqf(AlternatingKGCP(model), bounds, 1, num_restarts=10, raw_samples=512)

    Args:
        train_X: The `batch × n × d` points, in any units.
        train_Y: Their `batch × n × m` values. Each column has parameters of its own.
        train_Yvar: Known noise variances. Any above zero turn the warp off.
        input_transform: A BoTorch input transform. One that multiplies points turns the warp off.
        outcome_transform: A BoTorch outcome transform. Any but `Standardize` turns the warp off.
        maximize: Whether the poor values are the small ones. Several columns are warped only if
            this is a list, with a direction for each or None for no warp.
        warp: Whether to warp. Turn it off for a constraint whose large and small values both count.
        num_samples: Makes `fit` slice-sample this many θ, which share the other choices.
        nugget: By default the fit takes one if the likelihood clearly asks for it, and 0 rules that
            out. Any other is as on `Kriging`, and turns the warp off.
        cat_dims: The columns, after `input_transform`, whose values are only the same or different.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
        *,
        maximize: bool | Sequence[bool | None] = True,
        warp: bool = True,
        num_samples: int | None = None,
        nugget: float | str | None = None,
        cat_dims: Sequence[int] | None = None,
        **refused: Any,
    ) -> None:
        refuse_options(self, refused)
        check_tensors(train_X, train_Y, train_Yvar)
        if train_Yvar is not None and not train_Yvar.any():
            train_Yvar = None
        categories = () if cat_dims is None else tuple(np.ravel(cat_dims).tolist())
        settings = replace(
            _directed(maximize, train_Y.shape[-1]), nugget=nugget, categories=categories
        )
        warp = bool(warp) and settings.warp and train_Yvar is None and not settings.nugget
        warp = warp and _can_warp(input_transform, outcome_transform)
        if warp:
            given = {} if outcome_transform is None else {"standardize": outcome_transform}
            outcome_transform = BeforeWarp(**given)
        direction = settings.maximize if warp else settings.maximize is not False
        settings = replace(settings, warp=warp, maximize=direction, num_samples=num_samples)
        KrigingGP.__init__(
            self, settings, train_X, train_Y, train_Yvar, input_transform, outcome_transform
        )

    @property
    def maximize(self) -> Any:
        """Whether the poor values are the small ones: a list, if several columns are warped."""
        settings = self.hyperparameters.settings
        if isinstance(settings.maximize, tuple):
            return list(settings.maximize)
        several = self.columns.several and settings.warp
        return [settings.maximize] * self.num_outputs if several else settings.maximize

    @property
    def nu(self) -> Tensor:
        """The Matérn smoothness that the fit chose; infinite for the Gaussian correlation."""
        return self.hyperparameters.nu

    @property
    def warp(self) -> Warp | None:
        """The warp in the units of `train_Y`, or None if it is off. Conditioning holds it fixed."""
        warp, scaling = self.hyperparameters.warp, self.standardization()
        if warp is None or scaling is None:
            return warp
        return Warp(scaling[0] + scaling[1] * warp.best, scaling[1] * warp.width)

    @property
    def latent(self) -> Self:
        """The Gaussian model of the warped values, which near the best are those of `train_Y`."""
        if not self.hyperparameters.settings.warp:
            return self
        process = (self.eval() if self.training else self).process()
        if process.in_graph:
            return self._unwarped()
        return self._latent_memo.get([], self._unwarped, key=process)

    def leave_one_out(self) -> LeaveOneOut:
        """Predict each training value from all the others, with the moments of `posterior`.

        `latent.leave_one_out()` gives the errors that should be Gaussian.
        """
        if (warp := self.hyperparameters.warp) is None:
            return super().leave_one_out()
        mean, variance = warp.moments(*self.process().leave_one_out()[:2])
        parts = map(self.columns.last, (mean, variance, self.train_targets - mean))
        return LeaveOneOut(*(part.to(self.train_targets) for part in parts))

    @cached_property
    def _latent_memo(self) -> Memo[Self]:
        return Memo()

    def _unwarped(self) -> Self:
        model = self.duplicate()
        model.train_targets = model.hyperparameters.remove_warp().forward(self.train_targets)
        model.drop_warp_marker()
        return model


def _directed(maximize: Any, columns: int) -> Settings:
    """Return the settings that warp each column in its direction, or not at all."""
    maximize = maximize.tolist() if hasattr(maximize, "tolist") else maximize
    if not isinstance(maximize, Sequence):
        return replace(ADAPTIVE, maximize=bool(maximize), warp=columns == 1)
    if len(maximize) != columns or any(each not in (True, False, None) for each in maximize):
        raise ValueError(
            f"maximize is {maximize!r}, but train_Y has {columns} columns: give True, False or "
            "None for each."
        )
    directions = tuple(None if each is None else bool(each) for each in maximize)
    return replace(ADAPTIVE, maximize=directions).of_columns(range(columns))


def _can_warp(inputs: InputTransform | None, outcomes: OutcomeTransform | None) -> bool:
    # BoTorch's noisy acquisition functions take several points for each only on a normal posterior.
    if is_one_to_many(inputs):
        obstacle: object = inputs
    elif outcomes is not None and type(outcomes) is not Standardize:
        obstacle = outcomes
    else:
        return True
    warnings.warn(
        f"The warp is off, since it cannot go with {type(obstacle).__name__}. Leave that "
        "transform out, or pass warp=False.",
        stacklevel=3,
    )
    return False


public_within(AdaptiveKriging, BeforeWarp, handover.ListPosterior)

"""What BoTorch's own classes get when they are handed a warped model.

Its posterior has a long tail, which misleads whatever takes it for a Gaussian. Such an acquisition
function gets the latent model, as kgdet's do. It can only be told from others when it registers its
model, so this uses torch's hooks for that. They leave alone whatever holds no warped model.
"""

from typing import Any

from botorch import acquisition
from botorch.acquisition import analytic, max_value_entropy_search
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.objective import IdentityMCObjective
from botorch.acquisition.predictive_entropy_search import qMultiObjectivePredictiveEntropySearch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model, ModelList
from botorch.posteriors import Posterior, PosteriorList
from torch import Tensor
from torch.nn import Module
from torch.nn.modules import module as hooks

from kgdet.models.any_model import members, warps
from kgdet.models.draws import NormalList, normal_of

_GAUSSIAN = (
    analytic.AnalyticAcquisitionFunction,
    acquisition.qUpperConfidenceBound,
    acquisition.qKnowledgeGradient,
    max_value_entropy_search.MaxValueBase,
    qJointEntropySearch,
    qMultiObjectivePredictiveEntropySearch,
)
# These ask only for a moment, which the warped posterior has exactly.
_MOMENTS = (
    analytic.PosteriorMean,
    analytic.ScalarizedPosteriorMean,
    analytic.PosteriorStandardDeviation,
)
_WARP = "kgdet_warp"


class ListPosterior:
    """A list's own `posterior`, but in a form that a normal sampler can draw from."""

    def __init__(self, model: ModelList) -> None:
        self.model = model

    def __call__(self, *arguments: Any, **options: Any) -> Posterior:
        found = type(self.model).posterior(self.model, *arguments, **options)
        if type(found) is PosteriorList and all(map(normal_of, found.posteriors)):
            return NormalList(*found.posteriors)
        return found


def _on_module(owner: Module, name: str, value: Any) -> Module | None:
    if name == "models" and isinstance(owner, ModelList) and any(map(warps, value)):
        vars(owner)["posterior"] = ListPosterior(owner)
    if isinstance(value, Model) and any(map(warps, members(value))):
        return _handed_over(owner, value)
    is_formula = value is not None and type(value) is not IdentityMCObjective
    if name in ("objective", "posterior_transform") and is_formula and _WARP in vars(owner):
        raise _refusal(owner, f"its {name}")
    return None


def _handed_over(owner: Module, model: Model) -> Model:
    if isinstance(model, ModelList):  # it may have been pickled without
        vars(model)["posterior"] = ListPosterior(model)
    is_aware = isinstance(owner, _MOMENTS) or getattr(owner, "takes_warp", False)
    if is_aware or not isinstance(owner, _GAUSSIAN):
        return model
    if model.num_outputs > 1:
        raise _refusal(owner, "several outputs")
    member: Any = members(model)[0]
    vars(owner)[_WARP] = member.warp
    return member.latent


def _on_buffer(owner: Module, name: str, value: Tensor | None) -> Tensor | None:
    if name != "best_f" or value is None or (warp := vars(owner).get(_WARP)) is None:
        return None
    best, width = (part.squeeze(-1) for part in warp)
    return type(warp)(best, width).forward(value)


def _refusal(owner: Module, obstacle: str) -> UnsupportedError:
    return UnsupportedError(
        f"{type(owner).__name__} assumes a Gaussian, but the model warps its values, and with "
        f"{obstacle} their units matter. Build the model with warp=False, or use qAlternatingKGCP. "
        "If warped values will do, give it model.latent."
    )


# Torch's annotations leave out the replacement that its docs let a hook return.
hooks.register_module_module_registration_hook(_on_module)  # type: ignore[arg-type]
hooks.register_module_buffer_registration_hook(_on_buffer)  # type: ignore[arg-type]

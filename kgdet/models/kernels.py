"""GPyTorch's kernels: one that the user gives, and the model's own covariance as one."""

from collections.abc import Iterator
from typing import Any

import torch
from gpytorch import settings
from gpytorch.kernels import InducingPointKernel, Kernel, ScaleKernel
from linear_operator import to_dense
from torch import Tensor

from kgdet.gp import correlation
from kgdet.gp.process import GaussianProcess
from kgdet.models.training_data import take
from kgdet.support.hardware import precise


def as_function(kernel: Kernel, *, detach: bool) -> correlation.Kernel:
    """Return the kernel at its present parameters, which computes in float64."""
    values = {name: precise(p.detach() if detach else p) for name, p in kernel.named_parameters()}

    def function(A: Tensor, B: Tensor | None) -> Tensor:
        points = [A] if B is None else [A, B]
        batch = torch.broadcast_shapes(kernel.batch_shape, *(X.shape[:-2] for X in points))
        inputs = tuple(X.expand(*batch, -1, -1) for X in points)
        with settings.lazily_evaluate_kernels(False):
            found = torch.func.functional_call(kernel, values, inputs, {"diag": B is None})
            return to_dense(found).to(A.dtype)

    return function


def size_of(function: correlation.Kernel, X: Tensor) -> Tensor:
    """Return a kernel's mean variance at each data set's points."""
    return function(precise(X), None).mean(-1)


def check_kernel(kernel: Any, X: Tensor) -> None:
    """Refuse what cannot be the correlation of these `… × n × d` points."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"covar_module is a {type(kernel).__name__}: give a GPyTorch kernel.")
    name, batch, own = type(kernel).__name__, X.shape[:-2], kernel.batch_shape
    if isinstance(kernel, KrigingKernel):
        raise TypeError("covar_module is a view of another model: give that model's own kernel.")
    if any(isinstance(part, InducingPointKernel) for part in kernel.modules()):
        raise TypeError(
            "An InducingPointKernel is sparse, and Kriging exact: give its base kernel."
        )
    if kernel.num_outputs_per_input(X, X) != 1:
        raise TypeError(
            f"A {name} has several outputs at each point. Give Kriging a column for each, or the "
            "task as an input with an IndexKernel."
        )
    if len(own) > len(batch) or any(
        a not in (1, b) for a, b in zip(own[::-1], batch[::-1], strict=False)
    ):
        raise ValueError(
            f"covar_module has batch_shape {tuple(own)}, but the data sets and their columns have "
            f"{tuple(batch)}: give it that, or none for one set of parameters."
        )
    size = size_of(as_function(kernel.to(X), detach=True), X)
    if not (size.isfinite() & (size > 0)).all():
        raise ValueError(f"The {name} has no positive, finite variance at train_X: mend either.")


def with_lengthscales(kernel: Kernel) -> Iterator[Kernel]:
    """Yield the kernel's parts whose lengthscales a fit may change."""
    for part in kernel.modules():
        if isinstance(part, Kernel) and part.has_lengthscale and part.raw_lengthscale.requires_grad:
            yield part


def set_lengthscale(kernel: Kernel, value: Tensor) -> None:
    """Set it as nearly as its constraint allows."""
    limits = kernel.raw_lengthscale_constraint
    kernel.lengthscale = value.clamp(limits.lower_bound * 1.001, limits.upper_bound / 1.001)


def keep_columns(kernel: Kernel, indices: list[int]) -> None:
    """Keep these of its last batch dimension. Indexing a kernel would cut `active_dims` too."""
    parts = [(part, part.batch_shape) for part in kernel.modules() if isinstance(part, Kernel)]
    for part, batch in parts:
        if batch:
            chosen = indices if batch[-1] > 1 else [0] * len(indices)
            for parameter in part.parameters(recurse=False):
                parameter.data = take(parameter.data, len(batch) - 1 - parameter.dim(), chosen)
            part.batch_shape = torch.Size([*batch[:-1], *[len(chosen)] * (len(chosen) > 1)])


class KrigingKernel(Kernel):
    """σ² ψ, on inputs after the model's `input_transform`. It is a view, and cannot be trained."""

    def __init__(self, process: GaussianProcess, like: Tensor) -> None:
        super().__init__(batch_shape=process.variance.shape)
        self._process, self._like = process, like

    @property
    def lengthscale(self) -> Tensor:
        """The `batch × 1 × d` distances along each input at which l is 1."""
        return self._process.lengthscales.to(self._like)

    @property
    def outputscale(self) -> Tensor:
        return self._process.variance.to(self._like)

    @property
    def base_kernel(self) -> Kernel:
        """The kernel itself, for code that expects to find the lengthscales inside a scale."""
        return self

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        process = self._process
        psi = process.solver.correlate(process.coordinates(x1), process.coordinates(x2))[0]
        covariance = (psi * process.variance[..., None, None]).to(x1.dtype)
        return torch.diagonal(covariance, dim1=-2, dim2=-1) if diag else covariance


class ScaledKernel(KrigingKernel):
    """A given kernel times σ². It has the attributes of that kernel, and of one that it scales."""

    def __init__(self, process: GaussianProcess, given: Kernel, factor: Tensor) -> None:
        super().__init__(process, factor)
        self.given = given

    @property
    def base_kernel(self) -> Kernel:
        return self.given.base_kernel if isinstance(self.given, ScaleKernel) else self.given

    @property
    def lengthscale(self) -> Tensor:
        return self.base_kernel.lengthscale

    @lengthscale.setter
    def lengthscale(self, value: Tensor) -> None:
        self.base_kernel.lengthscale = value

    @property
    def outputscale(self) -> Tensor:
        return self._like * (self.given.outputscale if isinstance(self.given, ScaleKernel) else 1)

    def __getattr__(self, name: str) -> Any:
        if name == "given" or name.startswith("_") or name in self._buffers:
            return super().__getattr__(name)
        return getattr(self.given, name)

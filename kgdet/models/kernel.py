"""A fitted model's covariance, for code that reads a GPyTorch model's `covar_module`."""

from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from kgdet.gp.correlation import correlate
from kgdet.gp.process import GaussianProcess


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
    def base_kernel(self) -> Self:
        """The kernel itself, for code that expects to find the lengthscales inside a scale."""
        return self

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **_: Any) -> Tensor:
        process, solver = self._process, self._process.solver
        A, B = process.coordinates(x1), process.coordinates(x2)
        psi = correlate(A, B, solver.theta, solver.correlation)[0]
        covariance = (psi * self._process.variance[..., None, None]).to(x1.dtype)
        return torch.diagonal(covariance, dim1=-2, dim2=-1) if diag else covariance

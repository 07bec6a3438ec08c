"""Thompson sampling in a batch: a path of each posterior (Wilson et al. 2020)."""

from functools import cache

import torch
from torch import Tensor

from kgdet.gp.correlation import CORRELATIONS
from kgdet.gp.process import GaussianProcess
from kgdet.support.streams import Streams
from kgdet.support.waves import Waves, spectrum

_WAVES = 256


class Path:
    """Maps `sets × m × d` points to `sets × m` latent values.

    Args:
        model: A step's process of several data sets. Of an ensemble, the last member serves.
        X: Its `sets × n × d` points.
        streams: Draw the path.
    """

    def __init__(self, model: GaussianProcess, X: Tensor, streams: Streams) -> None:
        if model.rows.shape[-2] > 1:
            model = model.with_rows(model.rows[:, -1:])
        model = model.reinterpolated()
        (sets, _, d), solver, nu = X.shape, model.solver, model.likelihood.family.nu
        spectra = _spectra(d, X.device)
        if isinstance(nu, Tensor):
            own = sum((nu == each).unsqueeze(-1) * rows for each, rows in spectra.items())
        else:
            own = spectra[nu]
        normals = streams.standard_normal((sets, _WAVES, d))
        unit = Waves.drawn(own, normals, streams.random((sets, 2, _WAVES)))
        frequencies = unit.frequencies * solver.theta.sqrt()
        if (shear := model.inputs.shear) is not None:
            frequencies = frequencies @ shear[:, 0].mT
        self._prior = Waves(frequencies, unit.phases, unit.amplitudes * solver.variance.sqrt())
        unexplained = solver.y - self._prior(X).unsqueeze(-2)
        self._update = model.with_values(model.centre + model.scale * unexplained)

    def __call__(self, X: Tensor) -> Tensor:
        return self._prior(X) + self._update.mean(X)[:, 0]

    def with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        (value, gradient), (mean, slope) = (
            self._prior.with_gradient(X),
            self._update.mean_with_gradient(X),
        )
        return value + mean[:, 0], gradient + slope[:, 0]


@cache
def _spectra(d: int, device: torch.device) -> dict[float, Tensor]:
    """They cross to the device once."""
    return {nu: torch.as_tensor(spectrum(d, nu, _WAVES), device=device) for nu in CORRELATIONS}

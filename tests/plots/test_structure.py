import numpy as np
import pytest

from kgdet import plots
from kgdet.problems import Truss
from tests.plots.figures import points


def test_truss_shows_the_design_its_response_and_the_caveat():
    x = np.linspace(-0.45, 0.45, 10)
    figure = plots.truss(x)
    structure, response = figure.axes
    np.testing.assert_allclose(
        structure.collections[1].get_segments(), Truss().joints(x)[Truss.beams]
    )

    def band_level(label):
        hertz, level = points(response, label).T
        return 10 * np.log10(np.mean(10 ** (level[(hertz >= 100) & (hertz <= 200)] / 10)))

    assert band_level("plain") - band_level("design") == pytest.approx(7.19, abs=0.05)
    assert "7.19 dB" in figure.get_suptitle()
    assert "reconstruction" in figure.get_supxlabel()

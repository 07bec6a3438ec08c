import pytest
from botorch.models import ModelListGP

import kgdet
from kgdet import KGCP, Kriging, plots
from kgdet.problems import Truss
from tests.plots.figures import told


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda m: plots.progress(m), "give the Result"),
        (lambda m: plots.model("model", [(0, 1)]), "a Result or a BoTorch model"),
        (lambda m: plots.model(m), "needs bounds"),
        (lambda m: plots.model(m, [(0, 1)] * 2), "has 1 inputs"),
        (lambda m: plots.model(m, [(0, 1)], [KGCP(m), KGCP(m)]), "dict from names"),
        (lambda m: plots.model(ModelListGP(m, m), [(0, 1)]), "several outputs"),
        (lambda m: plots.model(told([(0, 1)], [])), "no model"),
        (lambda m: plots.model(told([(0, 1)], []), [(0, 1)]), "its own bounds"),
        (lambda m: plots.model(told([(0, 1)] * 3, [])), "3 variables vary"),
        (lambda m: plots.model(told({"a": kgdet.Choice([1, 2])}, [])), "'a' is a Choice"),
        (lambda m: plots.leave_one_out(kgdet.KrigingRegressor()), "after its fit"),
        (lambda m: plots.leave_one_out(told([(0, 1)], [([0.5], 1.0)])), "one point"),
        (lambda m: plots.truss([0.0, 0.0]), "10 numbers"),
        (lambda m: plots.truss(told(Truss.bounds, [])), "no design"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_the_reason(wave, draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(Kriging(*wave, theta=0.3))

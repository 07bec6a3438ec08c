import matplotlib
import matplotlib.pyplot as plt

from kgdet import Kriging, plots
from kgdet.plots.canvas import wrapped


def test_pictures_leave_pyplot_alone_and_show_in_a_notebook(wave):
    before = dict(matplotlib.rcParams), plt.get_fignums()
    figure = plots.model(Kriging(*wave, theta=0.3), [(10, 20)])
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert (dict(matplotlib.rcParams), plt.get_fignums()) == before


def test_long_names_that_differ_at_one_end_stay_apart():
    names = [f"{a}{'x' * 10**4}\n{b}" for a in "12" for b in "12"]
    labels = {wrapped(name, 20) for name in names}
    assert len(labels) == 4
    assert {len(line) for label in labels for line in label.split("\n")} == {20}

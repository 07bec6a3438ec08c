import matplotlib
import matplotlib.pyplot as plt

from kgdet import Kriging, plots


def test_pictures_leave_pyplot_alone_and_show_in_a_notebook(wave):
    before = dict(matplotlib.rcParams), plt.get_fignums()
    figure = plots.model(Kriging(*wave, theta=0.3), [(10, 20)])
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert (dict(matplotlib.rcParams), plt.get_fignums()) == before

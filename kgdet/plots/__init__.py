"""Runs, models and experiments as pictures. These need the extra `kgdet[plot]`.

Each function returns a matplotlib `Figure` that pyplot does not know of. Save it with
`figure.savefig("name.png")`, or leave it as the last line of a notebook's cell.
"""

from kgdet.support.arguments import needs_extra

with needs_extra("plot"):
    import matplotlib  # noqa: F401

from kgdet.plots.calibration import uncertainty
from kgdet.plots.experiments import experiment
from kgdet.plots.models import model
from kgdet.plots.page import report
from kgdet.plots.robustness import scatter
from kgdet.plots.runs import front, progress, response
from kgdet.plots.structure import truss
from kgdet.plots.validation import leave_one_out
from kgdet.plots.variables import importance, slices

__all__ = [
    "experiment",
    "front",
    "importance",
    "leave_one_out",
    "model",
    "progress",
    "report",
    "response",
    "scatter",
    "slices",
    "truss",
    "uncertainty",
]

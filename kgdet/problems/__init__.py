"""The paper's five test problems, and draws from the prior. They import no torch."""

from kgdet.problems.functions import Branin, Eggholder, Hartmann, Schwefel
from kgdet.problems.sample import GaussianSample
from kgdet.problems.truss import Truss

__all__ = ["Branin", "Eggholder", "GaussianSample", "Hartmann", "Schwefel", "Truss"]

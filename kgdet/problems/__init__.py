"""The paper's five test problems. They need NumPy and SciPy only, so workers load them quickly."""

from kgdet.problems.functions import Branin, Eggholder, Hartmann, Schwefel
from kgdet.problems.truss import Truss

__all__ = ["Branin", "Eggholder", "Hartmann", "Schwefel", "Truss"]

"""The planner's rules, one to a file. Each file's `RULE` joins the list at its `order`.

10 start_design    the first points, which need no model
11 idle_variables  a trial of those that seem to do nothing; those that pass are held still
12 log_scale       puts wide, positive variables on a log scale, if the likelihood prefers it
13 restart         hides the basins that are used up, and calls the scout
14 scout           in spells: a coarse model, whose points lie apart
15 local_model     in blocks, as far as it earns them: a model of the best points alone
20 model_optimum   now and then, the gain that the model is sure of
40 policy          the maximum of KGCP, or of the strategy's other policy
50 space_filling   the point furthest from all others, if all else fails
"""

import pkgutil
from importlib import import_module

from kgdet.planning.step import Rule

RULES: list[type[Rule]] = sorted(
    (import_module(f"{__name__}.{file.name}").RULE for file in pkgutil.iter_modules(__path__)),
    key=lambda rule: rule.order,
)

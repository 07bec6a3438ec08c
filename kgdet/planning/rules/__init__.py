"""The planner's rules, one to a file. Each file's `RULE` joins the list at its `order`.

10 start_design    the first points, which need no model
15 local_model     in blocks, as far as it earns them: a model of the best points alone
20 model_optimum   now and then, the gain that the model is sure of
30 restart         once that is used up, the policy in search of another basin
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

from kgdet.support.legacy.runs import Planner  # noqa: F401 (old pickles name this path)

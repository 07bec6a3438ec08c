from kgdet.planning.planner import Planner  # noqa: F401 (old pickles name this path)

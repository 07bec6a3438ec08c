from kgdet.space.variables import Choice, Integer, Real  # noqa: F401 (old pickles name this path)

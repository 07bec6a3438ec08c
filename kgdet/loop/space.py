from kgdet.space.space import Space  # noqa: F401 (old pickles name this path)

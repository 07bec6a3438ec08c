from kgdet.support.legacy.runs import Space  # noqa: F401 (old pickles name this path)

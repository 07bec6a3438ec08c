from kgdet.support.legacy.runs import History, Record  # noqa: F401 (old pickles name this path)

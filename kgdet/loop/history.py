from kgdet.records.history import History, Record  # noqa: F401 (old pickles name this path)

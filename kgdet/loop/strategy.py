from kgdet.planning.strategy import PaperStrategy, Strategy  # noqa: F401 (old pickles name this)

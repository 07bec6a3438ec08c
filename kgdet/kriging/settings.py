from kgdet.gp.settings import Settings  # noqa: F401 (old pickles name this path)

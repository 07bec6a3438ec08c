from kgdet.models.kriging import Kriging  # noqa: F401 (old pickles name this path)

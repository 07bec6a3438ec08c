from kgdet.models.memo import Memo  # noqa: F401 (old pickles name this path)

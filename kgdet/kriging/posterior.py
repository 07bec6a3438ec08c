from kgdet.models.posterior import MixturePosterior  # noqa: F401 (old pickles name this path)

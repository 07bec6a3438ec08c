from kgdet.models.distributions import *  # noqa: F403 (old pickles name this path)

from kgdet.models.kriging import LeaveOneOut  # noqa: F401 (old pickles name this path)

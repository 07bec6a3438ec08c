"""Exact Kriging on plain tensors: the data, the parts, the likelihood, the solver and `fit`."""

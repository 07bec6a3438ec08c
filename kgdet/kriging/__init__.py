"""Exact Kriging: one batched solver, its fitting, and a GPyTorch model over it."""

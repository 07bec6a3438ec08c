"""Adapters for scikit-learn, Ax and Optuna. Each needs the extra of its name."""

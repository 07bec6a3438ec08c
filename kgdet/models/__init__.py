"""The GPyTorch models, their posteriors and their sample paths."""

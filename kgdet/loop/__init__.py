"""The optimisation loop. Workers import `evaluation`, so nothing here may load torch."""

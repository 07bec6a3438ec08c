"""Only the module paths that old pickles name. The code is in `gp` and `models`."""

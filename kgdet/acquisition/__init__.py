"""Policies as tensor functions, BoTorch classes over them, and their maximisers."""

"""The BoTorch acquisition classes."""

"""Policies as pure functions, the scores that apply them to a model, and the search."""

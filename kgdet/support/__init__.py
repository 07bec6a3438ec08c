"""Small tools that know nothing of Kriging or of the loop."""

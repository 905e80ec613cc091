"""Synthetic feeders and their readings."""

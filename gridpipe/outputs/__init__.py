"""Exports, the report and comparisons between models."""

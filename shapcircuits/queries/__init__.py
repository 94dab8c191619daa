"""Counts, robustness and reasons."""

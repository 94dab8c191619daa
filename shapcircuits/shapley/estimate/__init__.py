"""Estimates with intervals, from random coalitions of the players."""

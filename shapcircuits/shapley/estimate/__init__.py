"""Estimates with intervals, from random orders of the players."""

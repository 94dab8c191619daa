"""Seeded studies that use only the public interface. Run them with `python -m experiments`."""

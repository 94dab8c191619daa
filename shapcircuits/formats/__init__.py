"""Readers of networks and circuits; readers and writers of tables."""

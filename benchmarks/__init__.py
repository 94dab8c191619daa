"""Every speed target, beside its peer in the same run."""
